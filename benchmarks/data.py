"""The recordings and their references, found through GPU_REGISTRATION_DATA."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpu_registration import read_scans
from gpu_registration.cloud.scan import Scan
from gpu_registration.evaluation import drift, relation_errors
from gpu_registration.files.clouds.reading import read_cloud
from gpu_registration.files.trajectories import read_poses
from gpu_registration.geometry import Array, Pose, inverse, planar_pose, transform

DATA = Path(os.environ.get("GPU_REGISTRATION_DATA", Path(__file__).parents[2] / "shared/data"))
Pair = tuple[Array, Array, Pose]


def scans(name: str, stride: int = 1, **settings: object) -> list[Scan]:
    """Of a KITTI folder or a laser log, by its short name."""
    folder = DATA / "kitti" / name
    path = folder if folder.exists() else DATA / f"laser/{name}.clf.bz2"
    return list(read_scans(path, stride=stride, **settings))


def accuracy(name: str, stamps: Array, poses: Array, stride: int = 1) -> dict[str, float]:
    if (folder := DATA / "kitti" / name).exists():
        return drift(poses, read_poses(folder / "poses_lidar.txt").poses[::stride], 10.0)
    ends, relations = read_poses(DATA / f"laser/{name}.relations")
    assert ends is not None
    return relation_errors(stamps, poses, ends, relations)


def sequence(name: str) -> tuple[list[Array], Array, Array]:
    """Of a folder in KITTI's layout: each frame's four columns, the stamps and the true poses."""
    files = sorted((DATA / name).glob("velodyne/*.bin"))
    rows: list[Array] = [np.fromfile(file, "<f4").reshape(-1, 4) for file in files]
    truth = read_poses(DATA / name / "poses_lidar.txt").poses
    return rows, np.loadtxt(DATA / name / "times.txt"), truth


def corrected_log(name: str) -> tuple[list[Scan], Array]:
    """Scans a second apart, and their true poses, which such a log gives as its odometry."""
    read = list(read_scans(DATA / name))
    bare = [Scan(scan.points, float(second)) for second, scan in enumerate(read)]
    return bare, np.array([scan.wheel_pose for scan in read])


def poses_in_map(name: str) -> dict[int, Pose]:
    """By the index of a scan in the log of that name."""
    rows = np.loadtxt(DATA / "maps" / name / "reference.txt")
    return {int(index): planar_pose(x, y, yaw) for index, x, y, yaw in rows}


def cloud(name: str) -> Array:
    points = read_cloud(DATA / name).points
    return points[points.any(axis=1)].astype(float)


def lidar_pair() -> Pair:
    truth = np.loadtxt(DATA / "pairs/lidar/T_target_source.txt")
    return cloud("pairs/lidar/source.ply"), cloud("pairs/lidar/target.ply"), truth


def turned_pairs(name: str, count: int, gap: int = 12) -> Iterator[Pair]:
    """KITTI frames `gap` apart, each source under a random yaw."""
    clouds, random = [scan.points.astype(float) for scan in scans(name)], np.random.default_rng(0)
    poses = read_poses(DATA / "kitti" / name / "poses_lidar.txt").poses
    for i in np.linspace(0, len(clouds) - gap - 1, count).astype(int):
        turn = planar_pose(0, 0, random.uniform(-np.pi, np.pi))
        truth = inverse(poses[i]) @ poses[i + gap] @ inverse(turn)
        yield transform(turn, clouds[i + gap]), clouds[i], truth
