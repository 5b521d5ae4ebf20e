"""What a cell means: a missing value, a number or a label. Files and data frames share these readings."""

import datetime
import numbers
import re
import string
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from odrl_torch.errors import DataWarning, InputError, warn
from odrl_torch.memory import MAX_LEVELS

Label = str | int | float  # of an arm, an outcome or a level, as JSON can hold it

GAPS = frozenset({"", ".", "na", "n/a", "n.a.", "nan", "nat", "null", "<na>", "#n/a", "#null!", "\\n"})
# These mean missing among numbers only: among labels, "None" may be an arm and "-" a test result.
NUMERIC_GAPS = GAPS | {"none", "missing", "?", "-", "--", "\u2013", "\u2014"}
NUMERIC_GAPS |= {f".{letter}" for letter in string.ascii_lowercase}  # Stata's

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.ASCII)
# Such as 12%, $5 and 70 kg.
_WITH_UNIT = re.compile(r"[-+(<>]?[$£€¥]? ?-?\d[\d.,' ]*(%|[$£€¥]|[a-z/]{1,6})?[)-]?", re.IGNORECASE)
MANY_NUMBERS = 20  # more distinct numbers than a set of labels is likely to hold
# These two search a column's texts, each between two NULs.
_LEADING_ZERO = re.compile(r"\0\s*([+-]?0[0-9][0-9.,]*)\s*\0")
_QUANTITY = re.compile(r"\0\s*([+-]0[0-9]+|[+-]?[0-9]*[.,][0-9]+)\s*\0")
_INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\ufeff"))
_TRUTH = {"true": 1.0, "false": 0.0}
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d|\d{{4}})|\d\d?[- ]?{_MONTH}[- ]?\d{{2,4}}"
    rf"|{_MONTH} \d\d?,? \d{{4}})([t :]\d\d?:\d\d.*)?"
)
_ACCENTS = re.compile("[\u0300-\u036f]")
_DASHES = dict.fromkeys(map(ord, "\u2010\u2013\u2014\u2212"), "-")
_MARKED_NUMBER = re.compile(r"(?:(?<!\S)[-.])?\d+(?:\.\d+)*")


def as_text(value: object) -> str:
    """A cell as text without padding. 1, 1.0 and "1" all give "1"."""
    if type(value) is str and value.isascii() and "\0" not in value:
        return " ".join(value.split())
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return " ".join(unicodedata.normalize("NFC", str(value)).translate(_INVISIBLE).split())


def as_number(value: object) -> float | None:
    """The number in a cell, NaN if it is missing, or None where it holds something else."""
    if isinstance(value, numbers.Real | Decimal | np.bool_):
        return float(value)
    text = as_text(value).casefold().replace("\u2212", "-")
    if text in NUMERIC_GAPS:
        return float("nan")
    return float(text) if _NUMBER.fullmatch(text) else _TRUTH.get(text)


def spells_missing(value: object) -> bool:
    """Whether a label stands for a missing value, as "NA" and "" do."""
    return as_text(value).casefold() in GAPS


def is_blank(cells: pd.Series) -> np.ndarray:
    """Which cells of a column of labels are missing."""
    if cells.dtype.kind in "biuf":
        return cells.isna().to_numpy()
    codes, values = distinct(f"Column {cells.name!r}", cells)
    return np.array([*map(spells_missing, values), True])[codes]


def is_date(value: object) -> bool:
    """Whether a cell is a date, a time or a duration, or is text that spells a date."""
    kinds = datetime.date | datetime.time | datetime.timedelta | np.datetime64 | pd.Period
    return isinstance(value, kinds) or bool(_DATE.fullmatch(as_text(value).casefold()))


def listed(values: Iterable[object], most: int = 8) -> str:
    """The first few values, quoted, for a message."""
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    shown = ", ".join(repr(value[:60] if isinstance(value, str) else value) for value in values[:most])
    return shown + (f" and {len(values) - most:,} more" if len(values) > most else "")


def located(mask: np.ndarray, cells: object = None) -> str:
    """How many rows a mask marks and which is first, by the index of ``cells`` if it has one."""
    first = int(np.argmax(mask))
    row = cells.index[first] if isinstance(cells, pd.Series | pd.DataFrame) else first
    count = int(mask.sum())
    return f"1 row (row {row})" if count == 1 else f"{count:,} rows (the first is row {row})"


def distinct(name: str, cells: pd.Series) -> tuple[np.ndarray, list[Hashable]]:
    """Each cell's index among the distinct values (-1 for a null), and those values."""
    try:
        codes, values = pd.factorize(cells)
    except (TypeError, NotImplementedError) as error:
        raise InputError(
            f"{name} must hold one number or label in each cell, but holds nested values, such as lists."
        ) from error
    return codes, values.tolist()


def read_numbers(
    name: str, cells: pd.Series, parse: Callable[[object], float | None] = as_number
) -> tuple[np.ndarray, np.ndarray]:
    """The cells as float64 with NaN where missing, and a mask of the cells that hold something else."""
    if cells.dtype.kind == "c":
        raise InputError(f"Complex data not supported: {name} must hold real numbers.")
    if cells.dtype.kind in "biuf":
        return cells.to_numpy(np.float64, na_value=np.nan), np.zeros(len(cells), bool)
    codes, values = distinct(name, cells)
    found = [*map(parse, values), np.nan]
    return np.array(found, np.float64)[codes], np.array([number is None for number in found])[codes]


def refuse_words(name: str, cells: pd.Series, words: np.ndarray, *, may_be_labels: bool = False) -> None:
    """Refuse a column of numbers if ``words`` marks any of its cells."""
    if words.any():
        or_labels = " If it holds labels, make it categorical." if may_be_labels else ""
        raise InputError(
            f"{name} should hold numbers, but has text such as {listed(cells[words].unique()[:3])} in "
            f"{located(words, cells)}. Correct those cells, or mark them as missing.{or_labels}",
            remedies=("missing", "categorical") if may_be_labels else ("missing",),
        )


def read_quantity(
    name: str, cells: pd.Series, parse: Callable[[object], float | None] = as_number
) -> np.ndarray | None:
    """The numbers in a column of text, or None if it holds labels. Numbers with stray words are refused."""
    numbers, words = read_numbers(name, cells, parse)
    if not words.any():
        warn_if_codes(name, cells)
        return None if np.isnan(numbers).all() else numbers
    present = numbers[~np.isnan(numbers)]
    texts = [as_text(value) for value in cells[words].unique()[:200]]
    with_units = sum(bool(_WITH_UNIT.fullmatch(text)) and not is_date(text) for text in texts)
    distinct_numbers = len(pd.unique(present)) + with_units * (with_units > len(texts) / 2)
    if len(present) >= words.sum() or distinct_numbers > MANY_NUMBERS:
        refuse_words(name, cells, words, may_be_labels=True)
    return None


def leading_zero(cells: pd.Series) -> str | None:
    """The first cell that is written with a leading zero, such as "007" or "08.5", if there is one."""
    found = cells.dtype.kind in "OSU" and _LEADING_ZERO.search(_joined(cells))
    return found[1] if found else None


def are_codes(cells: pd.Series) -> bool:
    """Whether the cells are codes: some digits have a leading zero, and nothing is plainly a quantity.

    Example:
        >>> are_codes(pd.Series(["00731", "48210"])), are_codes(pd.Series(["07", "12.5"]))
        (True, False)
    """
    return leading_zero(cells) is not None and not _QUANTITY.search(_joined(cells))


def warn_if_codes(name: str, cells: pd.Series) -> None:
    """Warn where a column that is read as a quantity has leading zeros."""
    if example := leading_zero(cells):
        warn(
            f"{name} is read as a quantity, but has leading zeros, as in {example!r}. If it holds codes, "
            "make it categorical when fitting.",
            DataWarning,
            remedies=("categorical",),
            topic=f"leading zeros in {name}",
            saved=f"{name} was read as a quantity, but has leading zeros, so it may hold codes.",
        )


def _joined(cells: pd.Series) -> str:
    values = distinct(f"Column {cells.name!r}", cells)[1]
    texts = (as_text(value) if isinstance(value, bytes) else value for value in values)
    return "\0".join(["", *(text for text in texts if isinstance(text, str)), ""])


def read_labels(name: str, cells: pd.Series) -> tuple[np.ndarray, list[Label]]:
    """Each cell's index among the sorted labels (-1 where missing), and those labels.

    Spellings that differ only in letter case become the commonest of them, unless the column is
    categorical, whose levels are taken to be deliberate.
    """
    codes, spellings = distinct(name, cells)
    values = [_plain(value) for value in spellings]
    counts = np.bincount(codes + 1, minlength=len(values) + 1)[1:]
    deliberate = isinstance(cells.dtype, pd.CategoricalDtype)
    keys = [as_text(value) if deliberate else as_text(value).casefold() for value in values]
    chosen: dict[str, Label] = {}
    for i in sorted(range(len(values)), key=lambda i: (-counts[i], str(values[i]))):
        if keys[i].casefold() not in GAPS:
            chosen.setdefault(keys[i], values[i])
    merged = {
        str(v) for v, key in zip(values, keys, strict=True) if as_text(chosen.get(key, v)) != as_text(v)
    }
    if merged:
        warn(
            f"{name} has labels that differ from others only in letter case ({listed(sorted(merged))}), and "
            "they were read as the same. To keep them apart, make the column categorical.",
            DataWarning,
            remedies=("categorical",),
            topic=f"letter case in {name}",
        )
    _warn_of_lookalikes(name, [label for label in chosen.values() if isinstance(label, str)])
    order = sorted(chosen, key=lambda key: label_order(chosen[key]))
    position = {key: i for i, key in enumerate(order)}
    return np.array([*(position.get(key, -1) for key in keys), -1])[codes], [chosen[key] for key in order]


def _warn_of_lookalikes(name: str, labels: list[str]) -> None:
    """They are not merged, since a mark can be the whole difference, as between C and C#."""
    if len(labels) <= MAX_LEVELS and (pairs := lookalikes(labels)):
        shown = "; ".join(f"{earlier!r} and {label!r}" for earlier, label in pairs[:4])
        warn(
            f"{name} has labels that differ only in punctuation, spacing, accents or character width "
            f"({shown}), and they were read as different. If they mean the same, spell them alike.",
            DataWarning,
            topic=f"lookalike labels in {name}",
        )


def label_order(label: object) -> tuple[bool, Decimal | str, str]:
    """Sort key for labels: numbers by size, then words whatever their case."""
    key = _loose(label)
    return isinstance(key, str), key, str(label)


def match_labels(values: Iterable[object], known: Sequence[object]) -> np.ndarray:
    """Each value's index in ``known``, or -1. Case and number format are ignored if that leaves one match.

    Example:
        >>> match_labels([" sms", "NONE", 1.0, "post"], ["none", "sms", "1"]).tolist()
        [1, 0, 2, -1]
    """
    exact = {as_text(label): i for i, label in enumerate(known)}
    loose: dict[Decimal | str, int] = {}
    for i, key in enumerate(map(_loose, known)):
        loose[key] = -1 if key in loose else i
    return np.array([exact.get(as_text(value), loose.get(_loose(value), -1)) for value in values], np.int64)


def _loose(label: object) -> Decimal | str:
    # Decimal, because long codes that differ in the last digit are equal as floats.
    text = as_text(label).casefold()
    if text in _TRUTH:
        return Decimal(_TRUTH[text])
    return Decimal(text) if len(text.partition("e")[2]) < 5 and _NUMBER.fullmatch(text) else text


def _plain(value: object) -> Label:
    """A label as a value that JSON can hold."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, int | float) else as_text(value)


def lookalikes(labels: Sequence[str]) -> list[tuple[str, str]]:
    """Each label that differs from an earlier one only in punctuation or the like, after that earlier one."""
    signed = any("+" in label for label in labels)  # beside the grade A+, A- is no misspelling of A
    first: dict[str, str] = {}
    pairs = []
    for label in labels:
        bare = _bare(label, signed)
        if bare and (earlier := first.setdefault(bare, label)).casefold() != label.casefold():
            pairs.append((earlier, label))
    return pairs


def _bare(label: str, signed: bool) -> str:
    """A label without what is easily mistyped. Its numbers stay, so -1.5, 1-5 and 15 all differ."""
    text = _ACCENTS.sub("", unicodedata.normalize("NFKD", label).casefold()).translate(_DASHES)
    sign = "-" * (signed and text.endswith("-"))
    numbers = _MARKED_NUMBER.findall(text)
    letters = (char for char in text if not unicodedata.category(char).startswith(("P", "Z", "Sk", "Cf")))
    return " ".join(["".join(letters) + sign, *numbers])
