"""A kernel regression for embedded text and small images, which joins a blend of nuisance models.

Confounding by such inputs lies in which of them are near each other, and not in a few coordinates. Nets and
lassos leave much of it, above all with few rows, and a rule then mistakes it for an effect.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.linalg import cho_factor, cho_solve
from sklearn.isotonic import isotonic_regression

from odrl_torch.data.sources import leaves
from odrl_torch.data.tensors import ModuleInputs
from odrl_torch.memory import row_blocks
from odrl_torch.nuisance.plan import FoldPlan, FoldSplit, Forecast, Target
from odrl_torch.training.context import TrainingContext
from odrl_torch.training.devices import seeded

_SHARPNESS = 2.0  # unrelated vectors have a kernel of exp(-2)
_RIDGES = (0.3, 1.5)  # the blend chooses between them
_PART_ROWS, _MOST_PARTS = 2000, 8  # an exact fit costs the cube of its rows, so parts are fitted and averaged
_MOST_ROWS, _MOST_CELLS = 20_000, 2**23  # of a module's inputs; beyond them a kernel is slow
_LIMIT = 4.0  # standard deviations
_LINK_BINS, _LINK_ROWS = 12, 25


def flattened(inputs: ModuleInputs, seed: int) -> np.ndarray | None:
    """A module's float inputs as centred rows, or None if they are too large or differ in shape."""
    width = sum(math.prod(part.shape) for part in inputs.schema.parts if "float" in part.dtype)
    if inputs.schema.collated or width < 2 or len(inputs) > _MOST_ROWS or len(inputs) * width > _MOST_CELLS:
        return None
    rows = []
    with seeded(seed, torch.device("cpu")):  # a Dataset may augment its items at random
        for batch in inputs.load(np.array_split(np.arange(len(inputs)), math.ceil(len(inputs) / 64)), seed):
            parts = [part for _, part in leaves(batch) if torch.is_tensor(part) and part.is_floating_point()]
            rows.append(np.hstack([part.reshape(len(part), -1).float().numpy(force=True) for part in parts]))
    if any(block.shape[1] != width or not np.isfinite(block).all() for block in rows):
        return None
    x = np.vstack(rows)
    return x - x.mean(axis=0)


def kernel_forecasts(
    x: np.ndarray,
    vectors: Sequence[np.ndarray],
    target: Target,
    plan: FoldPlan,
    seed: int,
    context: TrainingContext,
) -> list[Forecast]:
    """For each split, a column for each ridge and link. ``vectors`` lists the columns of each input."""
    kernel = _Kernel(x, vectors)

    def fit(train: np.ndarray, splits: list[FoldSplit]) -> list[Forecast]:
        rng = np.random.default_rng([seed, 3, splits[0].model])
        rows = target.counted(rng.permutation(train))[: _PART_ROWS * _MOST_PARTS]
        parts = [
            _Ridge(kernel, target, part) for part in np.array_split(rows, math.ceil(len(rows) / _PART_ROWS))
        ]

        def predict(rows: np.ndarray) -> np.ndarray:
            return np.mean([part.predict(rows) for part in parts], axis=0)

        binary = target.is_binary(train)
        return [
            _linked(predict(split.tune), predict(split.predict), target, split.tune, binary)
            for split in splits
        ]

    return plan.by_split(fit, context)


class _Kernel:
    """exp(sharpness * (cosine - 1)) for each vector, plus a line and a Gaussian kernel in other columns."""

    def __init__(self, x: np.ndarray, vectors: Sequence[np.ndarray]) -> None:
        self.x, self.vectors = x, vectors
        self.others = np.setdiff1d(np.arange(x.shape[1]), np.concatenate(vectors))
        sample = x[:: 1 + len(x) // _PART_ROWS, self.others].astype(np.float64)
        self.center, spread = sample.mean(axis=0), sample.std(axis=0)
        self.scale = np.where(spread > 0, spread, np.inf)

    def __call__(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        a, b = self.x[left], self.x[right]
        cosines = (_directions(a[:, one]) @ _directions(b[:, one]).T for one in self.vectors)
        kernel = sum(np.exp(_SHARPNESS * (cosine - 1)) for cosine in cosines) / len(self.vectors)
        if not len(self.others):
            return np.asarray(kernel)
        a, b = self._standardised(a), self._standardised(b)
        line = a @ b.T
        near = np.exp(line - (a**2).sum(axis=1)[:, None] / 2 - (b**2).sum(axis=1) / 2)
        # Most of a vector's part is the same whatever the other columns hold, and a little depends on them.
        return kernel * (0.9 + 0.1 * near) + line + near

    def _standardised(self, x: np.ndarray) -> np.ndarray:
        scaled = ((x[:, self.others] - self.center) / self.scale).clip(-_LIMIT, _LIMIT)
        return (scaled / len(self.others) ** 0.5).astype(np.float32)


class _Ridge:
    """Weighted kernel ridge regressions on some rows, one for each ridge."""

    def __init__(self, kernel: _Kernel, target: Target, rows: np.ndarray) -> None:
        self.kernel, self.rows = kernel, rows
        self.mean = target.moments(rows)[0]
        root = np.sqrt(target.weights(rows))
        gram = kernel(rows, rows) * np.outer(root, root)
        values, identity = (target.values[rows] - self.mean) * root, np.eye(len(rows))
        solutions = [
            cho_solve(cho_factor(gram + ridge * identity, overwrite_a=True), values) for ridge in _RIDGES
        ]
        self.coefficients = np.column_stack(solutions) * root[:, None]

    def predict(self, rows: np.ndarray) -> np.ndarray:
        blocks = row_blocks(len(rows), len(self.rows))
        return self.mean + np.concatenate(
            [self.kernel(rows[b], self.rows) @ self.coefficients for b in blocks]
        )


def _directions(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return (vectors / np.where(lengths > 0, lengths, 1)).astype(np.float32)


def _linked(
    tune: np.ndarray, predict: np.ndarray, target: Target, rows: np.ndarray, binary: bool
) -> Forecast:
    """The fits through rising links from the tuning rows; and as they are, unless they are probabilities."""
    links = [_link(column, target, rows) for column in tune.T]

    def columns(fits: np.ndarray) -> np.ndarray:
        linked = np.column_stack([np.interp(fit, *link) for fit, link in zip(fits.T, links, strict=True)])
        return np.column_stack([linked, linked if binary else fits])

    return Forecast(columns(tune), columns(predict))


def _link(fit: np.ndarray, target: Target, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean fit and value in bins of the fit. Each bin gains an average row, so none is 0 or 1."""
    weight, values, mean = target.weights(rows), target.values[rows], target.moments(rows)[0]
    order = np.argsort(fit, kind="stable")
    order = order[weight[order] > 0]
    bins = np.array_split(order, np.clip(len(order) // _LINK_ROWS, 1, _LINK_BINS))
    typical = weight[order].mean()
    sizes = np.array([weight[b].sum() for b in bins])
    fits = np.array([weight[b] @ fit[b] for b in bins]) / sizes
    means = np.array([weight[b] @ values[b] + typical * mean for b in bins]) / (sizes + typical)
    return fits, isotonic_regression(means, sample_weight=sizes)
