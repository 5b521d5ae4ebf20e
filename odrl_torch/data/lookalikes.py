"""Labels that differ only in punctuation, spacing, accents or character width."""

import re
import unicodedata
from collections.abc import Sequence

_ACCENTS = re.compile("[\u0300-\u036f]")
_DASHES = dict.fromkeys(map(ord, "\u2010\u2013\u2014\u2212"), "-")
_MARKED_NUMBER = re.compile(r"(?:(?<!\S)[-.])?\d+(?:\.\d+)*")


def lookalikes(labels: Sequence[str]) -> list[tuple[str, str]]:
    """Each label that differs from an earlier one only in punctuation or the like, after that earlier one."""
    signed = any("+" in label for label in labels)  # beside the grade A+, A- is no slip for A
    first: dict[str, str] = {}
    pairs = []
    for label in labels:
        bare = _bare(label, signed)
        if bare and (twin := first.setdefault(bare, label)).casefold() != label.casefold():
            pairs.append((twin, label))
    return pairs


def _bare(label: str, signed: bool) -> str:
    """A label without what is easily mistyped. Its numbers stay, so -1.5, 1-5 and 15 all differ."""
    text = _ACCENTS.sub("", unicodedata.normalize("NFKD", label).casefold()).translate(_DASHES)
    sign = "-" * (signed and text.endswith("-"))
    numbers = _MARKED_NUMBER.findall(text)
    letters = (char for char in text if not unicodedata.category(char).startswith(("P", "Z", "Sk", "Cf")))
    return " ".join(["".join(letters) + sign, *numbers])
