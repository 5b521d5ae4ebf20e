"""Settings from flags and YAML. Text stays text: ``No`` and ``007`` are labels, not False and 7."""

import argparse
import csv
import math
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Any, NoReturn

import yaml

from odrl_torch import __version__
from odrl_torch.cli.options import ABOUT, BEST, COMMANDS, NESTED, flag, options_of
from odrl_torch.errors import InputError, check_choice, suggestion

Settings = dict[str, Any]

HEADER = "# Settings of a run of odrl-torch"
_NOT_RECORDED = ("config", "overwrite", "resume", "quiet", "save_recommended")
_CONFIG_ONLY = ("stages", "limits")  # lists of mappings, which no flag can hold
_SWITCH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_EXPECTED = {bool: "true or false", int: "a whole number", float: "a number such as 0.2"}
_EXPECTED |= {list: "a list of names", str: "a single value", dict: "a single value, or one for each arm"}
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
    check_choice("The command", command := argv[0], COMMANDS)
    positional, given = _flags(command, argv[1:])
    given |= {name: value for name, value in vars(parsers[command].parse_args(positional)).items() if value}
    config = load_config(given["config"]) if given.get("config") else {}
    for name in given.keys() & _RIVALS.keys():
        config = {key: value for key, value in config.items() if key not in _RIVALS[name]}
    for name in given.keys() & config.keys() & set(_ADDED_TO):
        given[name] = list(dict.fromkeys(config[name] + given[name]))
    if "rule" in given and given["rule"] != config.get("rule", "net"):
        config.pop("rule_settings", None)
    for key in (f"{name}_settings" for name in NESTED):
        given[key] = config.get(key, {}) | given.get(key, {})
    return command, defaults(command) | config | given


def defaults(command: str) -> Settings:
    """A command's settings where none are given."""
    return {"data": None} | {name: option.default for name, option in options_of(command).items()}


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    overview = _Parser("odrl", description="Learn whom to treat, from a trial or an observational study.")
    overview.add_argument("--version", action="version", version=f"odrl-torch {__version__}")
    commands = overview.add_subparsers(title="commands", description="odrl COMMAND --help lists its options.")
    for command, (purpose, file, example) in ABOUT.items():
        usage = f"odrl {command} {'[FILE]' if command == 'fit' else 'RUN FILE'} [options]"
        parser = commands.add_parser(command, help=purpose, usage=usage, description=purpose, epilog=example)
        if command != "fit":
            parser.add_argument("run", metavar="RUN", help="the folder that odrl fit wrote, or a saved model")
        parser.add_argument("data", metavar="FILE", nargs="?" if command == "fit" else None, help=file)
        for title, options in COMMANDS[command].items():
            group = parser.add_argument_group(title)
            for name, option in options.items():
                takes: Settings = {"action": "count"} if option.kind is bool else {"metavar": option.metavar}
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
            given.setdefault(f"{name}_settings", {})[key] = _nested_value(written, value)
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


class _TextLoader(yaml.BaseLoader):
    """Reads every scalar as text or null, and refuses a key that is given twice."""

    def construct_scalar(self, node: Any) -> Any:
        return None if node.style is None and node.value in ("", "~", "null") else node.value

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value]
        for i, (key, _) in enumerate(node.value):
            if key.value in keys[:i]:
                twice = f"{key.value!r} is given twice"
                raise yaml.MarkedYAMLError(problem=twice, problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)


def load_config(path: str | Path) -> Settings:
    """The checked settings in a config file for ``odrl fit``."""
    from odrl_torch.tables.decoding import read_lines

    path = Path(path).expanduser()
    if not path.is_file():
        hint = suggestion(path.name, (file.name for file in path.parent.glob("*")))
        raise InputError(f"There is no config file {path}.{hint}")
    # Text copied from a web page has no-break spaces, which YAML does not take for spaces.
    text = re.sub(r"(?<=:)\xa0|\xa0(?=:)", " ", "".join(read_lines(path, remedy="Save it as UTF-8.")))
    entries = _load(str(path), text)
    if not isinstance(entries, dict):
        raise InputError(f"{path} must hold settings such as 'treatment: arm', one a line, but holds none.")
    kinds = {"data": str} | {name: option.kind for name, option in options_of("fit").items()}
    del kinds["config"]
    settings: Settings = {}
    for written, value in entries.items():
        name, _, key = str(written).strip().casefold().replace("-", "_").partition(".")
        if name in _CONFIG_ONLY and not key:
            settings[name] = value
        elif name in NESTED and (key or isinstance(value, dict)):
            nested = {key: value} if key else dict(value)
            if name == "rule" and "name" in nested:
                settings["rule"] = convert(f"rule.name in {path}", nested.pop("name"), str)
            settings.setdefault(f"{name}_settings", {}).update(typed(nested))
        elif key or (name not in kinds and (value is not None or name not in NESTED)):
            if name in NESTED:
                raise InputError(f"{written} in {path} takes a mapping of settings, but got {value!r}.")
            hint = suggestion(name, [*kinds, *NESTED, *_CONFIG_ONLY]) or " See odrl fit --help."
            raise InputError(f"{path} has an unknown setting {written!r}.{hint}")
        elif value is not None:
            settings[name] = convert(f"{written} in {path}", value, kinds[name])
    # A run records where its data lie from its own folder. People write paths from the current one.
    data = settings.get("data")
    if data and (path.parent / data).exists():
        from_its_folder = text.startswith(HEADER) or not Path(data).expanduser().exists()
        settings["data"] = str(path.parent / data) if from_its_folder else data
    return settings


def dump_config(settings: Settings, folder: Path | None = None) -> str:
    """The YAML that repeats a run, to be kept in ``folder``."""
    names = ["data", *(name for name in options_of("fit") if name not in _NOT_RECORDED)]
    entries = {name: settings[name] for name in names if settings[name] is not None}
    if settings["rule_settings"]:
        entries["rule"] = {"name": settings["rule"], **settings["rule_settings"]}
    if settings["trainer_settings"]:
        entries["trainer"] = settings["trainer_settings"]
    entries |= {name: settings[name] for name in _CONFIG_ONLY if settings.get(name)}
    if folder is not None and "data" in entries:
        entries["data"] = _seen_from(folder.resolve(), Path(entries["data"]).expanduser())
    body = yaml.safe_dump(entries, sort_keys=False, allow_unicode=True)
    return f"{HEADER} {__version__}. Repeat it with: odrl fit --config THIS_FILE --out NEW_FOLDER\n{body}"


def _seen_from(folder: Path, data: Path) -> str:
    """A relative path, so that the two can move together; or the full one, where they share no folder."""
    data = data.parent.resolve() / data.name
    shared = any(parent in folder.parents or parent == folder for parent in data.parents[:-1])
    return Path(os.path.relpath(data, folder)).as_posix() if shared else str(data)


def as_constant(text: str) -> float | None:
    """A number or a fraction, or None for the name of a column."""
    try:
        return float(Fraction(text))
    except (ValueError, ZeroDivisionError, OverflowError):
        return None


def convert(where: str, value: object, kind: type) -> Any:
    """A flag's or a key's text as a value of the option's kind."""
    match kind.__name__, value:
        case "str", str():
            return value
        case "bool", str(text) if text.casefold() in _SWITCH:
            return _SWITCH[text.casefold()]
        case "int" | "float", str() if type(typed(value)) in (int, kind):
            return kind(typed(value))
        case "list", str(text):
            return split_items(text)
        case "list" | "tuple", list(items) if all(isinstance(item, str) for item in items):
            return items
        case "tuple", str(text):
            return [text] if text else []
        case "tuple", dict(allowed):
            lists = {name: items if isinstance(items, list) else [items] for name, items in allowed.items()}
            return [f"{name}={item or ''}" for name, items in lists.items() for item in items]
        case "dict", str(text):
            pairs = (item.rpartition("=") for item in split_items(text))
            return {arm.strip(): amount.strip() for arm, _, amount in pairs} if "=" in text else text
        case "dict", dict(by_arm) if all(isinstance(item, str) for item in by_arm.values()):
            return by_arm
    got = "nothing" if value is None else repr(value)
    raise InputError(f"{where} must be {_EXPECTED.get(kind, 'COLUMN=VALUE')}, but got {got}.")


def _nested_value(where: str, text: str) -> object:
    """A nested flag's text as a number, a switch, null, a list or text."""
    return typed(_load(where, f"[{text}]" if re.fullmatch(r"[\d.e -]+,[\d.e, -]*", text) else text))


def split_items(text: str) -> list[str]:
    """Items between commas. One that holds a comma can be put in double quotes."""
    (items,) = csv.reader([" ".join(text.splitlines())], skipinitialspace=True)
    return [item.strip() for item in items if item.strip()]


def _load(where: str, text: str) -> object:
    try:
        return yaml.load(text, _TextLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f" at line {mark.line + 1}" if mark else ""
        problem = str(getattr(error, "problem", error))
        hint = " Indent with spaces, not tabs." if r"'\t'" in problem else ""
        raise InputError(f"{where} is not valid YAML{place}: {problem}.{hint}") from error


def typed(value: object) -> Any:
    """Text as numbers, switches and None, wherever it reads as those."""
    if isinstance(value, dict):
        return {key: typed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [typed(item) for item in value]
    if not isinstance(value, str):
        return value
    for kind in (int, float):
        with suppress(ValueError):
            return value if math.isnan(kind(value)) else kind(value)
    return None if value == "None" else _SWITCH.get(value.casefold(), value)
