"""Recognise a model's training rows again, without keeping them.

The sketch is a Bloom filter of the covariates alone, made so coarse that about a third of all strangers
match it. It shows that a table was trained on, and says next to nothing about any one person.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from odrl_torch.data.blocks import row_blocks
from odrl_torch.data.schema import Covariates

_MOST_ROWS = 2**15
_STANDARD_ERRORS = 4


def make_sketch(covariates: Covariates) -> dict[str, Any]:
    """A few kilobytes, however many the rows."""
    hashes = _hashes(covariates)
    stride = 1 + len(hashes) // _MOST_ROWS
    kept = _sampled(hashes, stride)
    bits = np.zeros(8 * (1 + len(kept) // 4), bool)
    bits[kept % np.uint64(len(bits))] = True
    # Good and Turing: a new row equals some training row about as often as a training row has a twin.
    twins = 1 - (np.unique(kept, return_counts=True)[1] == 1).sum() / max(len(kept), 1)
    return {"bits": np.packbits(bits), "stride": stride, "twins": float(twins), "whole": f"{hashes.sum():x}"}


def seen_share(sketch: dict[str, Any], covariates: Covariates) -> float:
    """The estimated share of these rows that were sketched, or 0 where chance could explain the matches."""
    hashes = _hashes(covariates)
    if f"{hashes.sum():x}" == sketch["whole"] and len(np.unique(hashes)) > 1:
        return 1.0
    bits, kept = np.unpackbits(sketch["bits"]), np.unique(_sampled(hashes, sketch["stride"]))
    chance = sketch["twins"] + (1 - sketch["twins"]) * bits.mean()
    if not len(kept) or chance >= 1:
        return 0.0
    excess = bits[kept % np.uint64(len(bits))].mean() - chance
    error = np.sqrt(chance * (1 - chance) * (1 / len(kept) + 4 * sketch["twins"] / len(bits)))
    return float(excess / (1 - chance)) if excess > _STANDARD_ERRORS * error else 0.0


def _sampled(hashes: np.ndarray, stride: int) -> np.ndarray:
    return hashes[(hashes >> np.uint64(40)) % np.uint64(stride) == 0]


def _hashes(covariates: Covariates) -> np.ndarray:
    """One hash a row, in single precision so that a trip through a text file does not change it."""
    odd = _mix(np.arange(1, covariates.values.shape[1] + 1, dtype=np.uint64)) | np.uint64(1)
    return _mix(np.concatenate([block.view(np.uint32) @ odd for block in _blocks(covariates.values)]))


def _blocks(values: np.ndarray) -> Iterator[np.ndarray]:
    for rows in row_blocks(*values.shape):
        with np.errstate(over="ignore"):
            block = np.array(values[rows], np.float32, order="C") + np.float32(0)  # no -0
        block[np.isnan(block)] = np.inf
        yield block


def _mix(x: np.ndarray) -> np.ndarray:
    for _ in range(3):
        x = (x ^ (x >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return x ^ (x >> np.uint64(29))
