"""Localisation: what a search and a localised scan cost. And closing loops, beside KISS-SLAM."""

import importlib
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpu_registration import Odometry
from gpu_registration.files.maps.nav2_map import read_grid, write_grid
from gpu_registration.geometry import Array
from gpu_registration.registration.procrustes import best_rotation

from . import data
from .contenders import THREADS, US
from .peers import alone, peak_megabytes
from .report import Row

_STARTS, _SCANS = range(1000, 12_000, 1500), 400


def localisation(folder: Path) -> Iterator[Row]:
    """The larger map is intel beside nine copies of it, each mirrored or squeezed."""
    grid = read_grid(data.DATA / "maps/intel/map.yaml")
    columns = np.arange(width := grid.cells.shape[1])
    others = [
        grid.cells[::-1, (columns * (0.8 + k / 20)).astype(int).clip(max=width - 1)]
        for k in range(9)
    ]
    rows = [np.hstack(parts) for parts in ([grid.cells, *others[:4]], others[4:])]
    write_grid(folder, grid._replace(cells=np.vstack(rows)))
    for title, path in {"intel": data.DATA / "maps/intel", "ten times that": folder}.items():
        yield {"map": title} | alone(_localised, path / "map.yaml")


def _localised(path: Path) -> Row:
    scans, searches, followed, tracked, found = data.scans("intel"), [], [], [], 0
    for start in _STARTS:
        for opened in (path, ""):
            odometry, was_sure = Odometry(map=opened, threads=THREADS, loop_closure=False), False
            for index in range(start, start + _SCANS):
                started = time.perf_counter()
                is_sure = odometry.add_scan(scans[index].points, index / 5).localised
                seconds = time.perf_counter() - started
                if not opened:
                    tracked.append(seconds)
                elif index == start:
                    searches.append(seconds)
                elif was_sure:
                    followed.append(seconds)
                was_sure = is_sure
            found += was_sure
    return {
        "found": f"{found} of {len(_STARTS)}",
        "the first search, in tracked scans": f"{np.mean(searches) / np.mean(tracked):.0f}",
        "a localised scan, in tracked ones": f"{np.mean(followed) / np.mean(tracked):.2f}",
        "peak MB": f"{peak_megabytes():.0f}",
    }


def loops(_: Path) -> Iterator[Row]:
    """On nclt-loops. The error is what the best rigid fit of the path leaves."""
    outcomes = {who: alone(_closed, who) for who in (US, "KISS-SLAM")}
    for who, (seconds, error) in outcomes.items():
        yield {
            "who": who,
            "mean ms": f"{1e3 * seconds:.1f}",
            "times ours": f"{seconds / outcomes[US][0]:.1f}",
            "error": f"{error:.1f} m",
        }


def _closed(who: str) -> tuple[float, float]:
    rows, stamps, truth = data.sequence("places/nclt-loops")
    clouds = [each[:, :3] if who == US else each[:, :3].astype(float) for each in rows]
    started = time.perf_counter()
    if who == US:
        odometry = Odometry(threads=THREADS, device="cpu")
        for cloud, stamp in zip(clouds, stamps, strict=True):
            odometry.add_scan(cloud, stamp)
        poses = odometry.trajectory().poses
    else:
        config = importlib.import_module("kiss_slam.config").load_config(None)
        slam, started = (
            importlib.import_module("kiss_slam.slam").KissSLAM(config),
            time.perf_counter(),
        )
        for cloud in clouds:
            slam.process_scan(cloud, np.zeros(0))
        poses = np.array(slam.poses)[-len(clouds) :]
    return (time.perf_counter() - started) / len(clouds), _aligned_error(poses, truth)


def _aligned_error(poses: Array, truth: Array) -> float:
    ours, theirs = (each[:, :3, 3] - each[:, :3, 3].mean(axis=0) for each in (poses, truth))
    return float(np.sqrt(3 * np.mean((ours @ best_rotation(theirs.T @ ours).T - theirs) ** 2)))
