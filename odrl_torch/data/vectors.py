"""Checks on the inputs that have one value a row: outcomes, weights and clusters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch import memory
from odrl_torch.data import cells as cell
from odrl_torch.data.frames import as_column, as_native, titled
from odrl_torch.errors import InputError
from odrl_torch.memory import MAX_ARMS


def check_aligned(**named: Any) -> None:
    """Refuse inputs whose lengths or pandas indexes differ. None and single values are passed over."""
    inputs: dict[str, Any] = {}
    for name, value in named.items():
        inputs |= (
            {f"{name}[{k!r}]": v for k, v in value.items()} if isinstance(value, Mapping) else {name: value}
        )
    lengths = {name: n for name, value in inputs.items() if (n := _length(value)) is not None}
    if len(set(lengths.values())) > 1:
        counts = ", ".join(f"{name} has {n:,}" for name, n in lengths.items())
        by_arm = any(lengths.get(name, MAX_ARMS + 1) <= MAX_ARMS for name in ("propensity", "cost"))
        hint = " Give a value for each arm as a dict by label." * by_arm
        raise InputError(f"The inputs must have the same number of rows, but {counts}.{hint}")
    indexed = [(name, v.index) for name, v in inputs.items() if isinstance(v, pd.Series | pd.DataFrame)]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise InputError(
                f"{indexed[0][0]} and {name} have different pandas indexes, so their rows may not match. "
                "Align them with .loc, or pass .to_numpy() to match rows by position."
            )


def as_numbers(name: str, values: Any, n: int, columns: bool = False) -> np.ndarray:
    """Finite float64 of shape (n,), or also (n, k) if ``columns``. The result is never the caller's array."""
    native = as_native(name, values)
    if columns and native.ndim == 2 and native.shape[1] > 1:
        return np.column_stack([as_numbers(name, column, n) for _, column in pd.DataFrame(native).items()])
    cells = as_column(name, native if native.ndim else values, n)
    title = titled(name, cells)
    numbers, words = cell.read_numbers(title, cells)
    cell.refuse_words(title, cells, words)
    check_complete(title, ~np.isfinite(numbers), cells, "missing (NaN) or infinite")
    return memory.spill(numbers.copy())


def check_complete(title: str, bad: np.ndarray, cells: pd.Series, fault: str = "missing") -> None:
    """Refuse a column that has missing values."""
    if bad.any():
        raise InputError(f"{title} is {fault} in {cell.located(bad, cells)}. Fill in or remove those rows.")


def as_weights(values: Any, n: int) -> np.ndarray | None:
    """Sample weights scaled to mean 1, or None for None."""
    if values is None:
        return None
    weight = as_numbers("sample_weight", values, n)
    if (weight < 0).any():
        raise InputError(f"sample_weight cannot be negative, but is in {cell.located(weight < 0, values)}.")
    if not weight.any():
        raise InputError("sample_weight is zero in every row. At least one weight must be positive.")
    weight /= weight.max()
    weight /= weight.mean()
    return weight


def as_groups(values: Any, n: int) -> np.ndarray | None:
    """Cluster labels as codes 0..G-1 in order of first appearance, or None for None."""
    if values is None:
        return None
    cells = as_column("groups", values, n)
    title = titled("groups", cells)
    codes, labels = cell.distinct(title, cells)
    if cells.dtype.kind not in "biuf":
        # Letter case is kept, since generated IDs often differ in nothing else.
        texts = [None if cell.spells_missing(label) else cell.as_text(label) for label in labels]
        codes = pd.factorize(np.array([*texts, None], object))[0][codes]
    check_complete(title, codes < 0, cells)
    return memory.spill(codes.astype(np.int64, copy=False))


def _length(value: Any) -> int | None:
    if hasattr(value, "shape"):
        return value.shape[0] if len(value.shape) else None
    return len(value) if hasattr(value, "__len__") and not isinstance(value, str) else None
