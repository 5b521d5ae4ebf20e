"""Read labels into level codes within the graph. ONNX cannot trim or fold text, but it can match patterns."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np

from odrl_torch.data.cells import GAPS
from odrl_torch.data.columns import UNSEEN
from odrl_torch.export.graph import Value

_MISSING = -2  # a code beside the levels' and UNSEEN
_SPACE = r"[\s\pZ]"
_PADDING = r"[\s\pZ\x{200b}\x{feff}]*"
_INTEGER = re.compile(r"(0|-?[1-9]\d*)(\.0*)?")
_TRUTH = {"true": "1", "false": "0"}
_BATCH_CHARACTERS = 16_000  # near eight times as many, RE2 runs out of memory


def level_codes(text: Value, levels: Sequence[str]) -> Value:
    """Each label's level, as in Python: exactly, or else whatever its case, padding or trailing zeros."""
    exact = text.op(
        "LabelEncoder",
        domain="ai.onnx.ml",
        keys_strings=list(levels),
        values_int64s=list(range(len(levels))),
        default_int64=UNSEEN,
    )
    code = (exact >= 0).where(exact, _matched(text, _patterns(levels)))
    return code.equals(_MISSING).where(np.nan, code.as_float())


def _matched(text: Value, patterns: dict[int, str]) -> Value:
    """The code whose pattern matches, or UNSEEN.

    The patterns of a batch are numbered from 1, and one search finds each binary digit of the number.
    """
    code = text.full(UNSEEN)
    for batch in _batches(patterns):
        number = text.full(0)
        for digit in range(len(batch).bit_length()):
            choices = "|".join(patterns[key] for k, key in enumerate(batch, 1) if k >> digit & 1)
            found = text.op("RegexFullMatch", pattern=f"{_PADDING}(?:{choices}){_PADDING}")
            number = number + found.as_integer() * 2**digit
        code = (number >= 1).where(text.graph.op("Gather", [UNSEEN, *batch], number), code)
    return code


def _batches(patterns: dict[int, str]) -> list[list[int]]:
    """The codes, in batches that RE2 can search quickly. A label too long for one is only matched exactly."""
    batches: list[list[int]] = []
    size = _BATCH_CHARACTERS
    for code, pattern in patterns.items():
        if len(pattern) > _BATCH_CHARACTERS:
            continue
        if size + len(pattern) > _BATCH_CHARACTERS:
            batches.append([])
            size = 0
        batches[-1].append(code)
        size += len(pattern)
    return batches


def _patterns(levels: Sequence[str]) -> dict[int, str]:
    """Patterns of which no two match one text. Levels that differ only in form are matched as spelt."""
    keys = [_key(level) for level in levels]
    counts = Counter(keys)
    patterns = {_MISSING: f"(?i:{'|'.join(map(_literal, sorted(GAPS)))})"}
    for code, (level, key) in enumerate(zip(levels, keys, strict=True)):
        if counts[key] > 1:
            patterns[code] = _literal(level)
        elif _INTEGER.fullmatch(key):
            words = [word for word, number in _TRUTH.items() if number == key]
            patterns[code] = "(?i:" + "|".join([rf"{key}(?:\.0*)?", *words]) + ")"
        else:
            cased = level, level.lower(), key  # RE2 folds one letter to one, which leaves out İ and ß
            spellings = sorted({*cased, *(unicodedata.normalize("NFD", text) for text in cased)})
            patterns[code] = f"(?i:{'|'.join(map(_literal, spellings))})"
    return patterns


def _key(level: str) -> str:
    folded = level.casefold()
    whole = _INTEGER.fullmatch(folded)
    return whole[1] if whole else _TRUTH.get(folded, folded)


def _literal(text: str) -> str:
    """An RE2 pattern for a text, with any white space between its words."""
    return "".join(
        f"{_SPACE}+" if c == " " else c if c.isascii() and c.isalnum() else rf"\x{{{ord(c):x}}}" for c in text
    )
