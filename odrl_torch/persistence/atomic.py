"""Files that appear whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from odrl_torch.errors import InputError


def check_writable(path: str | os.PathLike[str], overwrite: bool) -> None:
    """Refuse a path that is not a plain file, or that exists without leave to overwrite it."""
    path = Path(path)
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a folder or a device, but the name of a file is needed.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or pass overwrite=True.")


@contextmanager
def atomic_write(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path to write to, which becomes ``path`` only if the block finishes."""
    check_writable(path, overwrite)
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.partial")
    try:
        if target.exists():  # a private file stays private
            partial.touch()
            shutil.copymode(target, partial)
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        check_writable(path, overwrite)  # another process may have been quicker
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
