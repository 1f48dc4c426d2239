"""Stands in for the `cupy` module: only what the product may call, and no more lenient."""

import collections
import ctypes
import functools
import hashlib
import os
import re
import subprocess
import tempfile
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np

_HEADER = Path(__file__).with_name("cuda_on_host.h")
_GUARD, _JUNK = 64, 0xCD
_ONE_AT_A_TIME = threading.Lock()
_PROPERTIES = {
    "name": b"emulated GPU",
    "major": 8,
    "minor": 7,
    "multiProcessorCount": 2,
    "maxThreadsPerMultiProcessor": 512,
    "maxThreadsPerBlock": 128,
}

_traffic = collections.Counter()
_state = SimpleNamespace(launches_left=float("inf"))
cuda = SimpleNamespace(
    runtime=SimpleNamespace(
        getDevice=lambda: 0,
        getDeviceProperties=lambda device: _PROPERTIES,
        driverGetVersion=lambda: 12060,
    )
)


def _check_alive():
    """After a fault every call fails, as on a real GPU."""
    if _state.launches_left < 0:
        raise RuntimeError("CUDA_ERROR_ILLEGAL_ADDRESS: an illegal memory access was encountered")


class ndarray:
    def __init__(self, values, guards):
        self._values, self._guards = values, guards
        self.shape, self.dtype, self.nbytes = values.shape, values.dtype, values.nbytes

    @property
    def data(self):
        return SimpleNamespace(memset_async=self._memset)

    def _memset(self, value, size):
        _check_alive()
        assert size <= self.nbytes
        _traffic["fills"] += 1
        ctypes.memset(self._values.ctypes.data, value, size)

    def __len__(self):
        return len(self._values)

    def __getitem__(self, rows):
        if not isinstance(rows, slice) or rows.step is not None:
            raise TypeError("anything but a plain slice would make CuPy compile a kernel")
        return ndarray(self._values[rows], self._guards)

    def __array__(self, *_, **__):
        raise TypeError("a device array does not convert to NumPy by itself")

    def set(self, arr):
        _check_alive()
        if not isinstance(arr, np.ndarray) or (arr.dtype, arr.shape) != (self.dtype, self.shape):
            raise TypeError("set takes a NumPy array of the same type and shape")
        _traffic.update(uploads=1, bytes_up=self.nbytes)
        self._values[...] = arr

    def get(self):
        _check_alive()
        _traffic.update(downloads=1, bytes_down=self.nbytes)
        return self._values.copy()


def empty(shape, dtype=float):
    _check_alive()
    memory = np.full(int(np.prod(shape)) * np.dtype(dtype).itemsize + 2 * _GUARD, _JUNK, np.uint8)
    values = memory[_GUARD:-_GUARD].view(dtype).reshape(shape)
    return ndarray(values, (memory[:_GUARD], memory[-_GUARD:]))


class RawModule:
    def __init__(self, *, code, options):
        self._library = _compiled(code, options)

    def get_function(self, name):
        signature, launch = (self._library[f"{kind}_{name}"] for kind in ("signature", "launch"))
        signature.restype = launch.restype = ctypes.c_char_p
        return functools.partial(_launch, name, launch, signature().decode().split())


def _launch(name, launch, signature, grid, block, args):
    _state.launches_left -= 1
    _check_alive()
    (blocks,), (threads,) = grid, block
    if not (blocks > 0 and 0 < threads <= _PROPERTIES["maxThreadsPerBlock"] and threads % 32 == 0):
        raise ValueError(f"{name}: invalid launch of {blocks} blocks of {threads}")
    given, values = zip(*map(_by_value, args), strict=True)
    if list(given) != signature:
        raise TypeError(f"{name} takes {' '.join(signature)}, but got {' '.join(given)}")
    pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
    _traffic["launches"] += 1
    with _ONE_AT_A_TIME:
        fault = launch(blocks, threads, pointers)
    guards = (guard for each in args if isinstance(each, ndarray) for guard in each._guards)
    if fault or any((guard != _JUNK).any() for guard in guards):
        raise RuntimeError(f"{name}: {fault.decode() if fault else 'a write is out of bounds'}")


def _by_value(argument):
    """CuPy passes Python numbers as 64 bits, and a NumPy array only if it has one element."""
    if isinstance(argument, ndarray):
        return "*" + argument.dtype.str[1:], np.array([argument._values.ctypes.data], np.uint64)
    value = np.array(argument)
    if value.size != 1:
        raise TypeError("a host array was passed to a kernel")
    return value.dtype.str[1:], value


@functools.cache
def _compiled(code, options):
    kernels = re.findall(r"__global__ void (?:__launch_bounds__\(.*?\) )?(\w+)\(", code)
    text = _HEADER.read_text() + code + "".join(f"EXPORT({name})\n" for name in kernels)
    folder = Path(tempfile.gettempdir(), f"gpu_registration_emulation_{os.getuid()}")
    library = folder / f"{hashlib.sha256(text.encode()).hexdigest()[:20]}.so"
    if not library.exists():
        folder.mkdir(mode=0o700, exist_ok=True)
        draft = library.with_suffix(f".{os.getpid()}")
        flags = "-O1", "-shared", "-fPIC", "-fno-gnu-unique", "-fno-strict-aliasing", "-x", "c++"
        subprocess.run(["g++", *options, *flags, "-", "-o", draft], input=text.encode(), check=True)
        draft.replace(library)
    return ctypes.CDLL(str(library))
