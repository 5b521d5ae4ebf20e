"""What a rule learns from: covariates, gains and weights. Nothing here is causal."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from odrl_torch import memory
from odrl_torch.data.features import Features, require_table
from odrl_torch.data.schema import Covariates
from odrl_torch.policy.pairwise import list_pairs
from odrl_torch.policy.scorer import is_by_arm
from odrl_torch.stats.folds import make_folds

# Each arm's benefit for any rows, of shape (n, arms), by the model without a fold. None leaves out none.
Benefits = Callable[[Any, int | None], np.ndarray]

_BORROWED_SHARE = 1 / 3  # of a made-up row's values. With more, it would be unlike any real row


def recombined(parents: np.ndarray, donors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each parent with some of its donor's values. A category is one value, so every such row is possible."""
    return np.where(rng.random(parents.shape) < _BORROWED_SHARE, donors, parents)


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
    nuisances: Any = None


@dataclass(frozen=True)
class Sample:
    """The checked input of a second stage, with raw gains.

    Attributes:
        features: What the rule may read.
        z: Each row's gain from treatment, shape (n,), or its reward under each arm, shape (n, arms).
        weight: Sample weights with mean 1.
        overlap: The squared treatment residual (A - e)^2, or None where the caller gave none. Half of it is
            what one unit of effect adds to ``z``, for rewards too.
        groups: Cluster codes, which no fold may split, or None.
        run: Where the fit runs.
    """

    features: Features
    z: np.ndarray
    weight: np.ndarray
    overlap: np.ndarray | None = None
    groups: np.ndarray | None = None
    run: Run = field(default_factory=Run)

    def __post_init__(self) -> None:
        memory.spill_fields(self)

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def covariates(self) -> Covariates:
        """The features as a table, for the rule classes that read columns."""
        return require_table(self.features, "This rule class")

    @property
    def by_arm(self) -> bool:
        """Whether ``z`` holds a reward for each arm."""
        return is_by_arm(self.raw.z)

    @property
    def n_arms(self) -> int:
        return self.raw.z.shape[1] if self.by_arm else 2

    @property
    def rewards(self) -> np.ndarray:
        """``z`` as a reward for each arm, in which a gain is the second's lead over the first."""
        return self.z if self.by_arm else np.column_stack([np.zeros_like(self.z), self.z])

    @property
    def gain(self) -> np.ndarray:
        """``z`` times the weights: a rule d is as good as mean(gain * d)."""
        return (self.z.T * self.weight).T

    @property
    def overlap_weight(self) -> np.ndarray:
        """What an effect of 1 adds to each row's weighted gain."""
        return self.weight * self._per_unit

    @property
    def denoised(self) -> bool:
        """Whether ``z`` comes from the effect model."""
        return False

    @property
    def raw(self) -> "Sample":
        """The same rows with raw gains, which alone may judge a rule."""
        return self

    def charged(self, charge: Callable[[Features], np.ndarray]) -> "Sample":
        """The sample in which the arms cost ``charge(features)`` more, of shape (n, arms)."""
        return replace(self, z=self.z - self.as_z(charge(self.features)))

    def as_z(self, benefits: np.ndarray) -> np.ndarray:
        """What a benefit of each arm, in the outcome's units and of shape (n, arms), adds to ``z``."""
        rewards = self._per_unit[:, None] * benefits
        return rewards if self.by_arm else rewards[:, 1] - rewards[:, 0]

    def named(self, name: str) -> Self:
        """The sample for one of several fits, each of which gets a log of its own."""
        return replace(self, run=replace(self.run, name="-".join(filter(None, (self.run.name, name)))))

    def take(self, rows: np.ndarray) -> "Sample":
        """The given rows, by index or by mask. Weights keep their values."""
        overlap = None if self.overlap is None else self.overlap[rows]
        groups = None if self.groups is None else self.groups[rows]
        return Sample(self.features.take(rows), self.z[rows], self.weight[rows], overlap, groups, self.run)

    def weighted_rows(self) -> "Sample":
        """The sample without its rows of no weight, which must not shape scales or folds."""
        return self if self.weight.all() else self.take(self.weight > 0)

    def folds(self, n_folds: int, seed: int) -> np.ndarray:
        """Fold ids for tuning. One seed gives the same folds to every rule class."""
        return make_folds(len(self), n_folds, groups=self.groups, seed=seed)

    def without_fold(self, folds: np.ndarray, fold: int) -> "Sample":
        """The rows outside one of this sample's ``folds``, with gains that know nothing of its outcomes."""
        return self.take(folds != fold)

    def pair(self, index: int) -> "Sample":
        """The two-arm problem of one pair of ``list_pairs``."""
        earlier, later = list_pairs(self.n_arms)[index]
        return replace(self, z=self.z[:, later] - self.z[:, earlier]).named(f"arms-{earlier}-{later}")

    @property
    def _per_unit(self) -> np.ndarray:
        return (np.ones(len(self)) if self.overlap is None else self.overlap) / 2


def _modelled_z(sample: "DenoisedSample") -> np.ndarray:
    benefits = sample.benefits(sample.features, None)
    return memory.spill(sample.as_z(benefits if sample.cost is None else benefits - sample.cost))


@dataclass(frozen=True, kw_only=True)
class DenoisedSample(Sample):
    """Gains from a model of the effect, with the noise left out. ``overlap`` is the mean of the raw one.

    Attributes:
        z: It is computed when it is first read, since a net needs it for few of a long table's rows.
        noisy: The same rows with their raw gains.
        benefits: The model.
        cost: Each row's cost under each arm, or None.
        model_folds: Each row's fold, as the model was cross-fitted.
    """

    z: np.ndarray = field(init=False, repr=False, default=cached_property(_modelled_z))  # type: ignore[arg-type]
    overlap: np.ndarray
    noisy: Sample
    benefits: Benefits
    cost: np.ndarray | None
    model_folds: np.ndarray

    @classmethod
    def of(
        cls, raw: Sample, overlap: np.ndarray, benefits: Benefits, cost: np.ndarray | None, folds: np.ndarray
    ) -> "DenoisedSample":
        """The denoised counterpart of ``raw``."""
        # Each price and each pair of arms asks for the same benefits again.
        remembered = lru_cache(1)(lambda features, fold: memory.spill(benefits(features, fold)))
        return cls(
            raw.features,
            raw.weight,
            raw.groups,
            raw.run,
            overlap=overlap,
            noisy=raw,
            benefits=remembered,
            cost=cost,
            model_folds=folds,
        )

    @property
    def denoised(self) -> bool:
        return True

    @property
    def raw(self) -> Sample:
        return self.noisy

    def charged(self, charge: Callable[[Features], np.ndarray]) -> "DenoisedSample":
        return replace(
            self,
            noisy=self.noisy.charged(charge),
            benefits=lambda features, fold: self.benefits(features, fold) - charge(features),
        )

    def take(self, rows: np.ndarray) -> "DenoisedSample":
        noisy = replace(self.noisy.take(rows), run=self.run)
        cost = None if self.cost is None else self.cost[rows]
        return self.of(noisy, self.overlap[rows], self.benefits, cost, self.model_folds[rows])

    def folds(self, n_folds: int, seed: int) -> np.ndarray:
        """The model's own folds, since no others can be held out from it. If one is left, new ones."""
        return self.model_folds if np.ptp(self.model_folds) else super().folds(n_folds, seed)

    def without_fold(self, folds: np.ndarray, fold: int) -> "DenoisedSample":
        rest = self.take(folds != fold)
        return replace(rest, benefits=lambda features, _: rest.benefits(features, fold))

    def pair(self, index: int) -> "DenoisedSample":
        arms = list(list_pairs(self.n_arms)[index])
        return replace(
            self.named("arms-{}-{}".format(*arms)),
            noisy=Sample.pair(self.noisy, index),
            benefits=lambda features, fold: self.benefits(features, fold)[:, arms],
            cost=None if self.cost is None else self.cost[:, arms],
        )


class Pair(NamedTuple):
    """The rows that received one of two arms, with the later arm's gain over the earlier and (A - e)^2."""

    name: str
    rows: np.ndarray
    z: np.ndarray
    overlap: np.ndarray


@dataclass(frozen=True)
class PairedSample(Sample):
    """Raw rewards, and each pair's own double residual, in the order of ``list_pairs``."""

    pairs: tuple[Pair, ...] = ()

    def pair(self, index: int) -> Sample:
        """It is made on demand, since it copies covariates."""
        _, rows, z, overlap = self.pairs[index]
        weight, groups = self.weight[rows], None if self.groups is None else self.groups[rows]
        sample = Sample(self.features.take(rows), z, weight / weight.mean(), overlap, groups, self.run)
        return sample.named("arms-{}-{}".format(*list_pairs(self.n_arms)[index]))

    def charged(self, charge: Callable[[Features], np.ndarray]) -> "PairedSample":
        cost, pairs = charge(self.features), []
        for pair, (earlier, later) in zip(self.pairs, list_pairs(self.n_arms), strict=True):
            extra = cost[pair.rows, later] - cost[pair.rows, earlier]
            pairs.append(pair._replace(z=pair.z - extra * pair.overlap / 2))
        return replace(self, z=self.z - self.as_z(cost), pairs=tuple(pairs))
