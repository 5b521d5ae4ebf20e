"""Labels, shares and lists as they stand in a sentence, and their layout for a terminal and for JSON."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.data.coding import Coding
from odrl_torch.stats.estimate import Estimate, rounded

WIDTH = 100


def arm_name(coding: Coding, label: Any) -> str:
    """An arm in a sentence. A bare number would read as a quantity."""
    return label if isinstance(label, str) else f"{coding.treatment_name} = {label}"


def arm_names(coding: Coding) -> list[str]:
    """Every arm's name, control first."""
    return [arm_name(coding, label) for label in coding.labels]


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
        return "too few people"
    interval = "no interval" if np.isinf(high) else f"{rounded(low, std_error)} to {rounded(high, std_error)}"
    return f"{rounded(value, std_error)} ({interval})" + " optimistic" * optimistic


def estimate_text(estimate: Estimate, precision: float = np.inf) -> str:
    """The same for an estimate. A common ``precision`` rounds a table alike, unless digits would go."""
    std_error = (
        estimate.std_error if precision == np.inf else min(precision, 10 * estimate.std_error or np.inf)
    )
    return cell_text(estimate.value, *estimate.ci, std_error, estimate.optimistic)


def record_text(record: Mapping[Any, Any], column: str) -> str:
    """The same for a row of a data frame, whose estimate is in ``column``."""
    optimistic = record.get("optimistic", False)
    return cell_text(record[column], record["low"], record["high"], record["std_error"], optimistic)


def paragraph(text: str, indent: str = "") -> str:
    """Text wrapped for a terminal."""
    return textwrap.TextWrapper(WIDTH, indent, indent, break_on_hyphens=False).fill(printable(text))


def aligned(cells: Sequence[Sequence[str]], longest_name: int = WIDTH) -> str:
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
