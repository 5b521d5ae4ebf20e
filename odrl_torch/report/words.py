"""Labels, shares and lists as they stand in a sentence."""

from collections.abc import Iterable
from typing import Any

from odrl_torch.data.coding import Coding


def arm_name(coding: Coding, label: Any) -> str:
    """An arm in a sentence. A bare number would read as a quantity."""
    return label if isinstance(label, str) else f"{coding.treatment_name} = {label}"


def percent(share: float) -> str:
    """A share as text, never rounded to none or all."""
    if 1e-12 < share < 0.001 or 1e-12 < 1 - share < 0.001:
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    return f"{share:.1%}".replace(".0%", "%")


def listed(items: Iterable[str], word: str = "and") -> str:
    """Items as an English list."""
    items = list(items)
    return f"{', '.join(items[:-1])} {word} {items[-1]}" if len(items) > 1 else "".join(items)


def printable(text: str) -> str:
    """Text without control characters, so that a label cannot break a table or steer a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)
