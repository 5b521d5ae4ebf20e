"""What a rule learns from: covariates, gains and weights. Nothing here is causal."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from odrl_torch import memory
from odrl_torch.data.features import Features, require_table
from odrl_torch.data.schema import Covariates
from odrl_torch.policy.pairwise import list_pairs
from odrl_torch.stats.folds import make_folds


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
    """The checked input of a second stage.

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
        return len(self.z)

    @property
    def covariates(self) -> Covariates:
        """The features as a table, for the rule classes that read columns."""
        return require_table(self.features, "This rule class")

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
        overlap = None if self.overlap is None else self.overlap[rows]
        groups = None if self.groups is None else self.groups[rows]
        return Sample(self.features.take(rows), self.z[rows], self.weight[rows], overlap, groups, self.run)

    def weighted_rows(self) -> "Sample":
        """The sample without its rows of no weight, which must not shape scales or folds."""
        return self if self.weight.all() else self.take(self.weight > 0)

    def folds(self, n_folds: int, seed: int) -> np.ndarray:
        """Fold ids for tuning. One seed gives the same folds to every rule class."""
        return make_folds(len(self), n_folds, groups=self.groups, seed=seed)


class Pair(NamedTuple):
    """The rows that received one of two arms, with the later arm's gain over the earlier and (A - e)^2."""

    name: str
    rows: np.ndarray
    z: np.ndarray
    overlap: np.ndarray


@dataclass(frozen=True)
class PairedSample(Sample):
    """A reward for each arm, and the two-arm problem of each pair, in the order of ``list_pairs``."""

    pairs: tuple[Pair, ...] = ()

    def pair(self, index: int) -> Sample:
        """One pair's sample. It is made on demand, since it copies covariates."""
        _, rows, z, overlap = self.pairs[index]
        weight, groups = self.weight[rows], None if self.groups is None else self.groups[rows]
        sample = Sample(self.features.take(rows), z, weight / weight.mean(), overlap, groups, self.run)
        return sample.named("arms-{}-{}".format(*list_pairs(self.z.shape[1])[index]))

    def at_price(self, price: float) -> Self:
        priced = self.z.shape[1] - 1  # between two treatments the price cancels
        charged = [pair._replace(z=pair.z - price * pair.overlap / 2) for pair in self.pairs[:priced]]
        return replace(super().at_price(price), pairs=(*charged, *self.pairs[priced:]))
