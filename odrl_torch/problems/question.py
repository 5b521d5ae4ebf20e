"""The settings that say what is asked of an outcome. They are listed here alone, and need no torch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from odrl_torch.data import cells as cell
from odrl_torch.data.cells import Label
from odrl_torch.data.outcomes import MISSING_OUTCOMES
from odrl_torch.errors import InputError, check_choice, check_number


class _Target(NamedTuple):
    """A number that sums up a time to an event, up to a horizon.

    Attributes:
        words: What its mean is called.
        is_chance: Whether it lies from 0 to 1. Otherwise it lies from 0 to the horizon.
        of_cause: Whether it counts the events of some causes, and so falls as the time grows.
    """

    words: str
    is_chance: bool
    of_cause: bool


_TARGETS = {
    "restricted_mean": _Target("restricted mean of {time} up to {horizon}", False, False),
    "survival": _Target("probability that {time} exceeds {horizon}", True, False),
    "time_lost": _Target("mean time lost to {cause} by {moment}", False, True),
    "incidence": _Target("probability of {cause} by {moment}", True, True),
}
TARGETS = tuple(_TARGETS)


@dataclass(frozen=True)
class Question:
    """What is asked of the outcome. Each field means what it does for ``ODRL``.

    Example:
        >>> Question(horizon=60, target="time_lost", cause="relapse").saved()
        {'horizon': 60.0, 'target': 'time_lost', 'cause': ['relapse']}
    """

    horizon: float | None = None
    target: str = "restricted_mean"
    missing_outcome: str = "error"
    cause: Any = None
    censored: Any = None

    def __post_init__(self) -> None:
        check_choice("target", self.target, TARGETS)
        check_choice("missing_outcome", self.missing_outcome, MISSING_OUTCOMES)
        if self.horizon is not None:
            check_number("horizon", self.horizon, 0)
            object.__setattr__(self, "horizon", float(self.horizon))
        for name in ("cause", "censored"):
            object.__setattr__(self, name, _as_codes(name, getattr(self, name)))

    @property
    def is_chance(self) -> bool:
        """Whether the target is a probability. Otherwise it is a length of time."""
        return _TARGETS[self.target].is_chance

    @property
    def of_cause(self) -> bool:
        """Whether the target counts the events of some causes, with which others may compete."""
        return _TARGETS[self.target].of_cause

    def stated(self) -> dict[str, Any]:
        """The settings that differ from their defaults."""
        return {f.name: value for f in fields(self) if (value := getattr(self, f.name)) != f.default}

    def saved(self) -> dict[str, Any]:
        """The JSON values with which ``read_problem`` asks the same of other rows."""
        return self.stated() | ({} if self.horizon is None else {"target": self.target})

    def measure(self, outcome_name: str) -> str | None:
        """What a value is a value of, or None where that is the outcome itself.

        Example:
            >>> Question(1825, "survival").measure("days")
            'probability that "days" exceeds 1,825'
        """
        if self.horizon is None:
            return None
        horizon, named = f"{self.horizon:,.10g}", outcome_name != "outcome"
        time = f'"{outcome_name}"' if named else "the time"
        moment = f"{time} = {horizon}" if named else f"time {horizon}"
        cause = "the event" if self.cause is None else cause_name(self.cause)
        return _TARGETS[self.target].words.format(time=time, cause=cause, horizon=horizon, moment=moment)


QUESTION = tuple(field.name for field in fields(Question))


def picked(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the settings that pose the question."""
    return {name: settings[name] for name in QUESTION if name in settings}


def cause_name(codes: Sequence[Label]) -> str:
    """Some codes of an event, for a sentence.

    Example:
        >>> cause_name([1, 2]), cause_name(["relapse"])
        ('cause 1 or 2', '"relapse"')
    """
    if all(cell.as_number(code) is not None for code in codes):
        return "cause " + " or ".join(map(cell.as_text, codes))
    return " or ".join(f'"{cell.as_text(code)}"' for code in codes)


def _as_codes(name: str, given: Any) -> list[Label] | None:
    """One code or several, as a list of JSON values."""
    if given is None:
        return None
    codes = list(given) if pd.api.types.is_list_like(given) else [given]
    codes = [code.item() if isinstance(code, np.generic) else code for code in codes]
    if not all(isinstance(code, str | int | float) and code == code for code in codes):
        raise InputError(
            f"{name} must be a code of the event's column, or a list of them, but got {given!r}."
        )
    return sorted(dict.fromkeys(codes), key=cell.label_order)
