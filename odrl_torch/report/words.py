"""Labels, shares, lists and estimates as they stand in a sentence or a table."""

import textwrap
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.data.coding import Coding
from odrl_torch.stats.estimate import Estimate, rounded

WIDTH = 100


def arm_name(coding: Coding, label: Hashable) -> str:
    """An arm in a sentence. A bare number would read as a quantity."""
    return label if isinstance(label, str) else f"{coding.treatment_name} = {label}"


def arm_names(coding: Coding) -> list[str]:
    """Every arm's name, control first."""
    return [arm_name(coding, label) for label in coding.labels]


def direction(coding: Coding) -> str:
    """Which way the outcome runs."""
    return "higher is better" if coding.higher_is_better else "lower is better"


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


def paragraph(text: str, indent: str = "") -> str:
    """Text wrapped for a terminal."""
    return textwrap.TextWrapper(WIDTH, indent, indent, break_on_hyphens=False).fill(printable(text))


def records(table: pd.DataFrame | None) -> list[dict[Hashable, Any]]:
    """The rows of a table, if there is one."""
    return [] if table is None else table.to_dict("records")


def cell_text(value: float, low: float, high: float, std_error: float, optimistic: bool = False) -> str:
    """An estimate and its interval for a table, rounded to suit ``std_error``."""
    if np.isnan(value):
        return "too few people"
    interval = "no interval" if np.isinf(high) else f"{rounded(low, std_error)} to {rounded(high, std_error)}"
    return f"{rounded(value, std_error)} ({interval})" + " optimistic" * optimistic


def estimate_text(estimate: Estimate, precision: float = np.inf) -> str:
    """The same for an estimate. A common ``precision`` rounds a table alike, unless digits would go."""
    own = estimate.std_error
    std_error = own if precision == np.inf else min(precision, 10 * own or np.inf)
    return cell_text(estimate.value, *estimate.ci, std_error, estimate.optimistic)


def record_text(record: Mapping[Hashable, Any], column: str, prefix: str = "") -> str:
    """The same for a row of a table, with its estimate in ``column``. Its other keys may have a prefix."""
    low, high, std_error = (record[prefix + key] for key in ("low", "high", "std_error"))
    return cell_text(record[column], low, high, std_error, record.get(prefix + "optimistic", False))
