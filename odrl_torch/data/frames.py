"""The caller's arrays, tensors and frames as numpy or pandas objects, and checks on single columns."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.data import cells as cell
from odrl_torch.data.cells import as_text, listed
from odrl_torch.errors import InputError, suggestion
from odrl_torch.memory import MAX_ARMS, check_memory


def as_native(name: str, data: Any) -> np.ndarray | pd.Series | pd.DataFrame:
    """``data`` as a numpy array or a pandas object, sharing its memory where it can."""
    if isinstance(data, pd.Series | pd.DataFrame):
        return data
    if isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(data)
    if hasattr(data, "toarray") or "sparse" in str(getattr(data, "layout", "")):  # scipy's, or torch's
        check_memory(f"{name} as a dense table", 8 * math.prod(data.shape), "Use fewer rows or columns.")
        data = data.toarray() if hasattr(data, "toarray") else data.to_dense()
    if hasattr(data, "detach"):
        tensor = data.detach().cpu()
        is_half = tensor.is_floating_point() and tensor.element_size() < 4
        return (tensor.float() if is_half else tensor).numpy()
    if type(data).__module__.startswith("polars") and hasattr(data, "collect"):  # a lazy frame
        data = data.collect()
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, np.ma.MaskedArray):
        values = data.data.astype(float if data.dtype.kind in "biuf" else object)
        return np.where(np.ma.getmaskarray(data), np.nan, values)
    try:
        records = isinstance(data, list | tuple) and len(data) > 0 and isinstance(data[0], Mapping)
        if records or isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
            return pd.DataFrame(data)
        array = np.asarray(data)
    except ValueError as error:
        one_row = isinstance(data, Mapping) and all(map(pd.api.types.is_scalar, data.values()))
        reason = "it is a single record. Put it in a list." if one_row else error
        raise InputError(f"{name} must be a rectangular table or a column, but is not: {reason}") from error
    # Left alone, numpy would turn the numbers and missing values of a mixed list into text.
    return np.asarray(data, dtype=object) if array.dtype.kind in "US" else array


def as_column(name: str, data: object, n: int | None = None) -> pd.Series:
    """``data`` as one column, of ``n`` rows if that is given."""
    native = as_native(name, data)
    if native.ndim == 2 and native.shape[1] == 1:
        native = native.iloc[:, 0] if isinstance(native, pd.DataFrame) else native[:, 0]
    if native.ndim != 1 or (n is not None and len(native) != n):
        rows = "each row" if n is None else f"each of the {n:,} rows"
        got = f"shape {native.shape}" if native.ndim else repr(data)
        raise InputError(f"{name} must have one value for {rows}, but got {got}.")
    if isinstance(native, pd.Series):
        return native
    return pd.Series(native.astype(np.float32) if native.dtype == np.float16 else native, copy=False)


def titled(name: str, cells: pd.Series) -> str:
    """An argument's name for a message, with its column's name if it has one."""
    return name if cells.name in (None, "", name) else f"{name} (column {cells.name!r})"


def find_columns(wanted: Sequence[str], present: Sequence[object], where: str) -> list[int]:
    """The position of each wanted column. Padding and letter case are ignored if that leaves one match."""
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for i, name in enumerate(map(as_text, present)):
        exact.setdefault(name, []).append(i)
        loose.setdefault(name.casefold(), []).append(i)
    names = [as_text(name) for name in wanted]
    # A column that is wanted under its exact name cannot also stand in for another.
    claimed = {i for name in names for i in exact.get(name, [])}
    found = [
        exact.get(name) or [i for i in loose.get(name.casefold(), []) if i not in claimed] for name in names
    ]
    missing = [name for name, places in zip(names, found, strict=True) if not places]
    if missing:
        spare = [name for i, name in enumerate(present) if i not in claimed]
        hint = suggestion(missing[0], spare) or f" Its columns are {listed(present, 12)}."
        raise InputError(f"{where} has no column{'s' * (len(missing) > 1)} {listed(missing)}.{hint}")
    for name, places in zip(names, found, strict=True):
        if len(places) > 1:
            raise InputError(
                f"{where} has {len(places)} columns named {name!r}. Rename or remove all but one."
            )
    return [places[0] for places in found]


def check_aligned(**named: object) -> None:
    """Refuse inputs whose lengths or pandas indexes differ. None and single values are passed over."""
    inputs: dict[str, object] = {}
    for name, value in named.items():
        if isinstance(value, Mapping):
            inputs |= {f"{name}[{key!r}]": item for key, item in value.items()}
        else:
            inputs[name] = value
    lengths = {name: n for name, value in inputs.items() if (n := _length(value)) is not None}
    if len(set(lengths.values())) > 1:
        counts = ", ".join(f"{name} has {n:,}" for name, n in lengths.items())
        by_arm = any(lengths.get(name, MAX_ARMS + 1) <= MAX_ARMS for name in ("propensity", "cost"))
        hint = " To give one value for each arm, use a dict by label." * by_arm
        raise InputError(f"The inputs must have the same number of rows, but {counts}.{hint}")
    indexed = [(name, v.index) for name, v in inputs.items() if isinstance(v, pd.Series | pd.DataFrame)]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise InputError(
                f"{indexed[0][0]} and {name} have different pandas indexes, so their rows may not match. "
                "Align them with .loc, or pass .to_numpy() to match rows by position."
            )


def as_numbers(name: str, values: object, n: int, columns: bool = False) -> np.ndarray:
    """Finite float64 of shape (n,), or also (n, k) if ``columns``. The result is never the caller's array."""
    native = as_native(name, values)
    if columns and native.ndim == 2 and native.shape[1] > 1:
        return np.column_stack([as_numbers(name, column, n) for _, column in pd.DataFrame(native).items()])
    cells = as_column(name, native if native.ndim else values, n)
    title = titled(name, cells)
    numbers, words = cell.read_numbers(title, cells)
    cell.refuse_words(title, cells, words)
    check_complete(title, ~np.isfinite(numbers), cells, "missing (NaN) or infinite")
    return numbers.copy()


def check_complete(title: str, bad: np.ndarray, cells: pd.Series, fault: str = "missing") -> None:
    """Refuse a column that has missing values."""
    if bad.any():
        raise InputError(f"{title} is {fault} in {cell.located(bad, cells)}. Fill in or remove those rows.")


def as_weights(values: object, n: int) -> np.ndarray | None:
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


def as_groups(values: object, n: int) -> np.ndarray | None:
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
    return codes.astype(np.int64, copy=False)


def _length(value: object) -> int | None:
    if hasattr(value, "shape"):
        return value.shape[0] if len(value.shape) else None
    return len(value) if hasattr(value, "__len__") and not isinstance(value, str) else None
