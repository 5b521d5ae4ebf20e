"""Seeds, and folds that keep clusters whole and every arm in every training split."""

import math
from collections.abc import Callable
from typing import cast

import numpy as np
import pandas as pd

from odrl_torch import memory
from odrl_torch.data.cells import read_labels
from odrl_torch.data.frames import as_column, check_complete
from odrl_torch.errors import InputError, check_number

_ATTEMPTS = 100


def resolve_seed(random_state: object) -> int:
    """An integer seed. None gives a fresh one, without touching any global generator."""
    if random_state is None:
        random_state = np.random.default_rng()
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int(random_state.random() * 2**31)
    check_number("random_state", random_state, 0, 2**32 - 1, integer=True)
    return int(cast(int, random_state))


def make_folds(
    n: int, n_folds: int, *, strata: np.ndarray | None = None, groups: np.ndarray | None = None, seed: int
) -> np.ndarray:
    """Assign each row a fold from 0 to ``n_folds - 1``.

    Each stratum is spread evenly over the folds and each group stays in one. The folds do not depend on
    how strata or groups are labelled.

    Example:
        >>> np.bincount(make_folds(10, 5, strata=np.arange(10) < 5, seed=0)).tolist()
        [2, 2, 2, 2, 2]
    """
    check_number("n_folds", n_folds, 2, integer=True)
    rng = np.random.default_rng(seed)
    stratum = np.zeros(n, np.int64) if strata is None else pd.factorize(np.asarray(strata))[0]
    group = None if groups is None else pd.factorize(np.asarray(groups))[0]
    units, unit = (n, "rows") if group is None else (int(group.max(initial=-1)) + 1, "clusters")
    if units < n_folds:
        raise InputError(
            f"{n_folds} folds need at least {n_folds} {unit}, but got {units} (n_samples={n}). "
            "Use more data or fewer folds."
        )
    if group is None or units == n:
        order = rng.permutation(n)
        folds = np.empty(n, np.int64)
        folds[order[np.argsort(stratum[order], kind="stable")]] = np.arange(n) % n_folds
        return memory.spill(folds)
    divisible = _spread(stratum, group) > 1
    for _ in range(_ATTEMPTS):
        folds = _deal_groups(group, stratum, n_folds, rng)
        if (_spread(stratum, folds) > 1)[divisible].all():
            return folds
    raise InputError(
        f"No split of these clusters into {n_folds} folds left every arm in every training set. "
        "Use more folds."
    )


def out_of_fold(
    folds: np.ndarray, predict: Callable[[int, np.ndarray], np.ndarray], n_held_out: int | None = None
) -> np.ndarray:
    """Gather ``predict(fold, inside)`` for each fold, where the mask ``inside`` marks that fold's rows.

    Rows beyond the first ``n_held_out`` folds get NaN.

    Example:
        >>> y = np.array([1.0, 2, 6])
        >>> out_of_fold(np.array([0, 1, 1]), lambda _, inside: np.full(inside.sum(), y[~inside].mean()))
        array([4., 1., 1.])
    """
    gathered = np.empty(0)
    for position, fold in enumerate(np.unique(folds)[:n_held_out].tolist()):
        inside = folds == fold
        part = np.asarray(predict(fold, inside))
        if position == 0:
            gathered = np.full((len(folds), *part.shape[1:]), np.nan)
        gathered[inside] = part
    return gathered


def check_folds(
    ids: object, n: int, *, arm: np.ndarray | None = None, groups: np.ndarray | None = None
) -> np.ndarray:
    """A user's fold ids as codes 0..K-1, refusing folds that split a cluster or hold all of an arm."""
    cells = as_column("folds", ids, n)
    folds, labels = read_labels("folds", cells)
    check_complete("folds", folds < 0, cells)
    if len(labels) < 2:
        raise InputError(f"folds must name at least 2 folds, but got only {labels}.")
    if groups is not None and (split := _spread(groups, folds)[groups] > 1).any():
        raise InputError(
            f"folds must keep each cluster in one fold, but the cluster of row {split.argmax()} is in "
            "several."
        )
    if arm is not None and (confined := _spread(arm, folds)[arm] == 1).any():
        row = confined.argmax()
        raise InputError(
            f"Fold {labels[folds[row]]!r} holds every row of one arm (that of row {row}), so the other folds "
            "cannot learn about it. Spread each arm over at least 2 folds."
        )
    return folds


def _spread(codes: np.ndarray, over: np.ndarray) -> np.ndarray:
    """For each code, the number of distinct values of ``over`` among its rows."""
    width = int(over.max()) + 1
    return np.bincount(pd.unique(codes.astype(np.int64) * width + over) // width)


def _deal_groups(
    group: np.ndarray, stratum: np.ndarray, n_folds: int, rng: np.random.Generator
) -> np.ndarray:
    """Sort the groups by their rarest stratum and their size, and deal each run of ``n_folds`` at random."""
    size = np.bincount(group)
    rarity = np.argsort(np.argsort(np.bincount(stratum), kind="stable"))
    rarest = np.full(len(size), len(rarity))
    np.minimum.at(rarest, group, rarity[stratum])
    order = np.lexsort((rng.random(len(size)), -size, rarest))
    rounds = np.tile(np.arange(n_folds), (math.ceil(len(size) / n_folds), 1))
    fold = np.empty(len(size), np.int64)
    fold[order] = rng.permuted(rounds, axis=1).ravel()[: len(size)]
    return fold[group]
