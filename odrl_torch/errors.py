"""The errors and warnings that odrl_torch raises on purpose, and how a doubt travels with a result."""

import difflib
import importlib
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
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
        doubt: Whether it bears on the result. Advice on time or memory does not.
        saved: Its words in a saved model, which must quote no row's values.
    """

    def __init__(
        self,
        *args: object,
        remedies: Iterable[str] = (),
        topic: str | None = None,
        doubt: bool = True,
        saved: str | None = None,
    ) -> None:
        super().__init__(*args)
        self.remedies, self.topic = tuple(remedies), topic or str(self)
        self.doubt, self.saved = doubt, saved or str(self)


class DataWarning(ODRLWarning):
    """A column or a value may not be what it is taken for."""


class OverlapWarning(ODRLWarning):
    """Some rows had little chance of some arm, so the data say little about them."""


class BudgetWarning(ODRLWarning):
    """A rule leaves much of its budget unused."""


class ValidityWarning(ODRLWarning):
    """A figure may not answer the question that was asked, as when a confounder is left out."""


# Each listener, innermost first, hands a warning on, or returns None to end it. Python's own filters
# belong to the user, and must not decide what a report says.
_Listener = Callable[[ODRLWarning], ODRLWarning | None]
_listeners: ContextVar[tuple[_Listener, ...]] = ContextVar("listeners", default=())


def warn(
    message: str,
    category: type[ODRLWarning] = ODRLWarning,
    *,
    remedies: Iterable[str] = (),
    topic: str | None = None,
    doubt: bool = True,
    saved: str | None = None,
) -> None:
    """Warn the user, and whatever is collecting doubts. The keywords are ``ODRLWarning``'s attributes."""
    issue(category(message, remedies=remedies, topic=topic, doubt=doubt, saved=saved))


def issue(warning: ODRLWarning) -> None:
    """Warn at the caller's own line, wherever in the library, and in whichever process, the cause lay."""
    for listener in _listeners.get():
        if (heard := listener(warning)) is None:
            return
        warning = heard
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


@contextmanager
def collect_doubts() -> Iterator[list[ODRLWarning]]:
    """Fill a list with the doubts raised inside the block, one for each topic. The user is still warned.

    Example:
        >>> with warnings.catch_warnings(action="ignore"), collect_doubts() as doubts:
        ...     warn("Few people were treated.")
        ...     warn("This will take an hour.", doubt=False)
        >>> [str(doubt) for doubt in doubts]
        ['Few people were treated.']
    """
    doubts: list[ODRLWarning] = []

    def keep(warning: ODRLWarning) -> ODRLWarning:
        if warning.doubt and all(warning.topic != known.topic for known in doubts):
            doubts.append(warning)
        return warning

    with _listening(keep):
        yield doubts


def silenced(*categories: type[ODRLWarning]) -> AbstractContextManager[None]:
    """Keep warnings of these kinds from the user, and from the collectors outside the block."""
    return _listening(lambda warning: None if isinstance(warning, categories) else warning)


def prefixed(prefix: str) -> AbstractContextManager[None]:
    """Start each warning inside the block with ``prefix``, to say which stage or outcome it is about."""

    def reword(warning: ODRLWarning) -> ODRLWarning:
        return type(warning)(
            prefix + str(warning),
            remedies=warning.remedies,
            topic=prefix + warning.topic,
            doubt=warning.doubt,
            saved=prefix + warning.saved,
        )

    return _listening(reword)


@contextmanager
def _listening(listener: _Listener) -> Iterator[None]:
    token = _listeners.set((listener, *_listeners.get()))
    try:
        yield
    finally:
        _listeners.reset(token)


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
        span = "that is finite" if (low, high) == (float("-inf"), float("inf")) else span
        raise InputError(
            f"{name} must be {'an integer' if integer else 'a number'} {span}, but got {value!r}."
        )
