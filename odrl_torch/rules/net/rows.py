"""The rows that a net trains on, for ``NetRule`` and for a user's Trainer alike.

A thousand rows show a boundary too coarsely for a net to copy it. The effect model can label any row, so
denoised gains come with made-up rows, each of which mixes the values of real ones.
"""

from dataclasses import replace

import numpy as np

from odrl_torch.data.design import Design
from odrl_torch.data.schema import Covariates
from odrl_torch.policy.scorer import is_by_arm
from odrl_torch.rules.sample import DenoisedSample, Sample
from odrl_torch.training.batches import Rows
from odrl_torch.training.devices import feature_tensor

_MADE_UP_ROWS, _GROWTH = 11_000, 0.2  # for 1,000 real rows, and the power of them by which that grows
_MOST_CELLS, _FEWEST_ROWS = 2**23, 2000  # bound the memory that a wide table's made-up rows take
_BORROWED_SHARE = 1 / 3  # of a made-up row's values. With more, it would be unlike any real row
_SEARCHED = 10  # times as many real rows as are kept are searched for those near the boundary
_ROUNDS = 3  # the later ones descend from the rows that lie nearest to the boundary so far
_BAND = 0.3  # of the typical gap between the best two arms: within it, rows count as equally near


def real_rows(sample: Sample, design: Design | None, folds: np.ndarray) -> Rows:
    """The sample as it is, with a table encoded."""
    x = sample.features if design is None else feature_tensor(design, sample.covariates)
    z = sample.z[:, 1] - sample.z[:, 0] if sample.by_arm and sample.n_arms == 2 else sample.z
    return Rows.pack(x, z, sample.weight, sample.overlap, folds)  # type: ignore[arg-type]


def training_rows(sample: Sample, design: Design | None, seed: int, *, near_boundary: bool) -> Rows:
    """Raw gains as they are, and denoised ones with made-up rows.

    Args:
        sample: The rows to learn from.
        design: Encodes a table.
        seed: Seeds the made-up rows.
        near_boundary: Whether to favour rows whose best arm is in doubt. That serves a net that can copy any
            boundary. One that cannot must weigh its errors as they occur among real people.
    """
    if not isinstance(sample, DenoisedSample):
        return real_rows(sample, design, np.zeros(len(sample)))
    assert design is not None
    n, served = len(sample), sample
    count = round(_MADE_UP_ROWS * max(1.0, n / 1000) ** _GROWTH)
    count = min(count, max(_FEWEST_ROWS, _MOST_CELLS // len(design.names)))
    rng = np.random.default_rng([seed, 7])
    # Nothing says what a made-up row would cost, if the real rows' costs differ.
    if sample.cost is None or (sample.cost == sample.cost[0]).all():
        if near_boundary:
            served = _with_rows_near_boundary(sample, count, rng)  # type: ignore[assignment]
        elif n < count:
            served = _with_made_up_rows(sample, count - n, rng)  # type: ignore[assignment]
    return replace(real_rows(served, design, np.zeros(len(served))), n_real=n)


def _mixed(parents: np.ndarray, donors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each parent with some of its donor's values. A category is one value, so every such row is possible."""
    return np.where(rng.random(parents.shape) < _BORROWED_SHARE, donors, parents)


def _with_made_up_rows(sample: DenoisedSample, count: int, rng: np.random.Generator) -> Sample:
    """The real rows and ``count`` more, each of which keeps its parent's weight and overlap."""
    parents, donors = rng.integers(len(sample), size=(2, count))
    own, values = sample.take(parents), sample.covariates.values
    mixed = Covariates(_mixed(values[parents], values[donors], rng), sample.covariates.schema)
    return _joined(sample, Sample(mixed, own.modelled_z(mixed, None), own.weight, own.overlap))


def _with_rows_near_boundary(sample: DenoisedSample, count: int, rng: np.random.Generator) -> Sample:
    """Up to ``count`` real rows and as many made-up ones, all of which count as if overlap were perfect."""
    assert sample.overlap is not None
    kept = np.arange(len(sample))
    if len(kept) > _SEARCHED * count:
        kept = np.unique(rng.choice(kept, _SEARCHED * count))
    gaps = _gaps(sample.z[kept]) / np.maximum(sample.overlap[kept], 1e-12)
    band = _BAND * gaps.mean() or 1.0
    if len(kept) > count:  # a weighted draw without replacement
        keys = rng.exponential(size=len(kept)) * (gaps + band) ** 2
        kept = np.sort(kept[np.argpartition(keys, count)[:count]])

    def labelled(values: np.ndarray, weight: np.ndarray) -> Sample:
        covariates = Covariates(values, sample.covariates.schema)
        benefits = sample.benefits(covariates, None) - (0 if sample.cost is None else sample.cost[0])
        return Sample(covariates, benefits / 2, weight, np.ones(len(values)))

    pool = labelled(sample.covariates.values[kept], sample.weight[kept])
    real, chance = pool.covariates.values, None
    for _ in range(_ROUNDS):
        parents = rng.choice(len(pool), count // _ROUNDS, p=chance)
        donors = rng.integers(len(real), size=len(parents))
        values = _mixed(pool.covariates.values[parents], real[donors], rng)
        pool = _joined(pool, labelled(values, pool.weight[parents]))
        nearness = (_gaps(pool.z) + band) ** -2.0
        chance = nearness / nearness.sum()
    return pool


def _gaps(z: np.ndarray) -> np.ndarray:
    """How far each row's best arm leads its second best."""
    if not is_by_arm(z):
        return np.abs(z)
    second, best = np.sort(z, axis=1)[:, -2:].T
    return best - second


def _joined(first: Sample, second: Sample) -> Sample:
    values = np.concatenate([first.covariates.values, second.covariates.values])
    columns = (
        np.concatenate([getattr(first, name), getattr(second, name)]) for name in ("z", "weight", "overlap")
    )
    return Sample(Covariates(values, first.covariates.schema), *columns)  # type: ignore[arg-type]
