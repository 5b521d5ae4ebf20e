"""The errors and warnings that odrl_torch raises on purpose."""

import difflib
import importlib
import inspect
import warnings
from collections.abc import Iterable
from types import ModuleType

__all__ = [
    "BudgetWarning",
    "DataWarning",
    "InputError",
    "ModelFileError",
    "ODRLWarning",
    "OverlapWarning",
    "ValidityWarning",
]

_INSIDE = ("odrl_torch.", "contextlib")


class InputError(ValueError):
    """Data or settings that cannot be used. The message says what was expected, what came and what to do.

    Attributes:
        remedies: What would mend the table, such as "drop" or "missing". Each is also a flag.
    """

    def __init__(self, *args: object, remedies: Iterable[str] = ()) -> None:
        super().__init__(*args)
        self.remedies = tuple(remedies)


class ModelFileError(InputError):
    """A saved model that is missing, damaged or newer than this library."""


class ODRLWarning(UserWarning):
    """A result was produced, but something should be checked before it is trusted.

    Attributes:
        remedies: As for ``InputError``.
        topic: The same for all warnings of one fault, such as those for each part of a long file.
    """

    def __init__(self, *args: object, remedies: Iterable[str] = (), topic: str | None = None) -> None:
        super().__init__(*args)
        self.remedies, self.topic = tuple(remedies), topic or str(self)


class DataWarning(ODRLWarning):
    """A column or a value may not be what it is taken for."""


class OverlapWarning(ODRLWarning):
    """Some rows had little chance of some arm, so the data say little about them."""


class BudgetWarning(ODRLWarning):
    """A rule leaves much of its budget unused."""


class ValidityWarning(ODRLWarning):
    """A figure may not answer the question that was asked, as when a confounder is left out."""


def warn(
    message: str,
    category: type[ODRLWarning] = ODRLWarning,
    *,
    remedies: Iterable[str] = (),
    topic: str | None = None,
) -> None:
    """Warn at the caller's own line, however deep in the library the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(category(message, remedies=remedies, topic=topic), stacklevel=level)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """An optional dependency, or an error that names the extra which installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f'{purpose} needs {module.partition(".")[0]}, which is in the extra "{extra}". From a clone of '
            f'odrl_torch, install it with: pip install ".[{extra}]"'
        ) from error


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
