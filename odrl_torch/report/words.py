"""Labels, shares and lists as they stand in a sentence, and their layout for a terminal and for JSON."""

import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.data.coding import Coding
from odrl_torch.stats.estimate import Estimate, rounded

WIDTH = 100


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


def cell_text(value: float, low: float, high: float, std_error: float, optimistic: bool) -> str:
    """An estimate and its interval for a table, rounded to suit ``std_error``."""
    if np.isnan(value):
        return "too few rows"
    interval = "no interval" if np.isinf(high) else f"{rounded(low, std_error)} to {rounded(high, std_error)}"
    return f"{rounded(value, std_error)} ({interval})" + " optimistic" * optimistic


def paragraph(text: str, indent: str = "") -> str:
    """Text wrapped for a terminal."""
    return textwrap.TextWrapper(WIDTH, indent, indent, break_on_hyphens=False).fill(printable(text))


def aligned(cells: list[list[str]], longest_name: int = WIDTH) -> str:
    """A table for a terminal. A longer name in its first column gets a line of its own."""
    table = []
    for name, *others in ([printable(cell) for cell in row] for row in cells):
        table += [[name], ["", *others]] if len(name) > longest_name else [[name, *others]]
    widths = [max(map(len, column)) for column in zip(*(row for row in table if row[1:]), strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def as_json(value: Any) -> Any:
    """Estimates, tables and numbers as strict JSON values, with None for any that is not finite."""
    if isinstance(value, Estimate):
        return as_json(value.to_dict())
    if isinstance(value, pd.DataFrame):
        return as_json(value.to_dict("records"))
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value
