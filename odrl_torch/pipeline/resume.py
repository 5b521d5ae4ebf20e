"""Keep the first stage in a work folder, so that an interrupted fit need not cross-fit again."""

import hashlib
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from odrl_torch.data.study import Study
from odrl_torch.errors import InputError
from odrl_torch.nuisance import Nuisances
from odrl_torch.persistence.storage import MANIFEST, read_model, write_model

_CHUNK_ROWS = 4096


def first_stage_once(
    workdir: Path, study: Study, settings: Any, seed: int, compute: Callable[[int], Nuisances]
) -> tuple[int, Nuisances]:
    """The seed and nuisances kept in ``workdir``, or else those of ``compute(seed)``, which are then kept."""
    folder, fingerprint = workdir / "resume" / "nuisances", _fingerprint(study, settings)
    if not (folder / MANIFEST).exists():
        nuisances = compute(seed)
        folder.mkdir(parents=True, exist_ok=True)
        write_model(folder, {"fingerprint": fingerprint, "seed": seed, "nuisances": asdict(nuisances)})
        return seed, nuisances
    kept = read_model(folder)
    if kept["fingerprint"] != fingerprint:
        raise InputError(
            f"{workdir} holds the first stage of a fit with other data, another seed or other nuisance "
            f"settings. Repeat that fit exactly, or start afresh: delete {folder.parent}, or leave out "
            "--resume."
        )
    return kept["seed"], Nuisances(**kept["nuisances"])


def _fingerprint(study: Study, settings: Any) -> str:
    digest = hashlib.sha256(repr((settings, study.coding, study.covariates.schema)).encode())
    for array in (
        study.covariates.values,
        study.outcome,
        study.arm,
        study.propensity,
        study.weight,
        study.groups,
    ):
        digest.update(b"|")
        for start in range(0, 0 if array is None else len(array), _CHUNK_ROWS):
            digest.update(np.ascontiguousarray(array[start : start + _CHUNK_ROWS]).data)  # type: ignore[index]
    return digest.hexdigest()
