"""Each fitted rule's arithmetic as a graph. It mirrors ``odrl_torch.policy``, against which it is checked."""

from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from odrl_torch.errors import InputError
from odrl_torch.export.graph import Value, side_by_side
from odrl_torch.export.scores import kernel_score, linear_score, net_score, tree_score
from odrl_torch.policy.budget import BudgetScorer
from odrl_torch.policy.choice import ChosenScorer
from odrl_torch.policy.kernel import KernelScorer
from odrl_torch.policy.linear import LinearScorer
from odrl_torch.policy.net import NetScorer
from odrl_torch.policy.pairwise import PairwiseScorer, list_pairs
from odrl_torch.policy.scorer import Scorer
from odrl_torch.policy.tree import TreeScorer

if TYPE_CHECKING:
    from odrl_torch.policy.module import ModuleScorer


class Contest(NamedTuple):
    """Each row's unclipped scores, the lead of its best treatment over the control, and that treatment."""

    scores: Value
    margin: Value
    treatment: Value


def scores(rule: Scorer, x: Value, n_arms: int) -> Value:
    """``rule.scores`` of the covariates' values ``x``."""
    match rule:
        case ChosenScorer():
            return scores(rule.chosen, x, n_arms)
        case BudgetScorer():
            return _under_cut(rule, x, n_arms) if rule.cut.is_moved else scores(rule.in_use, x, n_arms)
        case NetScorer() | KernelScorer(clipped=True) | Scorer(name="module"):
            return _ranking(rule, x).clip(1)
    return _ranking(rule, x)


def chosen_arms(score: Value, n_arms: int) -> Value:
    """Arm codes, with 0 for the control."""
    return (score >= 0.0).as_integer() if n_arms == 2 else score.argmax()


def _ranking(rule: Scorer, x: Value) -> Value:
    if rule.name == "module":
        from odrl_torch.export.modules import module_score  # only this needs torch

        return module_score(cast("ModuleScorer", rule), x)
    match rule:
        case NetScorer():
            return net_score(rule, x)
        case TreeScorer():
            return tree_score(rule, x)
        case LinearScorer():
            return linear_score(rule, x)
        case KernelScorer():
            return kernel_score(rule, x)
        case ChosenScorer():
            return _ranking(rule.chosen, x)
        case PairwiseScorer():
            return _standings(_margins(rule, x), rule.n_arms)
    raise InputError(
        f"A rule of the kind {type(rule).__name__} cannot be exported. Nets, trees, linear and kernel rules "
        "can. Save this policy with save(), and serve it from Python."
    )


def _margins(rule: PairwiseScorer, x: Value) -> list[Value]:
    return [_ranking(pair, x) / float(rule.unit if pair.in_outcome_units else 1) for pair in rule.rules]


def _standings(margins: Sequence[Value], n_arms: int) -> Value:
    leads: list[list[Value]] = [[] for _ in range(n_arms)]
    for (earlier, later), margin in zip(list_pairs(n_arms), margins, strict=True):
        leads[earlier].append(-margin)
        leads[later].append(margin)
    return side_by_side([reduce(lambda a, b: a.op("Min", b), own) for own in leads])


def _contest(rule: Scorer, x: Value, n_arms: int) -> Contest:
    if isinstance(rule, PairwiseScorer):
        margins = _margins(rule, x)
        standings = _standings(margins, n_arms)
        over_control = side_by_side(margins[: n_arms - 1])
        among_treatments = _standings(margins[n_arms - 1 :], n_arms - 1)
        widest = over_control.across("Max").as_column()
        margin = ((over_control + widest) / 2.0).op("Min", among_treatments + widest).across("Max")
        winner = standings.argmax()
        return Contest(standings, margin, (winner >= 1).where(winner, among_treatments.argmax() + 1))
    ranking = _ranking(rule, x)
    if n_arms == 2:
        return Contest(ranking, ranking, ranking.full(1))
    treatments = ranking.columns(np.arange(1, n_arms))
    return Contest(ranking, treatments.across("Max") - ranking.columns(0), treatments.argmax() + 1)


def _under_cut(rule: BudgetScorer, x: Value, n_arms: int) -> Value:
    cut = rule.cut
    standings, margin, treatment = _contest(rule.in_use, x, n_arms)
    if cut.tie_rule is not None:
        margin = margin + float(cut.tie_weight) * _contest(cut.tie_rule, x, n_arms).margin
    margin = margin - float(cut.level)
    if n_arms == 2:
        return margin
    # The treatment that an admitted row gets changes places with the one that stands highest.
    arms, treatments = np.arange(n_arms), standings.columns(np.arange(1, n_arms))
    highest, best = treatments.argmax() + 1, treatments.across("Max")
    leader = (margin >= 0.0).where(treatment, highest).as_column()
    moved = highest.as_column().equals(arms).where(standings.op("GatherElements", leader, axis=1), standings)
    moved = leader.equals(arms).where(best.as_column(), moved)
    return x.graph.op("Where", arms == 0, (best - margin).as_column(), moved)
