"""Divide a plan's models among the processes of a fit."""

from collections.abc import Callable
from dataclasses import replace

from odrl_torch.nuisance.plan import Forecast, Plan
from odrl_torch.training.context import TrainingContext

Candidates = list[list[Forecast]]  # for each kind of model or each target, a forecast for each use


def over_models(place: TrainingContext, plan: Plan, compute: Callable[[Plan], Candidates]) -> Candidates:
    """What ``compute(plan)`` would give, with each process training only every ``size``-th model."""
    if place.size == 1:
        return compute(plan)
    own = replace(
        plan,
        train=plan.train[place.rank :: place.size],
        uses=[
            use._replace(model=use.model // place.size)
            for use in plan.uses
            if use.model % place.size == place.rank
        ],
    )
    shares = place.gather(lambda: compute(own) if own.train else [])
    merged = []
    for kind in range(len(shares[0])):
        by_rank = [iter(share[kind] if share else ()) for share in shares]
        merged.append([next(by_rank[use.model % place.size]) for use in plan.uses])
    return merged
