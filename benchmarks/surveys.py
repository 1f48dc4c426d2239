"""The survey command on the simulated site: its four strategies, and very large stations."""

import itertools
import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpu_registration.cli.main import main
from gpu_registration.simulation import site

from .peers import alone, peak_megabytes
from .report import Row


def survey(_: Path) -> Iterator[Row]:
    trials = [(4, 1_000_000, *flags) for flags in itertools.product((True, False), repeat=2)]
    trials += [(2, count, True, True) for count in (1_000_000, 10_000_000)]
    for (stations, count), group in itertools.groupby(trials, lambda trial: trial[:2]):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            _write_stations(folder, stations, count)
            for _stations, _count, subsample, remove in group:
                yield {
                    "stations": f"{stations} of {count:,}",
                    "subsample": subsample,
                    "remove vegetation": remove,
                    **alone(_run, folder, f"subsample={subsample}", f"remove_vegetation={remove}"),
                }


def _write_stations(folder: Path, stations: int, count: int) -> None:
    poses = []
    for index in range(stations):
        points, pose = site.station(index, count)
        np.save(folder / f"{index}.npy", points)
        poses.append(pose[:3].ravel())
    np.savetxt(folder / "true.txt", poses)


def _run(folder: Path, *settings: str) -> Row:
    words = ["survey", *map(str, sorted(folder.glob("*.npy"))), "--out", str(folder)]
    words += ["--reference", str(folder / "true.txt"), *(f"--set={each}" for each in settings)]
    started = time.perf_counter()
    if main(words):
        raise RuntimeError("the survey failed")
    errors = json.loads((folder / "report.json").read_text())["station_errors"].values()
    return {
        "placed": len(errors),
        "worst error mm": f"{1e3 * max(error['distance'] for error in errors):.2f}",
        "seconds": f"{time.perf_counter() - started:.1f}",
        "peak MB": f"{peak_megabytes():.0f}",
    }
