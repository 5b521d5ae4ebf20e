"""Running a command: what it prints, and its errors as one line and an exit status."""

import importlib
import io
import os
import re
import signal
import sys
import warnings
from collections.abc import Sequence

from odrl_torch.cli.config import parse
from odrl_torch.cli.options import COMMANDS, flag, options_of
from odrl_torch.errors import InputError, ODRLWarning
from odrl_torch.persistence.atomic import handling

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

_CONTROL = re.compile(r"[\0-\x08\x0b-\x1f\x7f-\x9f]")
_FLAGS = {name: flag(name) for command in COMMANDS for name in options_of(command)}
_FLAGS["random_state"] = "--seed"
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


def show(text: str) -> None:
    """Print a result."""
    print(_inert(text), flush=True)


def note(text: str) -> None:
    """Print a remark, a warning or an error."""
    print(f"odrl: {_inert(text)}", file=sys.stderr, flush=True)


def _inert(text: str) -> str:
    """Names and labels come from users' files, and must not drive the terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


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


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``odrl`` with the given arguments, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    shown: set[str] = set()
    own = os.getpid()

    def show_once(message: object, *_: object, **__: object) -> None:
        if (topic := getattr(message, "topic", str(message))) not in shown:
            shown.add(topic)
            note(f"warning: {in_flags(message)}")

    def stop(number: int) -> None:
        """SIGTERM ends the command as Ctrl-C does, so that its partial files are removed."""
        if os.getpid() != own:  # a worker that was forked from it
            os._exit(128 + number)
        raise KeyboardInterrupt

    try:
        with warnings.catch_warnings(), handling(signal.SIGTERM, stop):
            warnings.simplefilter("always", ODRLWarning)
            warnings.showwarning = show_once
            command, settings = parse(sys.argv[1:] if argv is None else argv)
            importlib.import_module(f"odrl_torch.cli.{command}").run(settings)
    except InputError as error:
        return _fail(in_flags(error), BAD_INPUT)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except OSError as error:
        message = f"{error.filename}: {str(error.strerror).rstrip('.')}." if error.filename else str(error)
        return _fail(" ".join([message, *getattr(error, "__notes__", ())]), FAILED)
    except RuntimeError as error:
        if not (notes := getattr(error, "__notes__", None)):  # training adds one where a process was lost
            raise
        return _fail(f"{error} {notes[-1]}", FAILED)
    except MemoryError:
        return _fail("The command ran out of memory. Use fewer rows or columns.", FAILED)
    except KeyboardInterrupt as error:
        return _fail(f"Interrupted. {error}".strip(), INTERRUPTED)
    return 0


def _fail(message: str, status: int) -> int:
    note(f"error: {message}")
    return status
