"""Keep the first stage in a work folder, so that an interrupted fit need not cross-fit again."""

import hashlib
import pickle
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from torch import nn

from odrl_torch import memory
from odrl_torch.errors import InputError
from odrl_torch.memory import row_blocks
from odrl_torch.persistence.atomic import atomic_write
from odrl_torch.persistence.storage import MANIFEST, read_model, write_model
from odrl_torch.problems.nuisances import Nuisances
from odrl_torch.problems.problem import Problem
from odrl_torch.training.nets import weights_digest
from odrl_torch.training.workplace import Workplace


def first_stage_once(
    place: Workplace, problem: Problem, settings: Any, seed: int, compute: Callable[[int], Nuisances]
) -> tuple[int, Nuisances]:
    """The seed and nuisances kept in the work folder, or else those of ``compute(seed)``, which are kept."""
    if place.workdir is None:
        return seed, compute(seed)
    folder = place.workdir / "resume" / "nuisances"
    fingerprint = place.first(lambda: _fingerprint((problem, settings)))
    kept = place.first(lambda: _read(folder) if (folder / MANIFEST).exists() else None)
    if kept is None:
        nuisances = compute(seed)
        place.first(lambda: _write(folder, {"fingerprint": fingerprint, "seed": seed}, nuisances))
        return seed, nuisances
    if kept["fingerprint"] != fingerprint:
        raise InputError(
            f"{place.workdir} holds the first stage of a fit with other data, another seed or other nuisance "
            f"models. Repeat that fit exactly, or start afresh: delete {folder.parent}."
        )
    return kept["seed"], Nuisances(**kept["nuisances"])


def _write(folder: Path, state: dict[str, Any], nuisances: Nuisances) -> None:
    """Long arrays get files of their own, since a model's are copied in memory. The manifest comes last."""
    long = [k for k, v in vars(nuisances).items() if isinstance(v, np.ndarray) and memory.is_mapped(v)]
    for name in long:
        with atomic_write(folder / f"{name}.npy", overwrite=True) as partial, partial.open("wb") as file:
            np.save(file, getattr(nuisances, name))
    rest = {name: value for name, value in vars(nuisances).items() if name not in long}
    write_model(folder, state | {"nuisances": rest, "long": long})


def _read(folder: Path) -> dict[str, Any]:
    state = read_model(folder).state
    for name in state["long"]:
        state["nuisances"][name] = memory.spill(np.load(folder / f"{name}.npy"))
    return state


def _fingerprint(value: Any) -> str:
    """A digest of contents, which is the same in another process. A model's printed form leaves much out."""
    digest = hashlib.sha256()
    if isinstance(value, np.ndarray) and value.ndim and value.dtype.kind in "biuf":
        for rows in row_blocks(len(value), value[:1].size):
            digest.update(np.ascontiguousarray(value[rows]).data)
        return digest.hexdigest()
    if isinstance(value, nn.Module):
        return _fingerprint((repr(value), weights_digest(value)))
    if hasattr(value, "row_hashes"):  # inputs that are read lazily
        return _fingerprint((len(value), value.row_hashes()))
    if is_dataclass(value) and not isinstance(value, type):
        value = [getattr(value, field.name) for field in fields(value) if field.compare]
    if isinstance(value, Mapping | list | tuple):
        items = value.items() if isinstance(value, Mapping) else value
        return hashlib.sha256("".join(map(_fingerprint, items)).encode()).hexdigest()
    try:
        return joblib.hash(value)
    except (pickle.PicklingError, AttributeError, TypeError):  # such as a model that holds a lambda
        return joblib.hash(repr(value.get_params() if hasattr(value, "get_params") else value))
