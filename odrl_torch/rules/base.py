"""What every rule class shares: checked input, the sklearn interface and the saved state."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from odrl_torch.data.schema import Covariates, Schema, as_covariates
from odrl_torch.data.vectors import as_groups, as_numbers, as_weights, check_aligned
from odrl_torch.errors import InputError
from odrl_torch.stats.folds import make_folds

if TYPE_CHECKING:
    from odrl_torch.nuisance import Nuisances

T = TypeVar("T")

# JSON values, with numpy arrays allowed anywhere inside; storage moves the arrays to safetensors.
State = dict[str, Any]


@dataclass(frozen=True)
class Run:
    """Where a fit runs and what it shows. None of this changes the rule that is learnt.

    Attributes:
        accelerator: Lightning's name for the kind of device.
        verbose: Whether to show progress bars.
        workdir: The folder for the TensorBoard log and for checkpoints, or None to write nothing.
        name: Tells this fit's log from the others' in the same folder.
        nuisances: The first stage, for the log.
    """

    accelerator: str = "auto"
    verbose: bool = False
    workdir: Path | None = None
    name: str = ""
    nuisances: "Nuisances | None" = None


@dataclass(frozen=True)
class Sample:
    """The checked input of a second stage.

    Attributes:
        covariates: The rows' covariates.
        z: Each row's gain from treatment, shape (n,), or its reward under each arm, shape (n, arms).
        weight: Sample weights with mean 1.
        overlap: The squared treatment residual (A - e)^2, or None where the caller gave none. Half of it is
            what one unit of effect adds to ``z``, for rewards too.
        groups: Cluster codes, which no fold may split, or None.
        run: Where the fit runs.
    """

    covariates: Covariates
    z: np.ndarray
    weight: np.ndarray
    overlap: np.ndarray | None = None
    groups: np.ndarray | None = None
    run: Run = field(default_factory=Run)

    def __len__(self) -> int:
        return len(self.z)

    @property
    def gain(self) -> np.ndarray:
        """``z`` times the weights: a rule d is as good as mean(gain * d)."""
        return self.z * (self.weight if self.z.ndim == 1 else self.weight[:, None])

    @property
    def exposure(self) -> np.ndarray:
        """How much of each row's gain a price of 1 on treatment takes away."""
        return self.weight * (1.0 if self.overlap is None else self.overlap) / 2

    def at_price(self, price: float) -> Self:
        """The sample in which every arm but the first costs ``price`` more."""
        charge = price * (np.ones(len(self)) if self.overlap is None else self.overlap) / 2
        if self.z.ndim == 2:
            charge = np.outer(charge, np.arange(self.z.shape[1]) > 0)
        return replace(self, z=self.z - charge)

    def named(self, name: str) -> Self:
        """The sample for one of several fits, each of which gets a log of its own."""
        return replace(self, run=replace(self.run, name="-".join(filter(None, (self.run.name, name)))))

    def take(self, rows: np.ndarray) -> "Sample":
        """The given rows, by index or by mask. Weights keep their values."""
        return replace(
            self,
            covariates=self.covariates.take(rows),
            z=self.z[rows],
            weight=self.weight[rows],
            overlap=None if self.overlap is None else self.overlap[rows],
            groups=None if self.groups is None else self.groups[rows],
        )

    def folds(self, n_folds: int, seed: int) -> np.ndarray:
        """Fold ids for tuning. One seed gives the same folds to every rule class."""
        return make_folds(len(self), n_folds, groups=self.groups, seed=seed)


def chosen_arms(scores: np.ndarray) -> np.ndarray:
    """Arm codes, with 0 for the control, from scores of shape (n,) or (n, arms)."""
    return (scores >= 0).astype(np.int64) if scores.ndim == 1 else scores.argmax(axis=1)


class Rule(BaseEstimator, ABC):
    """A learner of the rule d(x) that maximises mean(z * d(x)). It knows nothing causal."""

    name: ClassVar[str]  # as in ODRL(rule=...) and in saved models
    _takes_rewards: ClassVar[bool] = False  # whether z may have one column for each of several arms

    schema_: Schema

    def fit(
        self, X: Any, z: Any, *, sample_weight: Any = None, groups: Any = None, overlap: Any = None
    ) -> Self:
        """Learn the rule.

        Args:
            X: Covariates: an array, a tensor or a data frame, with text columns and gaps allowed.
            z: Each row's gain from treatment, such as the double residual.
            sample_weight: Non-negative weights. Their scale does not matter.
            groups: Cluster labels. Tuning keeps each cluster within one fold.
            overlap: Each row's (A - e)^2, which Robinson's loss needs.
        """
        check_aligned(X=X, z=z, sample_weight=sample_weight, groups=groups, overlap=overlap)
        covariates = as_covariates(X)
        n = len(covariates)
        gains = as_numbers("z", z, n, columns=self._takes_rewards)
        squares = None if overlap is None else as_numbers("overlap", overlap, n)
        if squares is not None and (squares < 0).any():
            raise InputError(f"overlap is (A - e)^2 and cannot be negative, but got {squares.min():g}.")
        weight = as_weights(sample_weight, n)
        sample = Sample(
            covariates, gains, np.ones(n) if weight is None else weight, squares, as_groups(groups, n)
        )
        return self._fit_sample(sample)

    def decision_function(self, X: Any) -> np.ndarray:
        """Each row's score: 0 or more means treat. It is not an effect size."""
        check_is_fitted(self, "schema_")
        return self._scores(as_covariates(X, self.schema_))

    def predict(self, X: Any) -> np.ndarray:
        """+1 for each row to treat and -1 for the others; with three or more arms, the arm's index."""
        scores = self.decision_function(X)
        return 2 * chosen_arms(scores) - 1 if scores.ndim == 1 else chosen_arms(scores)

    def score(self, X: Any, z: Any, sample_weight: Any = None) -> float:
        """The criterion mean(z * d(x)), which is higher for better rules."""
        check_aligned(X=X, z=z, sample_weight=sample_weight)
        decisions = self.predict(X)
        n = len(decisions)
        return float(np.average(as_numbers("z", z, n) * decisions, weights=as_weights(sample_weight, n)))

    @abstractmethod
    def describe(self, control: str = "do not treat", treated: str = "treat") -> str:
        """The fitted rule in plain text, with the given words for the two decisions."""

    @property
    def n_features_in_(self) -> int:
        """The number of covariates seen by ``fit``."""
        check_is_fitted(self, "schema_")
        return len(self.schema_.columns)

    def _fit_sample(self, sample: Sample) -> Self:
        self._fit(sample)
        self.schema_ = sample.covariates.schema  # last, so that a failed fit does not look fitted
        return self

    def _fit_and_validate(self, sample: Sample, folds: np.ndarray) -> np.ndarray:
        """Fit, and return each row's score from a fit without its fold."""
        scores = np.empty(len(sample))
        for fold in np.unique(folds):
            inside = folds == fold
            fitted = clone(self)._fit_sample(sample.take(~inside))
            scores[inside] = fitted._scores(sample.covariates.take(inside))
        self._fit_sample(sample)
        return scores

    def _fit_prices(self, sample: Sample, prices: Sequence[float]) -> list["Rule"]:
        """A rule like this one for each price on treatment. A fitted rule may reuse what it has tuned."""
        return [
            clone(self)._fit_sample(sample.at_price(price).named(str(k))) for k, price in enumerate(prices)
        ]

    def _describe_arms(self, labels: Sequence[str]) -> str:
        """``describe`` with a name for each arm, control first, however many they are."""
        return self.describe(*labels) if len(labels) == 2 else self.describe(labels=labels)  # type: ignore[call-arg]

    def _check_settings(self) -> None:
        """Refuse a setting that cannot work."""

    def _run_first_stage(self, compute: Callable[[str], T], run: Run) -> T:
        """Call ``compute(device)``. A rule that trains in several processes does so in one, and shares it."""
        self._check_settings()  # before the slow part
        return compute(run.accelerator)

    @abstractmethod
    def _fit(self, sample: Sample) -> None:
        """Check the settings and set the fitted attributes."""

    @abstractmethod
    def _scores(self, covariates: Covariates) -> np.ndarray:
        """Scores as float64. A row's score must not depend on the rows beside it."""

    def _ranking(self, covariates: Covariates) -> np.ndarray:
        """The scores before any clipping, which order rows more finely."""
        return self._scores(covariates)

    @abstractmethod
    def _state(self) -> State:
        """All that ``_restore`` needs, other than the settings and the schema."""

    @abstractmethod
    def _restore(self, state: State) -> None:
        """Set the fitted attributes from ``_state``'s output. ``schema_`` is already set."""
