"""`doctor --benchmark`: the headline tasks on each device, on generated data."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from ..cloud.scan import Scan
from ..compute.device import Device
from ..compute.selection import timed
from ..mapping.grid.renderer import PriorMap
from ..mapping.stored import StoredMap
from ..pipeline.pipeline import Pipeline
from ..registration.api import register_on
from ..registration.spectrum import spectrum
from ..sensors.laser import decode_laser
from ..settings import Settings
from ..simulation.lidars import PERIOD, Lidar
from ..simulation.places import building

_SCANS = 12
Task = tuple[str, int, Callable[[Device], object]]


def table(devices: list[Device]) -> Iterator[str]:
    """In Markdown, a line at a time."""
    yield f"| ms for | {' | '.join(device.description for device in devices)} |"
    yield "|---" * (1 + len(devices)) + "|"
    for title, count, task in _tasks(devices[0]):
        cells = [f"{1e3 * timed(task, device) / count:.2f}" for device in devices]
        yield f"| {title} | {' | '.join(cells)} |"


def _tasks(cpu: Device) -> Iterator[Task]:
    lidar, times = Lidar(*building(height=1.0)), 2 + PERIOD * np.arange(_SCANS)
    lasers = [decode_laser(lidar.laser_message(time, 1081)) for time in times]
    yield "a scan of 2D odometry", _SCANS, functools.partial(_track, lasers, None)
    for beams in (16, 64):
        clouds = [lidar.cloud(time, 1024, np.linspace(15, -15, beams)) for time in times]
        yield f"a scan of {beams} beams", _SCANS, functools.partial(_track, clouds, None)
    for title, method in {"a pair by GICP": "gicp", "a global pair": "region-features"}.items():
        yield title, 1, functools.partial(_match, clouds[3], clouds[0], method)
    around = [decode_laser(lidar.laser_message(time)) for time in lidar.times(3 * PERIOD)]
    opened = StoredMap(PriorMap(_track(around, None, cpu).mapper.grid()))
    yield "a search of a whole map", 1, functools.partial(_track, lasers[:1], opened)
    yield (
        "a spectrum",
        1,
        functools.partial(spectrum, points=lasers[0].points, sigma=0.05, order=32),
    )


def _track(scans: list[Scan], opened: StoredMap | None, device: Device) -> Pipeline:
    pipeline = Pipeline(Settings(), device=device, opened=opened)
    for scan in scans:
        pipeline.add(scan)
    return pipeline


def _match(source: Scan, target: Scan, method: str, device: Device) -> None:
    register_on(device, source.points, target.points, np.eye(4), Settings(method=method))
