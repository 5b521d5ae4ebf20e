"""Running a command: warnings and errors become one line each, and the outcome an exit status."""

import importlib
import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from odrl_torch.cli.arguments import parse
from odrl_torch.cli.messages import in_flags, note
from odrl_torch.errors import InputError, ODRLWarning
from odrl_torch.persistence.atomic import handling

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``odrl`` with the given arguments, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    shown: set[str] = set()
    own = os.getpid()

    def show_once(message: Any, *_: Any, **__: Any) -> None:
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
        return _fail("Out of memory. Use fewer rows or columns.", FAILED)
    except KeyboardInterrupt as error:
        return _fail(f"Interrupted. {error}".strip(), INTERRUPTED)
    return 0


def _fail(message: str, status: int) -> int:
    note(f"error: {message}")
    return status
