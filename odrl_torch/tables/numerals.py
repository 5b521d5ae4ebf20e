"""Numbers written with a decimal point or a decimal comma, with or without separators between thousands."""

import re
from collections.abc import Collection, Iterable, Sequence
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from odrl_torch.data import cells as cell
from odrl_torch.errors import InputError, check_choice

_OTHER = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(
        rf"[+\u2212-]?[1-9]\d{{0,2}}([{other} '\u2019])(?:\d{{2,3}}\1)*\d{{3}}([{mark}]\d*)?", re.ASCII
    )
    for mark, other in _OTHER.items()
}
_SAMPLE = 200
_TRIED_CELLS = 16


class Numerals:
    """Reads one file's numbers, with the decimal mark that is given or else the one that its cells prove.

    Args:
        mark: "." or ",", or None to find it.
        delimiter: The file's delimiter. Beside semicolons, 1.234 may well mean 1234.
        earlier: The mark of the file that the model was fitted on.
    """

    def __init__(self, mark: str | None, delimiter: str | None, earlier: str | None = None) -> None:
        if mark is not None:
            check_choice("decimal", mark, _OTHER)
        self.mark, self._delimiter, self._earlier = mark, delimiter, earlier

    def settle(self, columns: Iterable[pd.Series], *, firm: bool = True) -> None:
        """Fix the mark if these columns prove it. If ``firm``, refuse them where it stays in doubt."""
        if self.mark is not None:
            return
        examples: dict[str, str] = {}  # by the mark that a cell proves, or by "?" and the sign in doubt
        for cells in columns:
            for text, proof in _evidence(cells, examples):
                if proof not in examples:
                    examples[proof] = f"{text!r} (column {cells.name!r}, row {(cells == text).idxmax()})"
        proved = [mark for mark in _OTHER if mark in examples]
        if not firm and len(proved) != 1:
            return
        usual = self._earlier or ("," if "?," in examples else ".")
        remedy = "Correct the file, or name its decimal mark with --decimal '.' or --decimal ','."
        if len(proved) == 2:
            raise InputError(
                f"The file has both {examples['.']} and {examples[',']}, which use different decimal marks. "
                f"{remedy}"
            )
        if proved:
            self.mark = proved[0]
        elif examples and usual == "." and self._delimiter != ";":
            self.mark = "."
        elif examples:
            example = examples.get("?,") or examples["?."]
            raise InputError(f"The mark in {example} could be decimal, or separate thousands. {remedy}")

    def from_text(self, cells: pd.Series, numeric: bool) -> pd.Series:
        """A text file's column as floats, if it is ``numeric`` and plainly so, and otherwise as strings."""
        text = pa.table({"cells": cells.array})[0].combine_chunks()
        values = _plain_numbers(text, self.mark) if numeric else None
        if values is None:
            coded = text.dictionary_encode()  # one string for each label, to save memory
            values = np.array(coded.dictionary.to_pylist(), object)[coded.indices.to_numpy()]
        return pd.Series(values, cells.index, values.dtype, cells.name, copy=False)

    def parse(self, value: object) -> float | None:
        """The number in a cell, NaN if it is missing, or None where it holds something else."""
        return _number(value, self.mark or ".")

    def find(self, cells: pd.Series, spellings: Sequence[str]) -> np.ndarray:
        """A mask of the cells that are one of the ``spellings``. -999 is also -999.0 and -999,0."""
        if cells.dtype.kind in "iuf":
            numbers = (self.parse(text) or cell.as_number(text) for text in spellings)
            return np.isin(cells.to_numpy(), np.array([x for x in numbers if x is not None]))
        codes, values = cell.distinct(f"Column {cells.name!r}", cells)
        if self.mark == "," or self._delimiter == ";":
            values = [re.sub(r"(?<=\d),0{1,2}$", "", v) if isinstance(v, str) else v for v in values]
        marked = np.any([cell.match_labels(values, [text]) == 0 for text in spellings], axis=0)
        return np.append(marked, False)[codes]


def _number(value: object, mark: str) -> float | None:
    if not isinstance(value, str):
        return cell.as_number(value)
    text = cell.as_text(value)
    if grouped := _GROUPED[mark].fullmatch(text):
        text = text.replace(grouped[1], "")
    if text.casefold() in cell.NUMERIC_GAPS:
        return float("nan")
    return None if _OTHER[mark] in text or text == "," else cell.as_number(text.replace(",", "."))


def _evidence(cells: pd.Series, known: Collection[str]) -> list[tuple[str, str]]:
    """What a column says of the decimal mark, beyond what is ``known``, unless most are words."""
    if cells.dtype.kind not in "OU":
        return []
    texts = [value for value in cell.distinct(f"Column {cells.name!r}", cells)[1] if isinstance(value, str)]
    news = (text for text in texts if text.count(".") > ("." in known) or text.count(",") > ("," in known))
    marked = list(islice(news, _SAMPLE))
    if not marked:
        return []
    words = sum(_number(text, ".") is None and _number(text, ",") is None for text in texts[:_SAMPLE])
    if words > min(len(texts), _SAMPLE) / 2:
        return []
    found = []
    for text in marked:
        readings = {mark: _number(text, mark) for mark in _OTHER}
        if fits := [mark for mark, number in readings.items() if not pd.isna(number)]:
            found.append((text, fits[0] if len(fits) == 1 else "?." if "." in text else "?,"))
    return found


def _plain_numbers(cells: pa.Array, mark: str | None) -> np.ndarray | None:
    """None where a cell needs a closer look: a word, a code with a leading zero, a separator of thousands."""
    _, offsets, data = cells.buffers()
    bounds = np.frombuffer(offsets, np.int32)[cells.offset :][: len(cells) + 1]
    text = np.frombuffer(data, np.uint8)
    if len(text) and _has_leading_zero(text, bounds[:-1], bounds[1:]):
        return None
    if mark != "." and ord(".") in text[bounds[0] : bounds[-1]]:  # 1.234 may mean 1234
        return None
    cells = pc.if_else(pc.is_in(cells, pa.array(["", "NA"])), None, cells)
    cells = pc.replace_substring(cells, ",", ".") if mark == "," else cells
    try:
        cells[:_TRIED_CELLS].cast(pa.float64())  # a cast that fails is slow
        return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def _has_leading_zero(text: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> bool:
    """Whether a cell begins as 007 or -05 does. A regular expression would take as long as the parsing."""
    first = text.take(starts, mode="clip")
    starts = starts + ((first == ord("-")) | (first == ord("+")))
    first, second = text.take(starts, mode="clip"), text.take(starts + 1, mode="clip")
    is_digit = (second >= ord("0")) & (second <= ord("9")) & (starts + 1 < ends)
    return bool((is_digit & (first == ord("0"))).any())
