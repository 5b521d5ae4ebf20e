"""What the commands print, with the library's Python arguments put in terms of flags."""

import re
import sys

from odrl_torch.cli.options import COMMANDS, flag, options_of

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


_FLAGS = {name: flag(name) for command in COMMANDS for name in options_of(command)} | {
    "random_state": "--seed"
}
_PHRASES = {
    "higher_is_better=False": "--lower-is-better",
    "predict(X, budget=...)": "odrl predict --budget",
    "higher_is_better=True": "--higher-is-better",
    "denoise=False": "--no-denoise",
    "DoseODRL": "--dose in place of --treatment",
    "allocate each batch": "use odrl predict --allocate",
    "cross_evaluate": "odrl fit --evaluate",
}
# Quoted text is matched first and kept as it is, since it holds the user's own names and values.
_TOKEN = re.compile(
    r"""(?<!\w)'[^']*'|"[^"]*"|"""
    + "|".join(map(re.escape, _PHRASES))
    + r"|(?<![\w.-])(?P<name>\w+)=(?P<value>True|'[^']*'|\"[^\"]*\"|-?\w+(\.\d+)?)?"
)


def in_flags(message: object) -> str:
    """The message with ``control=`` written as ``--control``, and a flag for each of its remedies."""
    text = _TOKEN.sub(_translate, str(message))
    remedies = [flag(name) for name in getattr(message, "remedies", ())]
    return f"{text} See {' and '.join(remedies)}." if remedies else text


def _translate(found: re.Match[str]) -> str:
    if found["name"] not in _FLAGS:
        return _PHRASES.get(found[0], found[0])
    name, value = _FLAGS[found["name"]], found["value"]
    return name if value in (None, "True") else f"{name} {value}"
