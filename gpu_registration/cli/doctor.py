"""Report on this installation; with a GPU, check every kernel against the CPU."""

import argparse
import importlib
import os
import platform
import sys

from ..compute.comparison import ComparingDevice
from ..compute.cpu import CpuDevice
from ..compute.device import Device
from ..compute.nvrtc import compile_for
from ..compute.selection import checked_gpu
from ..errors import DeviceError, one_line


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--compile", metavar="ARCH", help="compile for, say, sm_87; needs no GPU")
    parser.add_argument(
        "--benchmark", action="store_true", help="time the main tasks on each device"
    )


def execute(options: argparse.Namespace) -> None:
    if options.compile:
        _compile(options.compile)
        return
    distro = os.environ.get("ROS_DISTRO", "no distribution is sourced")
    facts = {
        "Python": f"{platform.python_version()} on {platform.machine()}, {sys.executable}",
        "NumPy": _version("numpy"),
        "SciPy": _version("scipy"),
        "ROS": f"rclpy {_version('rclpy')}; {distro}",
        "CuPy": _version("cupy"),
        "driver": _driver(),
        "ouster-sdk": _version("ouster.sdk"),
    }
    print("\n".join(f"{name:12}{fact}" for name, fact in facts.items()))
    print(f"{'vectors':12}{CpuDevice().description}")
    gpus = []
    try:
        gpus.append(checked_gpu(probe=False))
        print(f"{'GPU':12}{gpus[0].description}")
    except DeviceError as error:
        print(f"{'GPU':12}none, so the CPU is used: {error}")
    if options.benchmark:
        from .benchmark import table

        print()
        for line in table([CpuDevice(), *gpus]):
            print(line, flush=True)
    elif gpus:
        _compare(gpus[0])


def _version(module: str) -> str:
    try:
        return str(getattr(importlib.import_module(module), "__version__", "is installed"))
    except Exception as error:  # A broken installation may raise anything.
        missing = isinstance(error, ModuleNotFoundError) and module.startswith(error.name or "?")
        return "is not installed" if missing else f"fails to import: {one_line(error)}"


def _driver() -> str:
    try:
        version = importlib.import_module("cupy").cuda.runtime.driverGetVersion()
    except Exception:
        return "unknown without CuPy"
    return f"for CUDA {version // 1000}.{version % 1000 // 10}" if version else "none"


def _compile(architecture: str) -> None:
    kernels = compile_for(architecture)
    print(
        "| kernel | registers | shared bytes | stack bytes | spilled bytes |\n|---|---|---|---|---|"
    )
    for name, resources in kernels.items():
        print(f"| {name} | {' | '.join(map(str, resources))} |")
    print(f"\n{len(kernels)} kernels compiled for {architecture}; none was run")


def _compare(gpu: Device) -> None:
    from ..simulation.exercise import exercise

    device = ComparingDevice(gpu)
    exercise(device)
    print(f"\n{'kernel':26}{'CPU ms':>9}{'GPU ms':>9}")
    for name, each in device.comparisons.items():
        launches = max(each.launches, 1)
        cpu_ms = 1e3 * each.cpu_seconds / launches
        gpu_ms = 1e3 * each.other_seconds / launches
        verdict = "agrees" if each.agrees else f"DIFFERS in {each.differing:.0%} of its values"
        print(f"{name:26}{cpu_ms:9.3f}{gpu_ms:9.3f}  {verdict}")
    if wrong := [name for name, each in device.comparisons.items() if not each.agrees]:
        raise DeviceError(
            f"the GPU disagrees with the CPU in {', '.join(wrong)}; set device to cpu"
        )
