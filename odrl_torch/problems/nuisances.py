"""The out-of-fold predictions of the first stage, the propensity among them, and what they warn of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from odrl_torch import memory
from odrl_torch.data.study import Study
from odrl_torch.errors import OverlapWarning, ValidityWarning, warn
from odrl_torch.nuisance.learners import Learners
from odrl_torch.nuisance.plan import Target

RARE_PROPENSITY = 0.05  # with two arms; with more, in proportion
LIMITED_SHARE = 0.05  # of the rows: overlap is limited where more than this have a rare arm
RARELY_COMPLETE = 0.1  # a chance of follow-up below this is reported
LEAST_FOLLOW_UP = 0.02  # the floor on that chance, so that no row counts for more than 50
_SMALLEST_PROPENSITY = 1e-6
_CLEAR_ERRORS = 5  # standard errors
_CLEAR_CORRELATION = 0.1  # of a cost with the arm, beyond what an estimated propensity may leave


@dataclass(frozen=True, eq=False)
class Nuisances:
    """Each row's predictions, from models that never saw it. Outcomes are on y's own scale and sign.

    Attributes:
        propensity: The probability of each arm, control first, of shape (n, arms).
        outcome_mean: m(x) = E[Y | x].
        arm_means: E[Y | x, arm] of shape (n, arms), where it was asked for.
        folds: Each row's fold.
        losses: Out-of-fold losses, each beside that of a constant (``..._baseline``).
        blend: For each target that was blended, the weight of each kind of model.
        outcome: The pseudo-outcome, where Y is censored or missing; otherwise None.
        details: Further arrays of such a problem, by name. ``chance_complete`` is each row's chance of being
            followed to the end, and ``completion_weight`` is what its observed outcome counts for.
        seed: The seed of the folds and the models, which the rest of the fit goes on with.
        curves: For each target of the built-in nets, pairs of a step and the held-out loss there.
    """

    propensity: np.ndarray
    outcome_mean: np.ndarray
    arm_means: np.ndarray | None
    folds: np.ndarray
    losses: dict[str, float] = field(default_factory=dict)
    blend: dict[str, dict[str, float]] = field(default_factory=dict)
    outcome: np.ndarray | None = None
    details: dict[str, np.ndarray] = field(default_factory=dict)
    seed: int = 0
    curves: dict[str, list[list[float]]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        memory.spill_fields(self)

    @property
    def least_propensity(self) -> np.ndarray:
        """Each row's chance of the arm that it was least likely to receive."""
        return reduce(np.minimum, self.propensity.T)  # far faster than min over a short axis

    @property
    def overlap(self) -> dict[str, float]:
        """The range of the propensity, and the share of rows with little chance of some arm."""
        n_arms = self.propensity.shape[1]
        shown = self.propensity[:, 1] if n_arms == 2 else self.propensity
        threshold = RARE_PROPENSITY * 2 / n_arms
        return {
            "smallest_propensity": float(shown.min()),
            "largest_propensity": float(shown.max()),
            "threshold": threshold,
            "share_limited": float(np.mean(self.least_propensity < threshold)),
        }

    @property
    def overlap_weight_spread(self) -> float:
        """The coefficient of variation of 1 / sum_k(1 / pi_k), the weight that Z gives each row's effect."""
        weight = 1 / (1 / self.propensity.clip(_SMALLEST_PROPENSITY)).sum(axis=1)
        return float(weight.std() / weight.mean())


def fit_propensity(
    study: Study, learners: Learners, beside: Sequence[Target] = ()
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The propensity, and the predictions for other targets, whose nets train in the same stack."""
    propensity, whole = (
        study.propensity,
        Target("propensity", study.arm * 1.0, study.weights, role="propensity"),
    )
    if (
        propensity is None
        and study.n_arms > 2
        and (chances := learners.class_probabilities(whole)) is not None
    ):
        propensity = _as_propensity(chances)
    if propensity is not None:
        return propensity, learners.predict(beside)
    own = [whole]
    if study.n_arms > 2:  # each arm against the rest
        labels = enumerate(study.coding.labels)
        own = [
            replace(whole, name=f"propensity of {label!r}", values=(study.arm == k) * 1.0)
            for k, label in labels
        ]
    predictions = learners.predict([*own, *beside])
    return _as_propensity(side_by_side(predictions, own)), predictions


def side_by_side(predictions: Mapping[str, np.ndarray], targets: Sequence[Target]) -> np.ndarray:
    """A column of predictions for each target."""
    return np.column_stack([predictions[target.name] for target in targets])


def mean_over_arms(propensity: np.ndarray, means: np.ndarray) -> np.ndarray:
    """E[Y | x], from its mean under each arm, or from one column that is that already."""
    return means[:, 0] + np.einsum("ik,ik->i", propensity, means - means[:, :1])


def checked(study: Study, nuisances: Nuisances) -> Nuisances:
    """The nuisances with their losses, after any warning about what they show."""
    if "chance_complete" in nuisances.details:
        warn_about_follow_up(study, nuisances.details["chance_complete"])
    if study.propensity is None or np.ptp(nuisances.propensity, axis=0).any():
        _warn_about_overlap(study, nuisances)
    if study.costs_vary and any(_cost_follows_arm(study, nuisances, k) for k in range(study.n_arms)):
        warn(
            "The cost depends on the arm that was received, so it looks like something that happened after "
            "treatment, such as a side effect or a bill. A cost must be what each arm would cost each "
            "person, known beforehand. Otherwise it is undercounted, and too many are treated. Take it off "
            "the outcome instead, or limit it as a harm. If it was known beforehand and guided the "
            "treatment, make it a covariate too.",
            ValidityWarning,
        )
    return replace(nuisances, losses=_losses(study, nuisances))


def _losses(study: Study, nuisances: Nuisances) -> dict[str, float]:
    """The log loss of the treatment, and the outcome's log loss if it is 0/1 or else its squared error."""

    def mean(values: np.ndarray) -> float:
        return float(np.average(values, weights=study.weight))

    def log_loss(chance_of_what_happened: np.ndarray) -> float:
        return mean(-np.log(chance_of_what_happened.clip(1e-12)))

    y = study.outcome if nuisances.outcome is None else nuisances.outcome
    shares = np.bincount(study.arm, study.weight, study.n_arms)
    losses = {
        "treatment_log_loss": log_loss(nuisances.propensity[np.arange(len(study)), study.arm]),
        "treatment_log_loss_baseline": log_loss(shares[study.arm] / shares.sum()),
    }
    binary = ((y == 0) | (y == 1)).all()
    for suffix, prediction in (("", nuisances.outcome_mean), ("_baseline", mean(y))):
        if binary:
            losses[f"outcome_log_loss{suffix}"] = log_loss(np.where(y == 1, prediction, 1 - prediction))
        else:
            losses[f"outcome_squared_error{suffix}"] = mean((y - prediction) ** 2)
    return losses


def _as_propensity(chances: np.ndarray) -> np.ndarray:
    """Probabilities of all arms, off 0 and 1, from a column for each arm or for the second of two."""
    chances = chances.clip(_SMALLEST_PROPENSITY, 1 - _SMALLEST_PROPENSITY)
    if chances.shape[1] == 1:
        return memory.spill(np.column_stack([1 - chances, chances]))
    return chances / chances.sum(axis=1, keepdims=True)


def _cost_follows_arm(study: Study, nuisances: Nuisances, arm: int) -> bool:
    """Whether an arm's cost tells who received that arm, in a way that the covariates do not explain."""
    assert study.cost is not None
    cost, received, weight = study.cost[:, arm], study.arm == arm, study.weights
    if not np.ptp(cost):
        return False

    def beyond_chance(residual: np.ndarray, least_correlation: float) -> bool:
        centred = cost - np.average(cost, weights=weight)
        terms = weight * centred * residual
        by_unit = terms if study.groups is None else np.bincount(study.groups, terms)
        spread = np.sqrt((weight @ centred**2) * (weight @ residual**2))
        return abs(terms.sum()) > max(_CLEAR_ERRORS * np.linalg.norm(by_unit), least_correlation * spread)

    if study.propensity is not None:
        return beyond_chance(received - study.propensity[:, arm], 0)
    # A cost that only the treated pay is caught even where it is a covariate, which the propensity reads.
    if (~received).any() and not np.ptp(cost[~received]) and beyond_chance(received - received.mean(), 0):
        return True
    return beyond_chance(received - nuisances.propensity[:, arm], _CLEAR_CORRELATION)


def warn_about_follow_up(study: Study, chance: np.ndarray) -> None:
    """Warn where many rows had little chance of being followed to the end."""
    share = np.average(chance < RARELY_COMPLETE, weights=study.weight)
    if share > LIMITED_SHARE:
        warn(
            f"Limited follow-up: {share:.0%} of rows have less than a {RARELY_COMPLETE:.0%} chance of being "
            "followed to the end. Their outcomes rest on the outcome model, and intervals may be too narrow.",
            OverlapWarning,
        )


def _warn_about_overlap(study: Study, nuisances: Nuisances) -> None:
    threshold = nuisances.overlap["threshold"]
    share = np.average(nuisances.least_propensity < threshold, weights=study.weight)
    if share > LIMITED_SHARE:
        rare = np.average(nuisances.propensity < threshold, 0, study.weight)
        by_arm = zip(study.coding.labels, rare, strict=True)
        arms = ", ".join(f"{label!r} in {part:.0%}" for label, part in by_arm if part >= 0.005)
        warn(
            f"Limited overlap: {share:.0%} of rows have less than a {threshold:.1%} chance of some arm "
            f"({arms}). The data say little about people like them, so their recommendations are "
            "extrapolated and intervals for a rule's value may be too narrow.",
            OverlapWarning,
        )
