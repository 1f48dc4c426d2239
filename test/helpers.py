"""Answers and files that tests share, made without the code under test where it matters."""

import collections
import json

import numpy as np
from scipy.spatial.transform import Rotation

from gpu_registration import Odometry


def pose(shift=(0, 0, 0), degrees=(0, 0, 0)):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    matrix[:3, 3] = shift
    return matrix


def moved(matrix, points):
    size = points.shape[1]
    return points @ matrix[:size, :size].T + matrix[:size, 3]


def assert_near(estimate, truth, metres, degrees):
    """Of two poses, or two stacks of them."""
    error = np.linalg.inv(truth) @ np.asarray(estimate)
    assert np.linalg.norm(error[..., :3, 3], axis=-1).max() <= metres
    assert np.degrees(np.max(Rotation.from_matrix(error[..., :3, :3]).magnitude())) <= degrees


def follow(scans, **settings):
    odometry = Odometry(**settings)
    return [odometry.add_scan(scan.points, scan.stamp, scan.point_times) for scan in scans]


def follow_with_imu(scans, samples, heard=lambda stamp: stamp + 0.11, **settings):
    """`heard` gives, for a scan's stamp, the time up to which samples have arrived before it."""
    odometry, waiting, estimates = Odometry(**settings), collections.deque(samples), []
    for scan in scans:
        while waiting and waiting[0].stamp < heard(scan.stamp):
            sample = waiting.popleft()
            odometry.add_imu(sample.stamp, sample.values[:3], sample.values[3:], sample.mount)
        estimates.append(odometry.add_scan(scan.points, scan.stamp, scan.point_times))
    return odometry, estimates


def summary_of(odometry, folder):
    odometry.save(folder)
    return json.loads((folder / "summary.json").read_text())


def position_errors(estimates, truth):
    return np.linalg.norm((poses_of(estimates) - truth)[:, :3, 3], axis=1)


def poses_of(estimates):
    return np.array([estimate.pose for estimate in estimates])


def relative(poses):
    """As seen from the first."""
    return np.linalg.inv(poses[0]) @ poses


def read_tum(path):
    rows = np.loadtxt(path, ndmin=2)
    poses = np.tile(np.eye(4), (len(rows), 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = Rotation.from_quat(rows[:, 4:]).as_matrix(), rows[:, 1:4]
    return rows[:, 0], poses


def carmen_text(lidar, count):
    """FLASER lines of 181 beams, a tenth of a second apart."""
    angles, lines = np.radians(np.arange(-90, 91)), []
    rays = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    for index, at in enumerate(lidar.route.at(np.arange(count) / 10)):
        ranges = lidar.world.ranges(np.tile(at[:3, 3], (181, 1)), rays @ at[:3, :3].T, 30)
        where = f"{at[0, 3]:.4f} {at[1, 3]:.4f} {np.arctan2(at[1, 0], at[0, 0]):.5f}"
        beams = " ".join(f"{min(each, 81.83):.2f}" for each in ranges)
        lines.append(f"FLASER 181 {beams} {where} {where} {100 + index / 10:.6f} robot 0.0\n")
    return "".join(lines)
