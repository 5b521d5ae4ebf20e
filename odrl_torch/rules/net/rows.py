"""The rows that a net trains on, for ``NetRule`` and for a user's Trainer alike.

A thousand rows show a boundary too coarsely for a net to copy it. The effect model can label any row, so
denoised gains come with made-up rows, each of which mixes the values of real ones.
"""

from dataclasses import replace

import numpy as np

from odrl_torch.data.design import Design
from odrl_torch.data.schema import Covariates
from odrl_torch.nn.schedule import growing
from odrl_torch.rules.sample import DenoisedSample, Sample, recombined
from odrl_torch.training.batches import Rows
from odrl_torch.training.devices import feature_tensor

# The made-up rows, and the most real ones, that are labelled: enough for as fine a boundary as a study shows.
_ROWS, _GROWTH, _SHARE = 11_000, 0.1, 0.02
_MOST_CELLS, _FEWEST_ROWS = 2**23, 2000  # bound the memory that a wide table's made-up rows take
_ROUNDS = 3  # the later ones descend from the rows that lie nearest to the boundary so far
_BAND = 0.1  # of the typical gap between the best two arms: within it, rows count as equally near


def real_rows(sample: Sample, design: Design | None, folds: np.ndarray | None = None) -> Rows:
    """The sample as it is, with a table encoded."""
    x = sample.features if design is None else feature_tensor(design, sample.covariates)
    z = sample.z[:, 1] - sample.z[:, 0] if sample.by_arm and sample.n_arms == 2 else sample.z
    return Rows.pack(x, z, sample.weight, sample.overlap, folds)  # type: ignore[arg-type]


def training_rows(sample: Sample, design: Design | None, seed: int, *, near_boundary: bool) -> Rows:
    """Raw gains as they are, and denoised ones with made-up rows.

    ``near_boundary`` favours rows whose best arm is in doubt. That serves a net that can copy any boundary.
    One that cannot must weigh its errors as they occur among real people.
    """
    if not isinstance(sample, DenoisedSample) or design is None:
        return real_rows(sample, design)
    n, rng = len(sample), np.random.default_rng([seed, 7])
    enough = growing(_ROWS, n, _GROWTH) + round(_SHARE * n)
    count = min(enough, max(_FEWEST_ROWS, _MOST_CELLS // len(design.names)))
    served: Sample = sample
    # Nothing says what a made-up row would cost, if the real rows' costs differ.
    if sample.cost is None or (sample.cost == sample.cost[0]).all():
        if near_boundary:
            real = sample.take(np.sort(rng.choice(n, enough, replace=False))) if n > enough else sample
            served = _with_rows_near_boundary(real, count, rng)
        elif n < count:
            served = _with_made_up_rows(sample, count - n, rng)
    return replace(real_rows(served, design), n_real=n)


def _with_made_up_rows(sample: DenoisedSample, count: int, rng: np.random.Generator) -> Sample:
    """The real rows and ``count`` more, each of which keeps its parent's weight and overlap."""
    parents, donors = rng.integers(len(sample), size=(2, count))
    real = sample.covariates.values
    values = np.concatenate([real, recombined(real[parents], real[donors], rng)])
    origins = sample.take(np.append(np.arange(len(sample)), parents))
    return replace(origins, features=Covariates(values, sample.covariates.schema))


def _with_rows_near_boundary(sample: DenoisedSample, count: int, rng: np.random.Generator) -> Sample:
    """The real rows and ``count`` more, all of which count as if overlap were perfect."""
    schema, cost = sample.covariates.schema, 0 if sample.cost is None else sample.cost[0]
    values, weight, chance = sample.covariates.values, sample.weight, None
    benefits = sample.benefits(sample.covariates, None) - cost
    band = _BAND * _gaps(benefits).mean() or 1.0
    for _ in range(_ROUNDS):
        parents = rng.choice(len(values), count // _ROUNDS, p=chance)
        mixed = recombined(values[parents], values[rng.integers(len(sample), size=len(parents))], rng)
        values, weight = np.concatenate([values, mixed]), np.append(weight, weight[parents])
        benefits = np.concatenate([benefits, sample.benefits(Covariates(mixed, schema), None) - cost])
        nearness = (1 + _gaps(benefits) / band) ** -2.0
        chance = nearness / nearness.sum()
    return Sample(Covariates(values, schema), benefits / 2, weight, np.ones(len(values)))


def _gaps(benefits: np.ndarray) -> np.ndarray:
    """How far each row's best arm leads its second best."""
    second, best = np.sort(benefits, axis=1)[:, -2:].T
    return best - second
