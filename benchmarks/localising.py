"""Localising on real logs: in maps that have been spoilt, and after a restart."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpu_registration import Odometry
from gpu_registration.cloud.scan import Scan
from gpu_registration.files.maps.nav2_map import read_grid, write_grid
from gpu_registration.files.maps.opening import open_map
from gpu_registration.geometry import Array, Pose
from gpu_registration.mapping.grid.occupancy import FREE
from gpu_registration.pipeline.pipeline import Pipeline
from gpu_registration.settings import Settings
from gpu_registration.simulation.spoilt_maps import SPOILERS, bend_at, bent

from . import data
from .report import Row

_LOGS = ("intel", "fr079")
_PERIOD = 0.2  # seconds between their scans
_STARTS = 6  # in each log
_SCANS = 400  # that the robot drives for, which is about 15 m
_WRONG = 0.5  # metres
_PLACES = 12  # at which it is restarted
_WAIT = 10  # scans, or two seconds


class _Sample(NamedTuple):
    """A scan that has a reference."""

    is_on_the_map: bool
    is_localised: bool
    error: float
    sigma: float
    """Of the position, as `amcl_pose` gives it."""


def spoilt(folder: Path) -> Iterator[Row]:
    """The robot wakes with no hint and no wheels, at evenly spread places of two logs."""
    logs = {name: data.scans(name) for name in _LOGS}
    for title, spoil in SPOILERS.items():
        samples: list[_Sample] = []
        for name, scans in logs.items():
            grid = spoil(read_grid(data.DATA / "maps" / name / "map.yaml"))
            write_grid(folder, grid)
            truth = {index: pose[:2, 3] for index, pose in data.poses_in_map(name).items()}
            if spoil is bent:
                truth = {i: np.array([x, y + bend_at(grid, x)]) for i, (x, y) in truth.items()}
            east = grid.origin[0] + np.nonzero(grid.cells == FREE)[1].max() * grid.resolution
            for start in np.linspace(0, max(truth) - _SCANS, _STARTS).astype(int):
                samples += _drive(folder, scans, int(start), truth, east=east)

        is_on_the_map, is_localised, errors, sigmas = map(np.array, zip(*samples, strict=True))
        is_right = is_localised & (errors < _WRONG)
        yield {
            "map": title,
            "right and localised": f"{is_right[is_on_the_map].mean():.2f}",
            "wrong but localised": f"{np.mean(is_localised & ~is_right):.3f}",
            "median error": f"{np.median(errors[is_right]):.3f} m",
            "within 3 sigma": f"{np.mean((errors < 3 * sigmas)[is_localised]):.3f}",
        }


def _drive(
    folder: Path, scans: list[Scan], start: int, truth: dict[int, Array], east: float
) -> Iterator[_Sample]:
    odometry = Odometry(map=folder / "map.yaml")
    for index in range(start, start + _SCANS):
        estimate = odometry.add_scan(scans[index].points, _PERIOD * index)
        if index in truth:
            covariance = odometry._pipeline.mapper.correction.covariance
            yield _Sample(
                is_on_the_map=truth[index][0] < east,
                is_localised=estimate.localised,
                error=float(np.linalg.norm(estimate.map_pose[:2, 3] - truth[index])),
                sigma=0.0 if covariance is None else float(np.sqrt(covariance[:2, :2].trace() / 2)),
            )


def restarts(_: Path) -> Iterator[Row]:
    """The robot stands at twelve places of intel for two seconds, and remembers a pose."""
    scans, truth = data.scans("intel"), data.poses_in_map("intel")
    places = [list(truth)[k] for k in np.linspace(0, len(truth) - 1, _PLACES).astype(int)]
    trials: dict[str, list[tuple[int, Pose | None]]] = {
        "nothing": [(place, None) for place in places],
        "that place": [(place, truth[place]) for place in places],
        "each other place": [(a, truth[b]) for a, b in itertools.permutations(places, 2)],
    }
    for title, pairs in trials.items():
        errors = [_errors_at_rest(scans[place], truth[place], memory) for place, memory in pairs]
        yield {
            "it remembers": title,
            "localised": f"{sum(bool(each) for each in errors)} of {len(pairs)}",
            "ever wrong but localised": sum(max(each, default=0) > _WRONG for each in errors),
        }


def _errors_at_rest(scan: Scan, truth: Pose, remembered: Pose | None) -> list[float]:
    """Of the scans that were localised."""
    settings = Settings(map=str(data.DATA / "maps/intel/map.yaml"))
    pipeline = Pipeline(settings, opened=open_map(settings))
    if remembered is not None:
        pipeline.set_pose(remembered, is_remembered=True)
    estimates = [pipeline.add(Scan(scan.points, _PERIOD * k)) for k in range(_WAIT)]
    localised = (each.map_pose for each in estimates if each.localised)
    return [float(np.linalg.norm(pose[:2, 3] - truth[:2, 3])) for pose in localised]
