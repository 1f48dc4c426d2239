"""Launches and transfers of the CUDA path, counted by the tests' mock driver, with no GPU."""

import importlib
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpu_registration.pipeline.pipeline import Pipeline
from gpu_registration.settings import Settings

from . import data
from .peers import alone
from .report import Row

_KINDS = "launches", "fills", "waits", "uploads", "bytes_up", "bytes_down"


def traffic(_: Path) -> Iterator[Row]:
    """The median of the scans that are no keyframe, and of those that are."""
    yield from alone(_counted)


def _counted() -> list[Row]:
    sys.path.insert(0, str(Path(__file__).parents[1] / "test/gpu"))
    driver, rows = importlib.import_module("mock_driver").install(), list[Row]()
    for name, first in (("fr079", 100), ("00-16beam", 0), ("00-64beam", 0)):
        pipeline, counts = Pipeline(Settings(device="cuda")), dict[str, list[list[int]]]()
        for scan in data.scans(name)[first : first + 30]:
            before, changes = [getattr(driver, kind) for kind in _KINDS], pipeline.mapper.changes
            pipeline.add(scan)
            spent = [getattr(driver, kind) - old for kind, old in zip(_KINDS, before, strict=True)]
            counts.setdefault(
                "mapped" if pipeline.mapper.changes > changes else "tracked", []
            ).append(spent)
        for role, each in reversed(counts.items()):
            medians = zip(_KINDS, np.median(each, axis=0), strict=True)
            rows += [
                {"a scan of": f"{name}, {role}"}
                | {k.replace("_", " "): f"{n:,.0f}" for k, n in medians}
            ]
    return rows
