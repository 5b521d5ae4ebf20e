"""From nuisances to each row's gain, under ODRL's objective and under those that it is compared with.

Every objective gives a gain z and a weight ``overlap`` with E[z | x] = E[overlap | x] * tau(x) / 2 at the
true nuisances, where tau is the effect. So costs and budgets enter all of them in the same way.
"""

import numpy as np

from odrl_torch.data.study import Study
from odrl_torch.errors import InputError, check_choice
from odrl_torch.policy.pairwise import list_pairs
from odrl_torch.problems.nuisances import Nuisances
from odrl_torch.problems.scores import net_benefit, overlap_weights
from odrl_torch.rules.sample import Pair, PairedSample, Sample

OBJECTIVES = ("odrl", "inverse_weighting", "residual_weighting", "doubly_robust", "retargeting")


def check_objective(objective: str, n_arms: int) -> None:
    """Refuse an unknown objective, or one that is not defined for this many arms."""
    check_choice("objective", objective, OBJECTIVES)
    if objective not in ("odrl", "doubly_robust") and n_arms != 2:
        raise InputError(
            f"objective={objective!r} compares two arms, but there are {n_arms}. Use objective='odrl', or "
            "keep the rows of two arms."
        )


def needs_arm_means(objective: str, n_arms: int) -> bool:
    """Whether the first stage must predict the outcome under each arm."""
    return n_arms > 2 or objective not in ("odrl", "inverse_weighting")


def make_sample(study: Study, nuisances: Nuisances, objective: str = "odrl", paired: bool = False) -> Sample:
    """Gains for two arms. For more, a reward for each arm, and if ``paired`` the gains of each pair too."""
    weight = study.weights
    if study.n_arms == 2:
        z, overlap = two_arm_gains(study, nuisances, objective)
        return Sample(study.tailored, z, weight, overlap, study.groups)
    rewards, tilt = arm_rewards(study, nuisances, objective)
    if not paired:
        return Sample(study.tailored, rewards, weight, 2 * tilt, study.groups)
    pairs = []
    for earlier, later in list_pairs(study.n_arms):
        name = f"{study.coding.labels[later]!r} against {study.coding.labels[earlier]!r}"
        if objective == "odrl":
            pairs.append(Pair(name, *pair_gains(study, nuisances, earlier, later)))
        else:
            pairs.append(Pair(name, np.arange(len(study)), rewards[:, later] - rewards[:, earlier], 2 * tilt))
    return PairedSample(study.tailored, rewards, weight, 2 * tilt, study.groups, pairs=tuple(pairs))


def two_arm_gains(
    study: Study, nuisances: Nuisances, objective: str = "odrl"
) -> tuple[np.ndarray, np.ndarray]:
    """z, net of any cost and with higher always better, and the weight ``overlap`` that goes with it."""
    if objective == "odrl":
        z, overlap = _double_residual(
            study.arm, study.outcome, nuisances.propensity[:, 1], nuisances.outcome_mean
        )
    else:
        # Kallus's weight for two arms with equal noise is pi (1 - pi).
        overlap = 4 * nuisances.propensity.prod(axis=1) if objective == "retargeting" else np.ones(len(study))
        z = overlap * _weighted_effect(study, nuisances, objective) / 2
    return net_benefit(z, study.coding, _extra_cost(study, 0, 1), overlap / 2), overlap


def arm_rewards(study: Study, nuisances: Nuisances, objective: str = "odrl") -> tuple[np.ndarray, np.ndarray]:
    """Doubly robust scores times h, net of costs and with higher better; and h.

    For ODRL h = 1 / sum_k(1 / pi_k), so the residual's weight h / pi_A is at most 1. Otherwise h = 1. A row's
    rewards are taken relative to its predicted outcome under the control, which changes no comparison and
    keeps a large mean outcome from costing digits.
    """
    assert nuisances.arm_means is not None
    received, means = (np.arange(len(study)), study.arm), nuisances.arm_means
    chance = nuisances.propensity[received]
    share = overlap_weights(study.arm, nuisances.propensity) if objective == "odrl" else 1 / chance
    tilt = share * chance
    rewards = tilt[:, None] * (means - means[:, :1])
    rewards[received] += share * (study.outcome - means[received])
    return net_benefit(rewards, study.coding, study.cost, tilt[:, None]), tilt


def pair_gains(
    study: Study, nuisances: Nuisances, earlier: int, later: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of two arms, and their z and overlap, with both nuisances conditional on those arms."""
    assert nuisances.arm_means is not None
    arms = [earlier, later]
    rows = np.flatnonzero(np.isin(study.arm, arms))
    chances = nuisances.propensity[rows][:, arms].clip(np.finfo(np.float64).tiny)
    chances /= chances.sum(axis=1, keepdims=True)
    mean = (chances * nuisances.arm_means[rows][:, arms]).sum(axis=1)
    z, overlap = _double_residual(study.arm[rows] == later, study.outcome[rows], chances[:, 1], mean)
    cost = _extra_cost(study, earlier, later)
    return rows, net_benefit(z, study.coding, None if cost is None else cost[rows], overlap / 2), overlap


def _double_residual(
    treated: np.ndarray, outcome: np.ndarray, propensity: np.ndarray, mean: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(A - e)(Y - m) and (A - e)^2, where A is -1 or +1 and e = 2 * propensity - 1."""
    residual = 2 * (treated - propensity)
    return residual * (outcome - mean), residual**2


def _weighted_effect(study: Study, nuisances: Nuisances, objective: str) -> np.ndarray:
    """Each row's unbiased estimate of its effect, by dividing by the propensity."""
    received = np.arange(len(study)), study.arm
    inverse = (2.0 * study.arm - 1) / nuisances.propensity[received]
    if objective == "inverse_weighting":
        return inverse * study.outcome
    means = nuisances.arm_means
    assert means is not None
    if objective == "residual_weighting":
        return inverse * (study.outcome - means.mean(axis=1))
    return means[:, 1] - means[:, 0] + inverse * (study.outcome - means[received])


def _extra_cost(study: Study, earlier: int, later: int) -> np.ndarray | None:
    return None if study.cost is None else study.cost[:, later] - study.cost[:, earlier]
