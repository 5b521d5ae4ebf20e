"""A model of each arm's effect against the control, from the nuisances that the rule was learnt from."""

from dataclasses import replace

from odrl_torch.data.study import Study
from odrl_torch.policy.scorer import Scorer
from odrl_torch.problems.gains import make_sample
from odrl_torch.problems.nuisances import Nuisances
from odrl_torch.rules.effect import learn_effect
from odrl_torch.rules.sample import PairedSample


def fit_effects(
    study: Study, nuisances: Nuisances, rule: Scorer, objective: str, seed: int
) -> tuple[Scorer, ...]:
    """One model for each arm but the control, before costs and with higher better; none without a table."""
    if study.tailored.table is None:
        return ()
    # The other objectives are there to compare rules with, and would only add noise to an effect.
    own_objective = objective if objective == "doubly_robust" else "odrl"
    same_gains = study.cost is None and own_objective == objective
    effects = [rule.effect_estimate(arm) if same_gains else None for arm in range(1, study.n_arms)]
    if all(effects):
        return tuple(filter(None, effects))
    sample = make_sample(replace(study, cost=None), nuisances, own_objective, paired=True)
    return tuple(
        ready or learn_effect(sample.pair(index) if isinstance(sample, PairedSample) else sample, seed)
        for index, ready in enumerate(effects)
    )
