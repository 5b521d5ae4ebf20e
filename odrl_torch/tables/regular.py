"""Lines with one row in each and no surprises, parsed by pandas.

pandas fills short rows, forgives stray quotation marks and drops leading zeros, all in silence. A few passes
over the bytes rule those out.
"""

import io
import re
from typing import Any

import numpy as np
import pandas as pd

_OPTIONS: dict[str, Any] = {"header": None, "keep_default_na": False, "low_memory": False}
if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):  # their default can miss the last digit
    _OPTIONS["float_precision"] = "round_trip"
_CACHED = 2**17  # bytes that are scanned at a time


def parse(
    lines: str, delimiter: str, width: int, positions: list[int], text: set[int], mark: str | None
) -> pd.DataFrame | None:
    """Numbers where a column plainly holds them, and otherwise text as it is written.

    Args:
        lines: Whole lines of a file.
        delimiter: What separates the cells.
        width: How many cells each line should have.
        positions: The columns wanted.
        text: Those of them that are text in any case.
        mark: The decimal mark, or None while it is unknown.

    Returns:
        The columns, or None unless each line is a filled row of ``width`` well-quoted cells.
    """
    data = b"".join([b"\n", lines.encode(), b"" if lines.endswith("\n") else b"\n"])
    if delimiter == " " or not delimiter.isascii() or width == 1 or b"\0" in data or b"\x1a" in data:
        return None
    array = np.frombuffer(data, np.uint8)
    if b"\r" in data and (array[np.flatnonzero(array == ord("\r")) + 1] != ord("\n")).any():
        return None
    n_lines, n_delimiters, zeros = _scan(array, ord(delimiter))
    quoted = _quoted_delimiters(array, ord(delimiter)) if b'"' in data else 0
    # With the right total, a short row implies a long one, which pandas refuses.
    if quoted is None or n_delimiters - quoted != n_lines * (width - 1):
        return None
    padded = b" " in data and (f"{delimiter} " in lines or b"\n " in data)

    def read(data: Any, **options: Any) -> pd.DataFrame:
        return pd.read_csv(io.BytesIO(data), sep=delimiter, skipinitialspace=padded, **_OPTIONS, **options)

    spoiled: Any = data
    if len(zeros):  # a letter in their place keeps a code from passing for a number
        spoiled = array.copy()
        spoiled[zeros] = ord("O")
    free = set(positions) - text
    dtypes = {j: object if j in text else "S1" for j in range(width) if j not in free}
    try:
        frame = read(spoiled, dtype=dtypes, na_values={j: ["", "NA"] for j in free}, decimal=mark or ".")
    except (ValueError, IndexError, OverflowError):
        return None
    kinds = "if" if mark or b"." not in data else "i"  # until the mark is known, 1.234 may mean 1234
    numeric = [j for j, dtype in enumerate(frame.dtypes) if j in free and dtype.kind in kinds]
    empty_row = rb'\n[ \t\r"\xc2\xa0%b]*\n' % re.escape(delimiter).encode()
    if frame.shape != (n_lines, width) or (_all_missing(frame, numeric) and re.search(empty_row, data)):
        return None
    if again := sorted(free.difference(numeric) | (text if len(zeros) else set())):
        frame[again] = read(data, usecols=again, dtype=object, na_filter=False)
    return frame[positions]


def _scan(data: np.ndarray, delimiter: int) -> tuple[int, int, np.ndarray]:
    """The numbers of lines and of delimiters, and where the leading zeros are."""
    n_lines, n_delimiters, found = -1, 0, []  # the data begin with a newline, as well as ending with one
    for start in range(0, len(data), _CACHED):
        part = data[start : start + _CACHED]
        n_lines += int(np.count_nonzero(part == ord("\n")))
        n_delimiters += int(np.count_nonzero(part == delimiter))
        part = data[start : start + _CACHED + 2]
        leading = (part[:-2] < ord(".")) | (part[:-2] == delimiter)  # after blanks, quotes and signs too
        leading &= part[1:-1] == ord("0")
        leading &= part[2:] - ord("0") < 10
        found.append(start + 1 + np.flatnonzero(leading))
    zeros = np.concatenate(found)
    inner = np.isin(data[zeros - 1], list(b"+-")) & ~np.isin(data[zeros - 2], [delimiter, *b'"\n\t '])
    return n_lines, n_delimiters, zeros[~inner]  # not those of 1e-05 or 2020-01-31


def _quoted_delimiters(data: np.ndarray, delimiter: int) -> int | None:
    """How many delimiters lie within quotes, or None if a quotation mark strays from the edge of its cell."""
    quotes = np.flatnonzero(data == ord('"'))
    outside = data[np.append(quotes[::2] - 1, quotes[1::2] + 1)]
    if len(quotes) % 2 or not np.isin(outside, [delimiter, *b'"\r\n']).all():
        return None
    lengths = quotes[1::2] - quotes[::2]
    gaps = quotes[1::2] - lengths.cumsum()  # the unquoted bytes before each quoted cell
    quoted = np.arange(lengths.sum()) + gaps.repeat(lengths)
    return int(np.count_nonzero(data[quoted] == delimiter))


def _all_missing(frame: pd.DataFrame, columns: list[int]) -> bool:
    """Whether some row has no value in any of the columns."""
    rows = np.arange(len(frame))
    for j in columns:
        rows = rows[np.isnan(frame[j].to_numpy()[rows])] if len(rows) else rows
    return len(rows) > 0
