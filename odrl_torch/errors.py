"""The errors and warnings that odrl_torch raises on purpose."""

import difflib
import inspect
import warnings
from collections.abc import Iterable

__all__ = ["InputError", "ModelFileError", "ODRLWarning"]

_INSIDE = ("odrl_torch.", "contextlib")


class InputError(ValueError):
    """Data or settings that cannot be used. The message says what was expected, what came and what to do."""


class ModelFileError(InputError):
    """A saved model that is missing, damaged or newer than this library."""


class ODRLWarning(UserWarning):
    """A result was produced, but something about the data should be checked before it is trusted."""


def warn(message: str) -> None:
    """Raise an ``ODRLWarning`` at the caller's own line, however deep in the library its cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ODRLWarning, stacklevel=level)


def suggestion(word: object, known: Iterable[object]) -> str:
    """Return `` Did you mean 'x'?`` for the closest of ``known``, or nothing if none is close."""
    spellings = {str(name).casefold(): name for name in known}
    close = difflib.get_close_matches(str(word).casefold(), spellings, n=1)
    return f" Did you mean {spellings[close[0]]!r}?" if close else ""


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a setting that is not one of ``choices``."""
    choices = list(choices)
    if value not in choices:
        listed = ", ".join(map(repr, choices))
        raise InputError(f"{name} must be one of {listed}, but got {value!r}.{suggestion(value, choices)}")


def check_number(
    name: str, value: object, low: float, high: float = float("inf"), *, integer: bool = False
) -> None:
    """Refuse a setting that is not a finite number from ``low`` to ``high``, both included."""
    numeric = hasattr(value, "__index__" if integer else "__float__") and not isinstance(value, bool)
    number = float(value) if numeric else float("nan")  # type: ignore[arg-type]
    if not (low <= number <= high and abs(number) != float("inf")):
        span = f"of at least {low}" if high == float("inf") else f"from {low} to {high}"
        raise InputError(
            f"{name} must be {'an integer' if integer else 'a number'} {span}, but got {value!r}."
        )
