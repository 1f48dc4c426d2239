"""Launches and transfers of the CUDA path, counted in the tests' emulation. No GPU is involved."""

import importlib
import sys
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

from gpu_registration.compute.cuda import CudaDevice
from gpu_registration.odometry.pipeline import Pipeline
from gpu_registration.settings import Settings

from . import data
from .report import Row


def traffic(_: Path) -> Iterator[Row]:
    with mock.patch.object(sys, "path", [str(Path(__file__).parents[1] / "test"), *sys.path]):
        emulation = importlib.import_module("emulation.cupy_on_host")
    with mock.patch.dict(sys.modules, cupy=emulation):
        device = CudaDevice()
    for name, first in (("fr079", 100), ("00-16beam", 0), ("00-64beam", 0)):
        pipeline, scans = Pipeline(Settings(), device=device), data.scans(name)[first : first + 30]
        for index, scan in enumerate(scans):
            if index == 5:
                emulation._traffic.clear()
            pipeline.add(scan)
        kinds = "launches", "fills", "uploads", "bytes_up", "downloads", "bytes_down"
        yield {"a scan of": name} | {
            k.replace("_", " "): f"{emulation._traffic[k] / 25:,.0f}" for k in kinds
        }
