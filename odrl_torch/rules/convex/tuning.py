"""Cross-validation of a convex fit."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from odrl_torch.errors import InputError
from odrl_torch.rules.convex.solver import Loss, Matrix, Penalty, descend
from odrl_torch.rules.sample import Sample
from odrl_torch.stats.comparison import shortfalls

_NEAR = 0.5  # standard errors; a whole one, as in choosing a class, would leave fits too smooth


def unit_loss(name: str, sample: Sample, like: Sample | None = None) -> tuple[Loss, float]:
    """The loss with mean |gain| and mean overlap of 1, and the factor that restores a score's units.

    Given ``like``, those means are that sample's.
    """
    scaled = sample if like is None else like
    size, overlap = float(np.abs(scaled.gain).mean()) or 1.0, float(scaled.overlap_weight.mean())
    if not overlap:
        raise InputError("overlap is (A - e)^2 and must be positive for some rows, but all of it is 0.")
    unit = size / (2 * overlap) if name == "robinson" else 1.0
    return Loss(name, sample.gain / size, sample.overlap_weight / overlap), unit


def subsample(sample: Sample, max_rows: int, seed: int) -> Sample:
    """At most ``max_rows`` random rows, in their order."""
    if len(sample) <= max_rows:
        return sample
    return sample.take(np.sort(np.random.default_rng(seed).choice(len(sample), max_rows, replace=False)))


class Split(NamedTuple):
    """One fold's rows, as a mask, and the loss of the others, whose gains know nothing of that fold."""

    held_out: np.ndarray
    training: Loss


def cross_validation(name: str, sample: Sample, n_folds: int, seed: int) -> tuple[list[Split], Loss]:
    """The splits, and the loss of raw gains that judges their fits. One row or cluster cannot be split."""
    units = len(sample) if sample.groups is None else len(np.unique(sample.groups))
    if units < 2:
        raise InputError(
            "Cross-validation needs at least 2 rows of positive weight, in at least 2 groups, but got only "
            "1 sample or group. Give more data, or set all that is tuned: penalty, and for a kernel "
            "bandwidth and adaptive=False."
        )
    folds = sample.folds(min(n_folds, units), seed)
    splits = [
        Split(folds == fold, unit_loss(name, sample.without_fold(folds, fold), like=sample)[0])
        for fold in np.unique(folds)
    ]
    return splits, unit_loss(name, sample.raw)[0]


def merit(score: np.ndarray, loss: Loss) -> np.ndarray:
    """Each row's share of a smooth version of the criterion, mean(z * f) / sqrt(mean(overlap * f^2)).

    For f of -1 and +1 it is the criterion mean(z * d) itself. Like that, it is orthogonal and blind to the
    scale of f, but it does not jump when a row crosses the boundary, so it tells candidates apart far better.
    """
    size = np.sqrt(np.mean(loss.overlap * score**2))
    if size == 0:
        return np.zeros(len(score))
    score = score / size
    # The second term sums to zero. It carries the denominator's noise into standard errors.
    return loss.gain * score - np.mean(loss.gain * score) * (loss.overlap * score**2 - 1) / 2


def first_near_best(scores: list[np.ndarray], loss: Loss, groups: np.ndarray | None) -> int:
    """The first of the held-out scores whose merit is within half a paired standard error of the best."""
    behind, errors = shortfalls(np.array([merit(score, loss) for score in scores]), groups)
    return int(np.argmax(behind <= _NEAR * errors + 1e-9))


@dataclass
class Fold:
    """One split of the rows, with the latest fit on its training part as the start for the next."""

    held_out: np.ndarray
    train: Matrix
    test: np.ndarray
    loss: Loss
    freedom: np.ndarray | None = None
    coef: np.ndarray | None = None

    @classmethod
    def of(cls, features: np.ndarray, split: Split) -> "Fold":
        held_out, loss = split
        return cls(held_out, Matrix.of(features[~held_out]), features[held_out], loss)


def held_out_path(
    folds: list[Fold], loss: Loss, strengths: np.ndarray, *, patience: int, tolerance: float
) -> list[np.ndarray]:
    """Held-out scores under falling penalties, until ``patience`` of them running have not improved."""
    scores, merits = [], []
    for strength in strengths:
        score = np.empty(len(loss.gain))
        for fold in folds:
            fold.coef, _ = descend(
                fold.train, fold.loss, Penalty(strength, fold.freedom), fold.coef, tolerance
            )
            score[fold.held_out] = fold.test @ fold.coef
        scores.append(score)
        merits.append(merit(score, loss).mean())
        # A best at the very first penalty may be a constant score, which says nothing of what follows.
        if 0 < np.argmax(merits) < len(merits) - patience:
            break
    return scores
