"""One run can be lucky. So an error is measured ten times, each without 2 % of the points."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gpu_registration.cloud.scan import Reading, Scan
from gpu_registration.geometry import Array
from gpu_registration.pipeline.pipeline import Pipeline
from gpu_registration.settings import Settings

RUNS = 10
_DROPPED = 0.02

Error = Callable[[Array, Array], float]
"""Of a trajectory's stamps and poses."""


class Spread(NamedTuple):
    median: float
    worst: float


def spread_of(readings: Sequence[Reading], error: Error, settings: Settings) -> Spread:
    errors = [error(*_trajectory(_perturbed(readings, seed), settings)) for seed in range(RUNS)]
    return Spread(float(np.median(errors)), max(errors))


def _perturbed(readings: Sequence[Reading], seed: int) -> Iterable[Reading]:
    random = np.random.default_rng(seed)
    for reading in readings:
        if isinstance(reading, Scan):
            kept = random.random(len(reading.points)) > _DROPPED
            times = None if reading.point_times is None else reading.point_times[kept]
            yield dataclasses.replace(reading, points=reading.points[kept], point_times=times)
        else:
            yield reading


def _trajectory(readings: Iterable[Reading], settings: Settings) -> tuple[Array, Array]:
    pipeline = Pipeline(settings)
    for reading in readings:
        if isinstance(reading, Scan):
            pipeline.add(reading)
        else:
            pipeline.add_imu(reading)
    stamps, poses, _ = pipeline.mapper.final_trajectory()
    return stamps, poses
