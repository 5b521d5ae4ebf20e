"""Warnings about a user's own nuisance models, which are never saved."""

from collections.abc import Mapping
from typing import Any

from odrl_torch.errors import ValidityWarning, warn
from odrl_torch.nuisance.learners import NAMED
from odrl_torch.policy.fitted import FittedPolicy


def warn_if_not_saved(policy: FittedPolicy) -> None:
    """On saving, name the models that are left behind."""
    if names := _own_models(policy):
        warn(
            f"The nuisance models ({names}) are not saved, because loading runs no code. Deciding does not "
            "need them. To evaluate with them after loading, pass them as nuisance=.",
            ValidityWarning,
        )


def warn_if_replaced(policy: FittedPolicy, nuisance: Any) -> None:
    """On evaluating, say so where the setting ``nuisance`` has lost the models of the fit."""
    learners = nuisance.values() if isinstance(nuisance, Mapping) else [nuisance]
    if all(isinstance(learner, str) for learner in learners) and (names := _own_models(policy)):
        warn(
            f"The fit used nuisance models that are not saved ({names}), so this evaluation uses the "
            "library's own. To choose the models, pass nuisance=.",
            ValidityWarning,
        )


def _own_models(policy: FittedPolicy) -> str:
    return ", ".join(sorted(set(policy.summary["nuisance"].values()) - set(NAMED)))
