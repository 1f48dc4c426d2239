"""`doctor --benchmark`: the headline tasks on each device, on generated data."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..cloud.scan import Scan
from ..compute.device import Device
from ..compute.selection import timed
from ..mapping.grid.prior_map import PriorMap
from ..mapping.stored import StoredMap
from ..pipeline.pipeline import Pipeline
from ..registration.api import register_on
from ..registration.spectrum import spectrum
from ..sensors.laser import decode_laser
from ..settings import Settings
from ..simulation.lidars import PERIOD, Lidar
from ..simulation.places import building

_SCANS = 12


class Task(NamedTuple):
    title: str
    run: Callable[[Device], object]
    scans: int = 1
    """The time is reported for one of this many."""


def table(devices: list[Device]) -> Iterator[str]:
    """In Markdown, a line at a time."""
    yield f"| ms for | {' | '.join(device.description for device in devices)} |"
    yield "|---" * (1 + len(devices)) + "|"
    for task in _tasks(devices[0]):
        cells = [f"{1e3 * timed(task.run, device) / task.scans:.2f}" for device in devices]
        yield f"| {task.title} | {' | '.join(cells)} |"


def _tasks(cpu: Device) -> Iterator[Task]:
    lidar = Lidar(*building(height=1.0))
    times = 2 + PERIOD * np.arange(_SCANS)
    lasers = [decode_laser(lidar.laser_message(time, 1081)) for time in times]
    yield Task("a scan of 2D odometry", functools.partial(_track, lasers, None), _SCANS)
    for beams in (16, 64):
        clouds = [lidar.cloud(time, 1024, np.linspace(15, -15, beams)) for time in times]
        yield Task(f"a scan of {beams} beams", functools.partial(_track, clouds, None), _SCANS)
    for title, method in {"a pair by GICP": "gicp", "a global pair": "region-features"}.items():
        yield Task(title, functools.partial(_match, clouds[3], clouds[0], method))
    around = [decode_laser(lidar.laser_message(time)) for time in lidar.times(3 * PERIOD)]
    opened = StoredMap(PriorMap(_track(around, None, cpu).mapper.grid()))
    yield Task("a search of a whole map", functools.partial(_track, lasers[:1], opened))
    points = lasers[0].points
    yield Task("a spectrum", functools.partial(spectrum, points=points, sigma=0.05, order=32))


def _track(scans: list[Scan], opened: StoredMap | None, device: Device) -> Pipeline:
    pipeline = Pipeline(Settings(), device=device, opened=opened)
    for scan in scans:
        pipeline.add(scan)
    return pipeline


def _match(source: Scan, target: Scan, method: str, device: Device) -> None:
    settings = Settings(method=method)
    register_on(device, source.points, target.points, initial=np.eye(4), settings=settings)
