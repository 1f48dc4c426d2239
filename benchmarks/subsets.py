"""Every run that has several sensors, with each subset of them: does one more ever do harm?"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation

from gpu_registration.cloud.scan import ImuSample, Reading, Scan
from gpu_registration.evaluation import drift, pose_errors
from gpu_registration.files.recordings.opening import open_recording
from gpu_registration.files.trajectories import read_poses
from gpu_registration.geometry import Array, exp, log, planar_pose
from gpu_registration.sensors.laser import decode_laser
from gpu_registration.settings import Settings
from gpu_registration.simulation import places
from gpu_registration.simulation.imu import Imu
from gpu_registration.simulation.lidars import PERIOD, Lidar
from gpu_registration.simulation.routes import Route
from gpu_registration.simulation.world import World

from . import data
from .perturbed import Error, spread_of
from .report import Row

_WHEELS, _IMU, _REAR = "wheels", "IMU", "rear lidar"
_MOUNTS = {"front": planar_pose(0.3, 0, 0), _REAR: planar_pose(-0.3, 0, np.pi)}
_MAX_SECONDS = 40.0  # of a simulated run


class _Run(NamedTuple):
    readings: list[Reading]
    sensors: tuple[str, ...]
    """Those beside the first lidar."""
    error: Error
    unit: str


def subsets(_: Path) -> Iterator[Row]:
    """Medians. The last column is the largest ratio of a subset's to that with one sensor less."""
    for name, make in _RUNS.items():
        run = make()
        medians = {}
        for count in range(len(run.sensors) + 1):
            for subset in itertools.combinations(run.sensors, count):
                readings = _only(run.readings, subset)
                spread = spread_of(readings, run.error, Settings(loop_closure=False))
                medians[subset] = spread.median
        ratios = [
            median / medians[tuple(each for each in subset if each != added)]
            for subset, median in medians.items()
            for added in subset
        ]
        alone = medians.pop(())
        yield {
            "run": name,
            "error in": run.unit,
            "one lidar": f"{alone:.3g}",
            "with": "; ".join(f"{' + '.join(key)} {each:.3g}" for key, each in medians.items()),
            "one more, at worst": f"{max(ratios):.2f}",
        }


def _only(readings: list[Reading], sensors: tuple[str, ...]) -> list[Reading]:
    kept: list[Reading] = []
    for each in readings:
        if isinstance(each, ImuSample):
            if _IMU in sensors:
                kept.append(each)
        elif each.frame != _REAR or _REAR in sensors:
            without_wheels = dataclasses.replace(each, wheel_pose=None, unlinked_wheel_pose=None)
            kept.append(each if _WHEELS in sensors else without_wheels)
    return kept


def _recorded(name: str) -> list[Reading]:
    return list(open_recording(data.DATA / name, Settings()).readings())


def _log(name: str) -> _Run:
    def error(stamps: Array, poses: Array) -> float:
        return 100 * data.accuracy(name, stamps, poses)["near_m"]

    return _Run(_recorded(f"laser/{name}.clf.bz2"), (_WHEELS,), error, "cm, near relations")


def _kitti() -> _Run:
    truth = read_poses(data.DATA / "imu/kitti-00/poses_lidar.txt").poses

    def error(_: Array, poses: Array) -> float:
        return drift(poses, truth, 10.0)["percent"]

    return _Run(_recorded("imu/kitti-00/drive.bag"), (_IMU,), error, "% of drift")


def _tripod() -> _Run:
    """The reference is this IMU's own attitude. It has gravity removed, so it is never fused."""
    truth = read_poses(data.DATA / "imu/vlp16-tripod/poses_lidar.txt").poses
    truth = np.linalg.inv(truth[0]) @ truth

    def error(_: Array, poses: Array) -> float:
        _, degrees = pose_errors(truth, np.linalg.inv(poses[0]) @ poses)
        return float(degrees.mean())

    return _Run(_recorded("imu/vlp16-tripod/tripod.bag"), (_IMU,), error, "° of attitude")


def _driven(name: str) -> _Run:
    """These bags have no reference but their wheels, which over a second are good to a few cm."""
    readings = _recorded(f"bags/{name}")
    wheels = {s.stamp: s.wheels.pose for s in readings if isinstance(s, Scan) and s.wheels}

    def distances(stamps: Array, poses: Array) -> Array:
        seconds = np.arange(min(wheels), max(wheels))
        steps = [np.diff(np.interp(seconds, stamps, axis)) for axis in poses[:, :2, 3].T]
        return np.asarray(np.hypot(*steps))

    by_wheels = distances(np.array(list(wheels)), np.array(list(wheels.values())))

    def error(stamps: Array, poses: Array) -> float:
        return 100 * float(np.abs(distances(stamps, poses) - by_wheels).mean())

    return _Run(readings, (_WHEELS,), error, "cm a second, against the wheels")


def _carried() -> _Run:
    """The gyro's integral is only a rough reference."""
    readings = _recorded("bags/turtlebot3-carried")
    samples = np.array([(s.stamp, *s.values[:3]) for s in readings if isinstance(s, ImuSample)])
    angles = cumulative_trapezoid(samples[:, 1:], samples[:, 0], axis=0, initial=0)
    steps = Rotation.from_rotvec(np.diff(angles, axis=0))
    attitudes = itertools.accumulate(steps, lambda a, b: a * b, initial=Rotation.identity())
    by_gyro = np.unwrap([each.as_euler("ZYX")[0] for each in attitudes])

    def error(stamps: Array, poses: Array) -> float:
        headings = np.unwrap(np.arctan2(poses[:, 1, 0], poses[:, 0, 0]))
        apart = headings - np.interp(stamps, samples[:, 0], by_gyro)
        return abs(float(np.degrees(apart[-1] - apart[0])))

    return _Run(readings, (_WHEELS, _IMU), error, "° of heading, against the gyro")


def _simulated(
    place: Callable[[], tuple[World, Route]], sensors: tuple[str, ...], **laser: Any
) -> _Run:
    """Each lidar sees the half before it. With options for a `laser`, it is one."""
    world, route = place()
    times: Array = np.arange(1, min(route.duration, _MAX_SECONDS), PERIOD / 2)
    lidars = [Lidar(world, route, seed=k, mount=each) for k, each in enumerate(_MOUNTS.values())]
    imu = Imu(route, rate=200)
    readings: list[Reading] = [*imu.samples(0.9, times[0] + PERIOD / 2)]
    for index, (time, by_wheels) in enumerate(zip(times, _by_wheels(route.at(times)), strict=True)):
        lidar = lidars[index % 2]
        scan = decode_laser(lidar.laser_message(time, **laser)) if laser else lidar.cloud(time)
        assert scan.point_times is not None
        kept = scan.points[:, 0] > 0
        readings += imu.samples(time + PERIOD / 2, time + PERIOD)
        half = Scan(
            scan.points[kept],
            time,
            scan.point_times[kept],
            frame=list(_MOUNTS)[index % 2],
            mount=lidar.mount,
            wheel_pose=by_wheels @ lidar.mount,
        )
        readings.append(half)

    def error(stamps: Array, poses: Array) -> float:
        return drift(poses, route.at(stamps), 10.0)["percent"]

    return _Run(readings, sensors, error, "% of drift")


def _by_wheels(poses: Array) -> list[Array]:
    """They count 3 % too far and 2 % too much turn, and veer by 0.01 rad a metre."""
    counted = [np.eye(4)]
    for step in np.linalg.solve(poses[:-1], poses[1:]):
        x, y, _, _, _, yaw = log(step).tolist()
        counted.append(counted[-1] @ exp([1.03 * x, 1.03 * y, 0, 0, 0, 1.02 * yaw + 0.01 * x]))
    return counted


_ALL = _WHEELS, _IMU, _REAR
_RUNS: dict[str, Callable[[], _Run]] = {
    "intel": functools.partial(_log, "intel"),
    "fr079": functools.partial(_log, "fr079"),
    "kitti-00": _kitti,
    "vlp16-tripod": _tripod,
    "racecar-40hz": functools.partial(_driven, "racecar-40hz"),
    "urg-corridor": functools.partial(_driven, "urg-corridor.bag"),
    "neato-wall-follower": functools.partial(_driven, "neato-wall-follower.bag"),
    "neato-ros2": functools.partial(_driven, "neato-ros2"),
    "turtlebot3-carried": _carried,
    "a building, 2D": functools.partial(_simulated, places.building, _ALL, limit=25.0),
    "corridors, 2D": functools.partial(_simulated, places.corridor_loop, _ALL, limit=8.0),
    "identical rooms, 2D": functools.partial(_simulated, places.identical_rooms, _ALL, limit=8.0),
    "a tunnel, 3D": functools.partial(_simulated, places.tunnel, _ALL),
    "hand-held, 3D": functools.partial(_simulated, places.hand_held, (_IMU, _REAR)),
}
