"""Each row's gain from treatment, under ODRL's objective and under those that it is compared with.

Every objective gives a gain z and a weight ``overlap`` with E[z | x] = E[overlap | x] * tau(x) / 2 at the
true nuisances. So all have the same best rule, and costs and budgets enter all in the same way.
"""

import numpy as np

from odrl_torch.data.study import Study
from odrl_torch.errors import InputError, check_choice
from odrl_torch.nuisance import Nuisances
from odrl_torch.nuisance.result import two_arm_gains

OBJECTIVES = ("odrl", "inverse_weighting", "residual_weighting", "doubly_robust", "retargeting")


def check_objective(objective: str, n_arms: int) -> None:
    """Refuse an unknown objective, or one that is not defined for this many arms."""
    check_choice("objective", objective, OBJECTIVES)
    if objective != "odrl" and n_arms != 2:
        raise InputError(
            f"objective={objective!r} compares two arms, but there are {n_arms}. Use objective='odrl', or "
            "keep the rows of two arms."
        )


def needs_arm_means(objective: str) -> bool:
    """Whether the first stage must predict the outcome under each arm."""
    return objective not in ("odrl", "inverse_weighting")


def objective_gains(objective: str, study: Study, nuisances: Nuisances) -> tuple[np.ndarray, np.ndarray]:
    """z, net of any cost and with higher always better, and the weight ``overlap`` that goes with it."""
    check_objective(objective, study.n_arms)
    if objective == "odrl":
        return two_arm_gains(study, nuisances)
    rows = np.arange(len(study))
    inverse = (2.0 * study.arm - 1) / nuisances.propensity[rows, study.arm]
    if objective == "inverse_weighting":
        effect = inverse * study.outcome
    else:
        means = nuisances.arm_means
        assert means is not None
        if objective == "residual_weighting":
            effect = inverse * (study.outcome - means.mean(axis=1))
        else:
            effect = means[:, 1] - means[:, 0] + inverse * (study.outcome - means[rows, study.arm])
    effect = effect if study.coding.higher_is_better else -effect
    if study.cost is not None:
        effect = effect - (study.cost[:, 1] - study.cost[:, 0])
    # Kallus's weight for two arms with equal noise is pi (1 - pi).
    overlap = 4 * nuisances.propensity.prod(axis=1) if objective == "retargeting" else np.ones(len(study))
    return overlap * effect / 2, overlap
