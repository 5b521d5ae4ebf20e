"""The public names, their arguments, and the settings of each command."""

import importlib
import inspect

from odrl_torch.cli.options import COMMANDS, options_of

MODULES = ("", ".rules", ".evaluation", ".report", ".callbacks", ".functional", ".nn", ".metrics")
MODULES += (".datasets", ".errors", ".dynamic")
SINGLE_NAMES = ("odrl_torch.nuisance.NuisanceNet", "odrl_torch.cli.lightning.FileDataModule")


def interface():
    """Each public name's arguments as [name, kind, default], and each command's settings."""
    paths = [
        f"odrl_torch{suffix}.{name}"
        for suffix in MODULES
        for name in importlib.import_module(f"odrl_torch{suffix}").__all__
    ]
    found = {}
    for path in (*paths, *SINGLE_NAMES):
        module, _, name = path.rpartition(".")
        found |= _members(path, getattr(importlib.import_module(module), name))
    for command in COMMANDS:
        options = options_of(command).items()
        found[f"odrl {command}"] = [[name, o.kind.__name__, repr(o.default)] for name, o in options]
    return found


def _members(path, value):
    found = {path: _arguments(value)}
    if inspect.isclass(value):
        ours = [kind for kind in value.__mro__ if kind.__module__.startswith("odrl_torch")]
        names = {name for kind in ours for name in vars(kind) if not name.startswith(("_", "set_"))}
        found |= {f"{path}.{name}": _arguments(getattr(value, name)) for name in sorted(names)}
    return found


def _arguments(value):
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[p.name, p.kind.name, repr(p.default)] for p in parameters]
