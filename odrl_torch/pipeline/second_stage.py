"""Turn a study and its nuisances into what the second stage learns from, and fit the rule to it."""

import numpy as np

from odrl_torch.data.study import Study
from odrl_torch.nuisance import Nuisances
from odrl_torch.nuisance.result import two_arm_gains
from odrl_torch.problems.objectives import objective_gains
from odrl_torch.problems.scores import overlap_weights
from odrl_torch.rules.base import Rule, Run, Sample
from odrl_torch.rules.budget import BudgetRule
from odrl_torch.rules.pairwise import Pair, PairedSample, PairwiseRule, list_pairs


def fit_rule(
    rule: Rule, study: Study, nuisances: Nuisances, objective: str, budget: float | None, run: Run
) -> Rule:
    """Fit ``rule``: pair by pair if there are more arms than it can take, and at a price under a budget."""
    paired = study.n_arms > 2 and not rule._takes_rewards
    if paired:
        rule = PairwiseRule(rule)
    if budget is not None:
        rule = BudgetRule(rule, float(budget))
    return rule._fit_sample(make_sample(study, nuisances, objective, run, paired=paired))


def make_sample(study: Study, nuisances: Nuisances, objective: str, run: Run, *, paired: bool) -> Sample:
    """Gains for two arms. For more, a reward for each arm, and if ``paired`` the gains of each pair too."""
    weight = np.ones(len(study)) if study.weight is None else study.weight
    if study.n_arms == 2:
        z, overlap = objective_gains(objective, study, nuisances)
        return Sample(study.covariates, z, weight, overlap, study.groups, run)
    rewards, tilt = arm_rewards(study, nuisances)
    if not paired:
        return Sample(study.covariates, rewards, weight, 2 * tilt, study.groups, run)
    pairs = tuple(pair_gains(study, nuisances, *pair) for pair in list_pairs(study.n_arms))
    return PairedSample(study.covariates, rewards, weight, 2 * tilt, study.groups, run, pairs)


def arm_rewards(study: Study, nuisances: Nuisances) -> tuple[np.ndarray, np.ndarray]:
    """Doubly robust scores times h = 1 / sum_k(1 / pi_k), net of costs and with higher better; and h.

    The residual's weight h / pi_A is at most 1. A row's rewards are taken relative to its predicted outcome
    under the control, which changes no comparison and keeps a large mean outcome from costing digits.
    """
    assert nuisances.arm_means is not None
    received, means = (np.arange(len(study)), study.arm), nuisances.arm_means
    share = overlap_weights(study.arm, nuisances.propensity)
    tilt = share * nuisances.propensity[received]
    rewards = tilt[:, None] * (means - means[:, :1])
    rewards[received] += share * (study.outcome - means[received])
    rewards *= 1.0 if study.coding.higher_is_better else -1.0
    return rewards if study.cost is None else rewards - tilt[:, None] * study.cost, tilt


def pair_gains(study: Study, nuisances: Nuisances, earlier: int, later: int) -> Pair:
    """The double residual on the rows of two arms, with both nuisances conditional on being in them."""
    assert nuisances.arm_means is not None
    arms = [earlier, later]
    rows = np.flatnonzero(np.isin(study.arm, arms))
    chances = nuisances.propensity[rows][:, arms].clip(np.finfo(np.float64).tiny)
    chances /= chances.sum(axis=1, keepdims=True)
    mean = (chances * nuisances.arm_means[rows][:, arms]).sum(axis=1)
    cost = None if study.cost is None else study.cost[rows][:, arms]
    # The covariates are left uncut: the gains do not read them.
    two = Study(study.covariates, study.outcome[rows], study.arm[rows] == later, study.coding, cost=cost)
    z, overlap = two_arm_gains(two, Nuisances(chances, mean, None, nuisances.folds[rows]))
    return Pair(f"{study.coding.labels[later]!r} against {study.coding.labels[earlier]!r}", rows, z, overlap)
