"""Running a command: flags and a config become settings, and errors one line and an exit status."""

import argparse
import importlib
import io
import os
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from odrl_torch import __version__
from odrl_torch.cli.config import Settings, convert, load_config, parse_value
from odrl_torch.cli.messages import in_flags, note
from odrl_torch.cli.options import BEST, COMMANDS, NESTED, flag, options_of
from odrl_torch.errors import InputError, ODRLWarning, check_choice, suggestion
from odrl_torch.persistence.atomic import handling

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

_ABOUT = {
    "fit": (
        "Learn a treatment rule from a table.",
        "A rule's own settings are given as --rule.depth 3, and Lightning's as --trainer.accelerator gpu. "
        "Example: odrl fit trial.csv --treatment arm --outcome died --good-outcome no --drop id --out run",
    ),
    "predict": (
        "Apply a fitted rule to new rows.",
        "Example: odrl predict run new.csv --keep id --out to.csv",
    ),
    "evaluate": (
        "Estimate a fitted rule's value on held-out rows.",
        "Example: odrl evaluate run holdout.csv",
    ),
    "export": ("Write a fitted rule as one ONNX file.", "Example: odrl export run rule.onnx"),
}
_TABLE = "CSV or other text, Excel, Parquet (a file or a folder), Feather, JSON Lines, Stata, SPSS or SAS"
# Giving one of these as a flag also sets aside its rivals in the config.
_RIVALS = {"data": ("dataset", "rows"), "dataset": ("data",), "drop": ("features",), "features": ("drop",)}
_ADDED_TO = ("drop", "categorical", "missing")  # replacing these would silently change how a file is read


class _Parser(argparse.ArgumentParser):
    """It gives the help and reads the positional arguments. ``_flags`` reads the flags."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{' '.join(message.split())}. See {self.prog} --help.")


def parse(argv: Sequence[str]) -> tuple[str, Settings]:
    """The command and its settings: defaults, overridden by the config file, overridden by flags."""
    overview, parsers = _parsers()
    if not argv or argv[0] in ("-h", "--help", "--version"):
        overview.parse_args(list(argv[:1]) or ["--help"])
    command = argv[0]
    check_choice("The command", command, COMMANDS)
    options = options_of(command)
    positional, given = _flags(command, argv[1:])
    given |= {name: value for name, value in vars(parsers[command].parse_args(positional)).items() if value}
    config = load_config(given["config"]) if given.get("config") else {}
    for name in given.keys() & _RIVALS.keys():
        config = {key: value for key, value in config.items() if key not in _RIVALS[name]}
    for name in given.keys() & config.keys() & set(_ADDED_TO):
        given[name] = list(dict.fromkeys(config[name] + given[name]))
    if given.get("rule", "net") != config.get("rule", "net") and "rule" in given:
        config.pop("rule_settings", None)
    settings = {"data": None} | {name: option.default for name, option in options.items()} | config | given
    for key in (f"{name}_settings" for name in NESTED):
        settings[key] = config.get(key, {}) | given.get(key, {})
    return command, settings


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    overview = _Parser("odrl", description="Learn whom to treat, from a trial or an observational study.")
    overview.add_argument("--version", action="version", version=f"odrl-torch {__version__}")
    commands = overview.add_subparsers(title="commands", description="odrl COMMAND --help lists its options.")
    for command, (purpose, example) in _ABOUT.items():
        usage = f"odrl {command} {'[FILE]' if command == 'fit' else 'RUN FILE'} [options]"
        parser = commands.add_parser(command, help=purpose, usage=usage, description=purpose, epilog=example)
        if command != "fit":
            parser.add_argument("run", metavar="RUN", help="a run folder or a saved model")
        file = "the file to write" if command == "export" else _TABLE
        parser.add_argument("data", metavar="FILE", nargs="?" if command == "fit" else None, help=file)
        for title, options in COMMANDS[command].items():
            group = parser.add_argument_group(title)
            for name, option in options.items():
                takes: Any = {"action": "count"} if option.kind is bool else {"metavar": option.metavar}
                group.add_argument(flag(name), help=option.help, **takes)
    return overview, commands.choices


def _flags(command: str, argv: Sequence[str]) -> tuple[list[str], Settings]:
    """The words that are no flags, and the settings that the flags give."""
    options, rest, given = options_of(command), [], Settings()
    words = list(reversed(argv))
    while words:
        word = words.pop()
        if not word.startswith("--") or word in ("--", "--help"):
            rest.append(word)
            continue
        written, equals, value = word.partition("=")
        name, _, key = written[2:].replace("-", "_").partition(".")
        if (name not in NESTED or command != "fit") if key else name not in options:
            hint = suggestion(written, map(flag, options)) or f" See odrl {command} --help."
            raise InputError(f"odrl {command} has no option {written}.{hint}")
        kind = str if key else options[name].kind
        if not equals:
            value = _next_value(written, kind, words)
        if key:
            given.setdefault(f"{name}_settings", {})[key] = parse_value(written, value)
        elif kind in (list, tuple):
            given[name] = given.get(name, []) + convert(written, value, kind)
        else:
            given[name] = convert(written, value, kind)
    return rest, given


def _next_value(written: str, kind: type, words: list[str]) -> str:
    """Take a flag's value from the end of ``words``. A switch and --baseline need none."""
    if kind is bool:
        return words.pop() if words and words[-1].casefold() in ("true", "false") else "true"
    if words and not re.match(r"--\w", words[-1]):
        return words.pop()
    if written != "--baseline":
        raise InputError(f"{written} needs a value.")
    return BEST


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
