"""Build the API reference from the docstrings: ``python docs/build_reference.py FOLDER``."""

import importlib
import inspect
import sys
from pathlib import Path

import pdoc

SUBMODULES = "rules evaluation report callbacks functional nn metrics datasets errors"
PUBLIC = ["odrl_torch", *(f"odrl_torch.{name}" for name in SUBMODULES.split())]


def adopt_inherited_methods(cls: type) -> None:
    """pdoc leaves out what a class inherits from a base that has no page, such as a rule's ``fit``."""
    for name, method in inspect.getmembers(cls, inspect.isfunction):
        if not name.startswith("_") and method.__module__.startswith("odrl_torch."):
            setattr(cls, name, inspect.getattr_static(cls, name))


def build(folder: Path) -> None:
    for module in map(importlib.import_module, PUBLIC):
        for name in module.__all__:
            export = getattr(module, name)
            setattr(module, name, export)  # pdoc reads the namespace, which lacks lazy exports
            if inspect.isclass(export):
                adopt_inherited_methods(export)
    pdoc.render.configure(docformat="google")
    pdoc.pdoc(*PUBLIC, output_directory=folder)


if __name__ == "__main__":
    build(Path(sys.argv[1]))
