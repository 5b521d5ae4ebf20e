"""Settings as YAML. Text stays text: ``No`` and ``007`` are labels, not False and 7."""

import csv
import math
import os
import re
from fractions import Fraction
from pathlib import Path
from typing import Any

import yaml

from odrl_torch import __version__
from odrl_torch.cli.options import NESTED, options_of
from odrl_torch.errors import InputError, suggestion

Settings = dict[str, Any]

HEADER = "# Settings of a run of odrl-torch"
_NOT_RECORDED = ("config", "overwrite", "resume", "quiet", "save_recommended")
_CONFIG_ONLY = ("stages", "limits")  # lists of mappings, which no flag can hold
_SWITCH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_EXPECTED = {
    bool: "true or false",
    int: "a whole number",
    float: "a number such as 0.2",
    list: "a list of names",
}


class _TextLoader(yaml.BaseLoader):
    """Reads every scalar as text or null, and refuses a key that is given twice."""

    def construct_scalar(self, node: Any) -> Any:
        return None if node.style is None and node.value in ("", "~", "null") else node.value

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value]
        for i, (key, _) in enumerate(node.value):
            if key.value in keys[:i]:
                raise yaml.MarkedYAMLError(
                    problem=f"{key.value!r} is given twice", problem_mark=key.start_mark
                )
        return super().construct_mapping(node, deep)


def load_config(path: str | Path) -> Settings:
    """The checked settings in a config file for ``odrl fit``."""
    from odrl_torch.tables.decoding import read_lines

    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(
            f"There is no config file {path}.{suggestion(path.name, (p.name for p in path.parent.glob('*')))}"
        )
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
            hint = (
                " It takes a mapping."
                if name in NESTED
                else suggestion(name, [*kinds, *NESTED, *_CONFIG_ONLY])
            )
            raise InputError(f"{path} has an unknown setting {written!r}.{hint or ' See odrl fit --help.'}")
        elif value is not None:
            settings[name] = convert(f"{written} in {path}", value, kinds[name])
    # A run records where its data lie from its own folder. People write paths from the current one.
    data = settings.get("data")
    if (
        data
        and (text.startswith(HEADER) or not Path(data).expanduser().exists())
        and (path.parent / data).exists()
    ):
        settings["data"] = str(path.parent / data)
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


def convert(where: str, value: Any, kind: type) -> Any:
    """A flag's or a key's text as a value of the option's kind."""
    if kind is tuple and isinstance(value, dict):
        lists = {name: items if isinstance(items, list) else [items] for name, items in value.items()}
        value = [f"{name}={item or ''}" for name, items in lists.items() for item in items]
    if kind is tuple:
        value, kind = [value] * bool(value) if isinstance(value, str) else value, list
    if kind is list and isinstance(value, str):
        value = split_items(value)
    if kind is dict and isinstance(value, str) and "=" in value:
        value = {
            arm.strip(): item.strip()
            for arm, _, item in (part.rpartition("=") for part in split_items(value))
        }
    if kind in (list, dict) and isinstance(value, kind):
        if all(isinstance(item, str) for item in (value.values() if isinstance(value, dict) else value)):  # type: ignore[attr-defined]
            return value
    elif kind is bool and str(value).casefold() in _SWITCH:
        return _SWITCH[str(value).casefold()]
    elif kind in (str, dict) and isinstance(value, str):
        return value
    elif kind in (int, float) and type(number := typed(value)) in (int, kind):
        return kind(number)
    raise InputError(f"{where} must be {_EXPECTED.get(kind, 'a single value')}, but got {value!r}.")


def parse_value(where: str, text: str) -> Any:
    """A nested flag's text as a number, a switch, null, a list or text."""
    return typed(_load(where, f"[{text}]" if re.fullmatch(r"[\d.e -]+,[\d.e, -]*", text) else text))


def split_items(text: str) -> list[str]:
    """Items between commas. One that holds a comma can be put in double quotes."""
    (items,) = csv.reader([" ".join(text.splitlines())], skipinitialspace=True)
    return [item.strip() for item in items if item.strip()]


def _load(where: str, text: str) -> Any:
    try:
        return yaml.load(text, _TextLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f" at line {mark.line + 1}" if mark else ""
        raise InputError(f"{where} is not valid YAML{place}: {getattr(error, 'problem', error)}.") from error


def typed(value: Any) -> Any:
    """Text as numbers, switches and None, wherever it reads as those."""
    if isinstance(value, dict):
        return {key: typed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [typed(item) for item in value]
    if not isinstance(value, str):
        return value
    for kind in (int, float):
        try:
            return number if not math.isnan(number := kind(value)) else value
        except ValueError:
            pass
    return None if value == "None" else _SWITCH.get(value.casefold(), value)
