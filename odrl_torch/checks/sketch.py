"""Recognise a model's training rows again, without keeping them.

The sketch is a Bloom filter of the covariates alone, made so coarse that about two in five other rows
match it. It shows that a table was trained on, and says next to nothing about any one person.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.data.features import Features, Repeats
from odrl_torch.data.schema import Covariates
from odrl_torch.data.tensors import ModuleInputs
from odrl_torch.memory import row_blocks

_MOST_ROWS = 2**15
_STANDARD_ERRORS = 4
_BLIND_SHARE = 0.5  # a check that could miss this share of training rows is no check
_FEWEST_PEOPLE, _MOST_VISITS = 50, 20
# Saved sketches depend on these three.
_GOLDEN_RATIO, _SAMPLING_SHIFT, _MIXING_ROUNDS = np.uint64(0x9E3779B97F4A7C15), np.uint64(40), 3

Sketch = dict[str, Any]  # JSON values and arrays


def make_sketch(
    covariates: Features, groups: np.ndarray | None = None, repeats: Repeats | None = None
) -> Sketch | None:
    """A few kilobytes, however many the rows; or None for inputs that cannot be recognised.

    Where ``repeats`` names the covariates that tell people apart, it is the people that are sketched.
    """
    columns = list(repeats.columns) if repeats and repeats.columns else None
    if (hashes := _hashes(covariates, columns)) is None:
        return None
    stride = 1 + len(hashes) // _MOST_ROWS
    sampled = _is_sampled(hashes, stride)
    kept = hashes[sampled]
    if groups is not None and _are_people(groups, repeats):
        # A match within one person says nothing of how often strangers match.
        kept = kept[~pd.DataFrame({"row": kept, "cluster": groups[sampled]}).duplicated().to_numpy()]
    bits = np.zeros(8 * (1 + len(kept) // 4), bool)
    bits[kept % np.uint64(len(bits))] = True
    # Good and Turing: a new row equals some training row about as often as a training row has a duplicate.
    duplicated = 1 - (np.unique(kept, return_counts=True)[1] == 1).sum() / max(len(kept), 1)
    return {
        "bits": np.packbits(bits),
        "stride": stride,
        "twins": float(duplicated),
        "whole": _digest(hashes),
        "columns": columns,
        "inexact": repeats is not None and not repeats.grouped,
    }


def seen_share(sketch: Sketch | None, covariates: Features) -> float:
    """The estimated share of these rows that were sketched.

    It is 0 where chance could explain the matches, and NaN where the sketch cannot tell either way.
    """
    if sketch is None or (hashes := _hashes(covariates, sketch.get("columns"))) is None:
        return np.nan
    if _digest(hashes) == sketch["whole"] and np.ptp(hashes) > 0:
        return 1.0
    bits, kept = np.unpackbits(sketch["bits"]), pd.unique(hashes[_is_sampled(hashes, sketch["stride"])])
    chance = sketch["twins"] + (1 - sketch["twins"]) * bits.mean()
    if not len(kept) or chance >= 1:
        return np.nan
    share = (bits[kept % np.uint64(len(bits))].mean() - chance) / (1 - chance)
    error = np.sqrt(chance / (1 - chance) * (1 / len(kept) + 4 * sketch["twins"] / len(bits)))
    if share > _STANDARD_ERRORS * error:
        return float(share)
    blind = _STANDARD_ERRORS * error > _BLIND_SHARE or sketch["twins"] > _BLIND_SHARE or sketch.get("inexact")
    return np.nan if blind else 0.0


def hash_rows(table: Covariates, columns: Sequence[int] | None = None) -> np.ndarray:
    """One hash a row, in single precision so that a trip through a text file does not change it."""
    chosen = slice(None) if columns is None else list(columns)
    width = table.values[:0, chosen].shape[1]
    odd_multipliers = _mix(np.arange(1, width + 1, dtype=np.uint64)) | np.uint64(1)
    hashes = np.empty(len(table), np.uint64)
    for rows in row_blocks(*table.values.shape):
        with np.errstate(over="ignore"):
            block = np.array(table.values[rows, chosen], np.float32, order="C") + np.float32(0)  # no -0
        block[np.isnan(block)] = np.inf
        hashes[rows] = _mix(block.view(np.uint32) @ odd_multipliers)
    return hashes


def _are_people(groups: np.ndarray, repeats: Repeats | None) -> bool:
    """Whether the clusters are people whom the covariates may tell apart, rather than sites."""
    if repeats is not None:
        return repeats.columns is not None
    return bool(groups.max() + 1 >= max(_FEWEST_PEOPLE, len(groups) / _MOST_VISITS))


def _hashes(covariates: Features, columns: Sequence[int] | None) -> np.ndarray | None:
    if covariates.table is not None:
        return hash_rows(covariates.table, columns)
    return covariates.row_hashes() if isinstance(covariates, ModuleInputs) else None


def _digest(hashes: np.ndarray) -> str:
    """The same for the same rows in any order."""
    return f"{hashes.sum():x}"


def _is_sampled(hashes: np.ndarray, stride: int) -> np.ndarray:
    """About one row in ``stride``, chosen by its hash so that every table chooses the same rows."""
    return (hashes >> _SAMPLING_SHIFT) % np.uint64(stride) == 0


def _mix(x: np.ndarray) -> np.ndarray:
    """Spread each bit's influence over all 64, by shifting and multiplying."""
    for _ in range(_MIXING_ROUNDS):
        x = (x ^ (x >> np.uint64(31))) * _GOLDEN_RATIO
    return x ^ (x >> np.uint64(29))
