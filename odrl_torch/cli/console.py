"""Running a command: flags and a config become settings, and errors one line and an exit status."""

import importlib
import io
import os
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from jsonargparse import ArgumentParser, DefaultHelpFormatter

from odrl_torch import __version__
from odrl_torch.cli.config import Settings, convert, load_config, parse_value
from odrl_torch.cli.messages import in_flags, note
from odrl_torch.cli.options import BEST, COMMANDS, NESTED, flag, options_of
from odrl_torch.errors import InputError, ODRLWarning, check_choice, suggestion
from odrl_torch.persistence.atomic import handling

_PURPOSES = {
    "fit": "Learn a treatment rule from a table.",
    "predict": "Apply a fitted rule to new rows.",
    "evaluate": "Estimate a fitted rule's value on held-out rows.",
    "export": "Write a fitted rule as one ONNX file.",
}
_EXAMPLES = {
    "fit": "A rule's own settings are given as --rule.depth 3, and Lightning's as --trainer.accelerator gpu. "
    "Example: odrl fit trial.csv --treatment arm --outcome died --good-outcome no --drop id --out runs/trial",
    "predict": "Example: odrl predict runs/trial new.csv --keep id --out decisions.csv",
    "evaluate": "Example: odrl evaluate runs/trial holdout.csv",
    "export": "Example: odrl export runs/trial rule.onnx",
}
_TABLE = "CSV or other text, Excel, Parquet (a file or a folder), Feather, JSON Lines, Stata, SPSS or SAS"
# Giving one of these as a flag also sets aside its rivals in the config.
_RIVALS = {"data": ("dataset", "rows"), "dataset": ("data",), "drop": ("features",), "features": ("drop",)}
_ADDED_TO = ("drop", "categorical", "missing")  # replacing these would silently change how a file is read


class _Formatter(DefaultHelpFormatter):
    def _get_help_string(self, action: Any) -> str:
        return action.help or ""  # without the types and defaults, which the text gives where they matter


class _Parser(ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:  # type: ignore[override]
        raise InputError(f"{' '.join(message.split())}. See {self.prog} --help.")


def parse(argv: Sequence[str]) -> tuple[str, Settings]:
    """The command and its settings: defaults, overridden by the config file, overridden by flags."""
    if not argv or argv[0] in ("-h", "--help", "--version"):
        _overview().parse_args(list(argv[:1]) or ["--help"])
    command = argv[0]
    check_choice("The command", command, COMMANDS)
    options = options_of(command)
    arguments, given = _take_open_ended(command, argv[1:])
    for name, value in vars(_parser(command).parse_args(arguments)).items():
        if value is not None and name not in given:
            given[name] = convert(flag(name), value, options[name].kind) if name in options else value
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


def _overview() -> ArgumentParser:
    parser = _Parser(
        prog="odrl",
        description="Learn whom to treat, from a trial or an observational study.",
        formatter_class=_Formatter,
    )
    parser.add_argument(
        "--version", action="version", version=f"odrl-torch {__version__}", help="Show the version."
    )
    commands = parser.add_subcommands(title="commands", description="odrl COMMAND --help lists its options.")
    for command, purpose in _PURPOSES.items():
        commands.add_subcommand(command, _parser(command), help=purpose)
    return parser


def _parser(command: str) -> ArgumentParser:
    parser = _Parser(
        prog=f"odrl {command}",
        usage=f"odrl {command} {'[FILE]' if command == 'fit' else 'RUN FILE'} [options]",
        description=_PURPOSES[command],
        epilog=_EXAMPLES[command],
        formatter_class=_Formatter,
    )
    if command != "fit":
        parser.add_argument("run", metavar="RUN", help="a run folder or a saved model")
    file = "the file to write" if command == "export" else _TABLE
    parser.add_argument("data", metavar="FILE", nargs="?" if command == "fit" else None, help=file)
    for title, options in COMMANDS[command].items():
        group = parser.add_argument_group(title)
        for name, option in options.items():
            how = {"action": "store_true"} if option.kind is bool else {"metavar": option.metavar}
            group.add_argument(flag(name), default=None, help=option.help, **how)
    return parser


def _take_open_ended(command: str, argv: Sequence[str]) -> tuple[list[str], Settings]:
    """Take out nested settings, repeated lists and values for switches, and refuse unknown flags."""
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
        if not key and options[name].kind is bool:
            if equals or (words and re.fullmatch("(?i)true|false", words[-1])):
                given[name] = convert(written, value if equals else words.pop(), bool)
            else:
                rest.append(flag(name))
            continue
        if not equals:
            if words and not re.match(r"--\w", words[-1]):
                value = words.pop()
            elif name == "baseline":
                value = BEST
            else:
                raise InputError(f"{written} needs a value.")
        if key:
            given.setdefault(f"{name}_settings", {})[key] = parse_value(written, value)
        elif options[name].kind in (list, tuple):
            given[name] = given.get(name, []) + convert(written, value, options[name].kind)
        else:
            rest.append(f"{flag(name)}={value}")
    return rest, given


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
