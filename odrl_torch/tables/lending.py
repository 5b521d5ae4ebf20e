"""One scratch copy of a large table for all the processes that a launcher starts on a machine.

The first of them reads the table, and hands the others its open scratch file over a local socket. Neither has
a name on disk, so a kill still leaves nothing behind. Only Linux has such sockets; elsewhere each one reads.
"""

import hashlib
import json
import mmap
import os
import socket
import struct
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import IO

import numpy as np

from odrl_torch import memory
from odrl_torch.data.schema import Covariates, Schema

Read = Callable[[IO[bytes] | None], Covariates]  # reads the table into this scratch file, or one of its own

_PATIENCE = 120.0  # seconds for torchrun's first process to reach the table. Its reading may take any time


def read_once(read: Read, key: str) -> Covariates:
    """The table, read by this machine's first process. ``key`` says which table, and how it is read."""
    if sys.platform != "linux":
        return read(None)
    # torchrun is the parent of them all. Lightning has the first start the others, once it has read.
    torchrun, first = "TORCHELASTIC_RUN_ID" in os.environ, not int(os.environ.get("LOCAL_RANK") or 0)
    launcher = os.getpid() if first and not torchrun else os.getppid()
    address = f"\0odrl-{launcher}-{hashlib.sha256(key.encode()).hexdigest()}"
    if first:
        return _lend(address, read)
    borrowed = _borrow(address, _PATIENCE if torchrun else 0)
    return read(None) if borrowed is None else borrowed


def _lend(address: str, read: Read) -> Covariates:
    server = socket.socket(socket.AF_UNIX)
    try:
        server.bind(address)
        server.listen()
    except OSError:
        server.close()
        return read(None)
    file = memory.nameless_file()
    try:
        table = read(file)
    except BaseException:
        server.close()  # the others then read for themselves, and meet the same error
        file.close()
        raise
    layout = {"shape": table.values.shape, "dtype": table.values.dtype.str, "schema": table.schema.to_dict()}
    threading.Thread(target=_serve, args=(server, file, json.dumps(layout).encode()), daemon=True).start()
    return table


def _serve(server: socket.socket, file: IO[bytes], layout: bytes) -> None:
    while True:
        with server.accept()[0] as peer, suppress(OSError):
            if _same_user(peer):
                socket.send_fds(peer, [b"\0"], [file.fileno()])
                peer.sendall(layout)


def _borrow(address: str, patience: float) -> Covariates | None:
    deadline = time.monotonic() + patience
    with socket.socket(socket.AF_UNIX) as peer, suppress(OSError):
        while peer.connect_ex(address):
            if time.monotonic() >= deadline:
                return None
            time.sleep(0.1)
        if _same_user(peer) and (descriptors := socket.recv_fds(peer, 1, 1)[1]):
            with open(descriptors[0], "rb") as file, peer.makefile("rb") as message:
                layout = json.load(message)
                mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            values: np.ndarray = np.ndarray(layout["shape"], layout["dtype"], mapping)
            return Covariates(values, Schema.from_dict(layout["schema"]))
    return None


def _same_user(peer: socket.socket) -> bool:
    """Such a socket has no permissions, and the table is not for the machine's other users."""
    credentials = peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, struct.calcsize("iII"))
    return struct.unpack("iII", credentials)[1] == os.geteuid()
