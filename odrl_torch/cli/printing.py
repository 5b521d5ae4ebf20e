"""Results go to standard output and everything else to standard error."""

import re
import sys

_CONTROL = re.compile(r"[\0-\x08\x0b-\x1f\x7f-\x9f]")


def show(text: str) -> None:
    """Print a result."""
    print(_inert(text), flush=True)


def note(text: str) -> None:
    """Print a remark, a warning or an error."""
    print(f"odrl: {_inert(text)}", file=sys.stderr, flush=True)


def _inert(text: str) -> str:
    """Names and labels come from users' files, and must not drive the terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)
