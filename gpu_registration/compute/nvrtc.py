"""NVRTC: finding it, and compiling the kernels for a GPU that need not be here."""

import contextlib
import ctypes
import importlib.util
import re
from pathlib import Path
from typing import NamedTuple

from ..errors import DeviceError, SettingError, one_line
from . import cuda_source

_ADDED_BY_CUPY = ("-ftz=true",)


class Resources(NamedTuple):
    registers: int
    shared_bytes: int
    stack_bytes: int
    spilled_bytes: int


def load_from_wheels() -> None:
    """pip puts NVRTC where CuPy 13 does not look. Once loaded, it is found by its name."""
    spec = importlib.util.find_spec("nvidia")
    for folder in map(Path, (spec and spec.submodule_search_locations) or ()):
        for name in ("libnvrtc-builtins.so.*", "libnvrtc.so.*"):
            for path in folder.glob(f"*/lib/{name}"):
                with contextlib.suppress(OSError):  # CuPy will say what is missing
                    ctypes.CDLL(str(path))


def compile_for(architecture: str) -> dict[str, Resources]:
    """What each kernel needs on `architecture`, such as sm_87."""
    if not (number := re.fullmatch(r"(?:sm_?)?(\d{2,3}[af]?)", architecture.replace(".", ""))):
        raise SettingError(f"an architecture is named like sm_87, not {architecture!r}")
    try:
        load_from_wheels()
        nvrtc = importlib.import_module("cupy.cuda").nvrtc
        program = nvrtc.createProgram(cuda_source.source(), "kernels.cu", [], [])
    except Exception as error:
        raise DeviceError(
            f"compiling needs CuPy and NVRTC (docs/install.md): {one_line(error)}"
        ) from error
    options = *cuda_source.OPTIONS, *_ADDED_BY_CUPY, f"-arch=sm_{number[1]}", "--ptxas-options=-v"
    try:
        nvrtc.compileProgram(program, options)
        log = nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError as error:
        cause = " ".join(nvrtc.getProgramLog(program).split())[:1000]
        raise DeviceError(f"NVRTC cannot compile for sm_{number[1]}: {cause}") from error
    finally:
        nvrtc.destroyProgram(program)
    entries = log.split("Compiling entry function 'cuda_")[1:]
    return {entry.partition("'")[0]: _resources(entry) for entry in sorted(entries)}


def _resources(entry: str) -> Resources:
    words = "registers", "bytes smem", "bytes stack frame", "bytes spill stores"
    found = (re.search(rf"(\d+) {word}", entry) for word in words)
    return Resources(*(int(each[1]) if each else 0 for each in found))
