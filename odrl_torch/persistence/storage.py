"""The saved format: a folder with one JSON file and one safetensors file. Reading it runs no code."""

import hashlib
import json
import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors.numpy

from odrl_torch import __version__
from odrl_torch.errors import InputError, ModelFileError
from odrl_torch.persistence.atomic import atomic_write

FORMAT = "odrl-torch model"
FORMAT_VERSION = 3
MANIFEST = "model.json"


class Saved(NamedTuple):
    """A folder's state, and the version of the format that it is in."""

    state: dict[str, Any]
    version: int


def write_model(path: str | os.PathLike[str], state: dict[str, Any], *, overwrite: bool = False) -> None:
    """Save ``state``, which is nested JSON values with numpy arrays anywhere inside, in the folder ``path``.

    The arrays' file is named after its contents and the manifest is replaced last, in one step. So wherever
    the writing stops, the folder holds the whole of the old model or the whole of the new one.
    """
    folder = Path(path)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, but a model is saved as a folder. Choose another name.")
    if (folder / MANIFEST).exists() and not overwrite:
        raise InputError(f"{folder} already holds a model. Choose another folder, or pass overwrite=True.")
    arrays: dict[str, np.ndarray] = {}
    packed = _pack(state, arrays)
    blob = safetensors.numpy.save(arrays)
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "library_version": __version__,
        "arrays_sha256": hashlib.sha256(blob).hexdigest(),
        "state": packed,
    }
    manifest["sha256"] = _checksum(manifest)
    folder_is_new = not folder.exists()
    try:
        with atomic_write(folder / _arrays_name(manifest), overwrite=True) as partial:
            partial.write_bytes(blob)
        with atomic_write(folder / MANIFEST, overwrite=overwrite) as partial:
            partial.write_text(json.dumps(manifest, indent=1) + "\n", encoding="ascii")
    finally:
        _remove_unused_arrays(folder)
        if folder_is_new:
            with suppress(OSError):
                folder.rmdir()  # succeeds only where nothing was written


def read_model(path: str | os.PathLike[str]) -> Saved:
    """The state saved in the folder ``path``.

    Raises:
        ModelFileError: If the model is missing, truncated, altered or in a newer format.
    """
    folder = Path(path)
    if folder.name == MANIFEST and folder.is_file():
        folder = folder.parent
    manifest = _read_manifest(folder)
    name = _arrays_name(manifest)
    if not (folder / name).is_file():
        raise _damaged(folder, f"{name} is missing")
    blob = (folder / name).read_bytes()
    if hashlib.sha256(blob).hexdigest() != manifest["arrays_sha256"]:
        raise _damaged(folder, f"{name} was truncated or altered")
    try:
        return Saved(_unpack(manifest["state"], safetensors.numpy.load(blob)), manifest["format_version"])
    except (KeyError, TypeError, ValueError, safetensors.SafetensorError) as error:
        raise _damaged(folder, f"{MANIFEST} and {name} do not fit together") from error


def to_bytes(state: dict[str, Any]) -> bytes:
    """``state`` as one safetensors file, such as a checkpoint can hold."""
    arrays: dict[str, np.ndarray] = {}
    manifest = json.dumps({"format_version": FORMAT_VERSION, "state": _pack(state, arrays)})
    return safetensors.numpy.save(arrays | {MANIFEST: np.frombuffer(manifest.encode(), np.uint8)})


def from_bytes(blob: bytes) -> Saved:
    """The inverse of ``to_bytes``."""
    arrays = safetensors.numpy.load(blob)
    manifest = json.loads(arrays[MANIFEST].tobytes())
    if manifest["format_version"] > FORMAT_VERSION:
        raise ModelFileError("This policy was saved by a newer odrl-torch than this one. Upgrade odrl-torch.")
    return Saved(_unpack(manifest["state"], arrays), manifest["format_version"])


def _read_manifest(folder: Path) -> dict[str, Any]:
    if not (folder / MANIFEST).is_file():
        reason = f"it has no {MANIFEST}" if folder.is_dir() else "there is no such folder"
        raise ModelFileError(
            f"No model was found at {folder}: {reason}. Give the folder that a model was saved to."
        )
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
    except (ValueError, RecursionError) as error:
        raise _damaged(folder, f"{MANIFEST} is truncated or is not JSON") from error
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise ModelFileError(f"{folder / MANIFEST} is not an {FORMAT}.")
    version = manifest.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ModelFileError(
            f"The model at {folder} has format version {version}, from odrl-torch "
            f"{manifest.get('library_version')}, which is newer than odrl-torch {__version__} can read "
            f"(version {FORMAT_VERSION}). Upgrade odrl-torch."
        )
    recorded = manifest.pop("sha256", None)
    if recorded != _checksum(manifest) or not str(manifest.get("arrays_sha256")).isalnum():
        raise _damaged(folder, f"{MANIFEST} was altered: its checksum does not match")
    return manifest


def _remove_unused_arrays(folder: Path) -> None:
    with suppress(OSError, ModelFileError):
        used = _arrays_name(_read_manifest(folder)) if (folder / MANIFEST).exists() else None
        for file in folder.glob(f"arrays-{'[0-9a-f]' * 16}.safetensors"):
            if file.name != used:
                file.unlink()


def _arrays_name(manifest: dict[str, Any]) -> str:
    return f"arrays-{str(manifest.get('arrays_sha256'))[:16]}.safetensors"


def _checksum(manifest: dict[str, Any]) -> str:
    # Of the values and not the bytes, so that a change of line endings does no harm.
    return hashlib.sha256(json.dumps(manifest, separators=(",", ":")).encode()).hexdigest()


def _damaged(folder: Path, fault: str) -> ModelFileError:
    return ModelFileError(
        f"The model at {folder} is damaged: {fault}. Restore it from a copy or fit it again."
    )


def _pack(value: object, arrays: dict[str, np.ndarray]) -> object:
    """Strict JSON for ``value``. Arrays move to ``arrays`` and leave a reference."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        key = str(len(arrays))
        arrays[key] = np.array(value, order="C")
        return {"$array": key}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, list | tuple):
        return [_pack(item, arrays) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        # Keys may be users' column names, so a leading $ is doubled to keep them apart from references.
        escaped = (f"${key}" if key.startswith("$") else key for key in value)
        return {key: _pack(item, arrays) for key, item in zip(escaped, value.values(), strict=True)}
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(
        f"A model's state holds only JSON values with text keys and numeric arrays, not {value!r}."
    )


def _unpack(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return [_unpack(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        return arrays[value["$array"]].copy()
    if "$float" in value:
        return float(value["$float"])
    return {key.removeprefix("$"): _unpack(item, arrays) for key, item in value.items()}
