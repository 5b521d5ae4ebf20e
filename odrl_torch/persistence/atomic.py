"""Files that appear whole or not at all."""

import os
import secrets
import shutil
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from glob import escape
from pathlib import Path

from odrl_torch.errors import InputError

_ABANDONED_SECONDS = 3600  # a partial file that nothing has written to for this long was left by a kill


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
    for left in target.parent.glob(f".{escape(target.name[:50])}.{'[0-9a-f]' * 8}.partial"):
        with suppress(OSError):
            if time.time() - left.stat().st_mtime > _ABANDONED_SECONDS:
                left.unlink()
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
    except OSError as error:
        if error.errno and error.filename in (None, str(partial)):  # a full disk names no file
            error.filename = os.fspath(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def handling(number: signal.Signals, handler: Callable[[int], None]) -> Iterator[None]:
    """Handle a signal inside the block, unless it is ignored or this is not the thread that gets signals."""
    earlier = signal.getsignal(number)
    if earlier in (None, signal.SIG_IGN) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(number, lambda number, _: handler(number))
    try:
        yield
    finally:
        signal.signal(number, earlier)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM until the end of the block, so that several files change together."""
    received: list[int] = []
    try:
        with handling(signal.SIGINT, received.append), handling(signal.SIGTERM, received.append):
            yield
    finally:
        if received:
            signal.raise_signal(received[0])
