"""A simulated GPU for a CPU-only torch. It computes on the host, and keeps a device's rules.

    python tests/gpu/simulated.py cuda tests/gpu/test_cuda.py    # or mps; the rest goes to pytest

``device.cpp`` fills torch's empty dispatch key for the device. So tensors are plain ones whose device is
really "cuda", and torch's own autocast, GradScaler and refusal of ``.numpy()`` apply, as do Lightning's
accelerator and every branch on the kind of device. It refuses mixed devices, CPU generators, integer matrix
products and, for MPS, float64. It shows nothing of speed, real kernels' rounding, races, cuDNN or NCCL.
"""

import ctypes
import hashlib
import os
import platform
import subprocess
import sys
import tempfile
import traceback
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

SOURCE = Path(__file__).with_name("device.cpp")
MEMORY = 16 * 2**30
# Composite operators that would look for the device's own kernel.
ON_HOST = ("convolution", "convolution_backward", "native_layer_norm", "native_group_norm", "addr")


class Device:
    """Stands in for the functions of ``torch.cuda`` or ``torch.mps`` that have the names of its methods."""

    def __init__(self, kind):
        self._library, self._waits = _build(kind), None
        self._callback = ctypes.CFUNCTYPE(None, ctypes.c_char_p)(self._note_wait)
        self._library.start(self._callback)
        for name in ON_HOST:
            self._library.on_host(name.encode())

    def is_initialized(self):
        return self._library.get_launches() > 0

    def busy_seconds(self):
        """The processor time spent so far on what a real device would do itself."""
        return self._library.get_busy_nanoseconds() / 1e9

    def computing_seconds(self):
        """The host's processor time so far, in gaps of over 1 ms between the device's operations."""
        return self._library.get_computing_nanoseconds() / 1e9

    def current_device(self):
        return self._library.get_device()

    def set_device(self, device):
        """Returns the one before."""
        before, index = self.current_device(), self._index(device)
        if index >= 0:
            self._library.set_device(index)
        return before

    def memory_allocated(self, device=None):
        return self._library.get_held(self._index(device))

    def manual_seed(self, seed):
        self._library.seed(ctypes.c_ulong(seed))

    def get_rng_state(self, device=None):
        state = torch.get_rng_state()
        self._library.state(ctypes.c_void_p(state.data_ptr()), 0)
        return state

    def set_rng_state(self, state, device=None):
        self._library.state(ctypes.c_void_p(state.data_ptr()), 1)

    def set_sync_debug_mode(self, mode):
        """Raises at the next change of mode, since a callback from C++ cannot."""
        waits, self._waits = self._waits, [] if mode == "error" else None
        if waits:
            raise RuntimeError(f"called a synchronizing CUDA operation: {waits[0]}")

    def _note_wait(self, reason):
        if self._waits is not None:
            self._waits.append(f"{reason.decode()}, in\n{''.join(traceback.format_stack(limit=6))}")

    def _index(self, device):
        index = device if isinstance(device, int | None) else torch.device(device).index
        return self.current_device() if index is None else index


def install(kind):
    """Make the device exist for the rest of this process, which must not have loaded Lightning yet."""
    device = Device(kind)
    functions = {name: getattr(device, name) for name in ("manual_seed", "get_rng_state", "set_rng_state")}
    functions |= dict.fromkeys(("_lazy_init", "empty_cache", "synchronize"), _returning(None))
    functions |= {"is_available": _returning(True), "device_count": _returning(2 if kind == "cuda" else 1)}
    if kind == "cuda":
        functions |= _cuda_functions(device)
    else:
        functions["recommended_max_memory"] = _returning(MEMORY)
        torch.backends.mps.is_available = torch.backends.mps.is_macos_or_newer = _returning(True)
        platform.processor = _returning("arm")
    for name, function in functions.items():
        setattr(getattr(torch, kind), name, function)
    torch.accelerator.current_stream = _returning(SimpleNamespace(is_capturing=_returning(False)))
    # A CPU-only torch cannot make the device's storage by itself.
    torch.UntypedStorage.clone = lambda self: _moved(self, self.device, copy=True)
    torch.UntypedStorage.to = lambda self, *, device, non_blocking=False: _moved(self, device)
    torch.UntypedStorage.mps = lambda self: _moved(self, "mps")
    return device


def _cuda_functions(device):
    own = ("is_initialized", "current_device", "set_device", "memory_allocated", "set_sync_debug_mode")
    return {name: getattr(device, name) for name in own} | {
        "_exchange_device": device.set_device,
        "_maybe_exchange_device": device.set_device,
        "default_generators": (device, device),
        "manual_seed_all": device.manual_seed,
        "get_rng_state_all": lambda: [device.get_rng_state()],
        "set_rng_state_all": lambda states: device.set_rng_state(states[0]),
        "memory_reserved": device.memory_allocated,
        "mem_get_info": _returning((MEMORY, MEMORY)),
        "is_bf16_supported": _returning(True),
        "is_current_stream_capturing": _returning(False),
        "get_device_capability": _returning((8, 0)),
        "get_device_name": _returning("simulated"),
    }


def _returning(value):
    return lambda *_, **__: value


def _moved(storage, device, copy=False):
    flat = torch.empty(0, dtype=torch.uint8, device=storage.device).set_(storage)
    return flat.to(device, copy=copy).untyped_storage()


def _build(kind):
    """Compiling takes half a minute, so the library is kept in the temporary folder."""
    key = hashlib.sha256(SOURCE.read_bytes() + torch.__version__.encode()).hexdigest()[:12]
    built = Path(tempfile.gettempdir()) / f"odrl-simulated-{kind}-{os.getuid()}-{key}.so"
    if not built.exists():
        root, partial = Path(torch.__file__).parent, built.with_suffix(f".{os.getpid()}")
        flags = ["-O0", "-w", "-std=c++20", "-shared", "-fPIC", f"-DKIND={kind.upper()}"]
        torch_flags = [f"-I{root}/include", f"-L{root}/lib", "-lc10", "-ltorch_cpu"]
        subprocess.run(["g++", *flags, SOURCE, *torch_flags, "-o", partial], check=True)
        partial.replace(built)
    library = ctypes.CDLL(str(built))
    library.get_launches.restype = library.get_held.restype = ctypes.c_long
    library.get_busy_nanoseconds.restype = library.get_computing_nanoseconds.restype = ctypes.c_long
    return library


if __name__ == "__main__":
    install(sys.argv[1])
    sys.exit(pytest.main(sys.argv[2:]))
