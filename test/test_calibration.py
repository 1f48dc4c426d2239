"""An IMU's buffer and its calibration, on exact simulated poses and without the tracker."""

import math

import numpy as np
import pytest
from helpers import assert_near, pose

from gpu_registration.cloud.scan import ImuSample
from gpu_registration.simulation import places
from gpu_registration.simulation.imu import Imu
from gpu_registration.simulation.routes import Route
from gpu_registration.tracking.imu.buffer import Fault, ImuBuffer
from gpu_registration.tracking.imu.calibration import StampedPose, calibrate
from gpu_registration.tracking.tuning import SPATIAL

G = 9.80665
SI = np.ones(6)
SWINGING = places.hand_held()[1]


def buffer_of(rows, now, mount=None):
    buffer = ImuBuffer()
    for stamp, *values in rows.tolist():
        buffer.add(ImuSample(stamp, tuple(values), mount))
    buffer.take_in(now)
    return buffer


def rows_of(route, mount):
    return np.array([(each.stamp, *each.values) for each in Imu(route, mount, 200).samples(0.2, 7)])


def calibrated(route, rows, mount=None):
    times = 1.5 + np.arange(50) / 10
    path = [StampedPose(time, 0.0, at) for time, at in zip(times, route.at(times), strict=True)]
    return calibrate(buffer_of(rows, 6.5, mount), path, SPATIAL)


@pytest.mark.parametrize("seed", range(6))
def test_units_mount_delay_bias_and_gravity_are_found(seed):
    random = np.random.default_rng(seed)
    mount = pose(degrees=random.uniform(-180, 180, 3))
    delay = random.uniform(-0.2, 0.2)
    to_si = np.repeat([(1, math.pi / 180)[seed % 2], (1, G, G / 1000)[seed % 3]], 3)
    rows = rows_of(SWINGING, mount)
    rows[:, 1:4] += [0.05, -0.03, 0.04]
    found = calibrated(SWINGING, rows / [1, *to_si] + [delay, *[0] * 6])
    assert found.to_si == pytest.approx(to_si)
    assert found.time_offset == pytest.approx(delay, abs=0.004)
    rotation = np.eye(4)
    rotation[:3, :3] = found.R_base_imu
    assert_near(rotation, mount, 0, 2)
    assert found.gyro_bias @ mount[:3, :3] == pytest.approx([0.05, -0.03, 0.04], abs=0.015)
    assert found.gravity == pytest.approx([0, 0, -G], abs=0.3)


def test_a_given_mount_is_taken_only_if_it_fits():
    mount = pose(degrees=(180, 0, 90))
    rows = rows_of(SWINGING, mount)
    assert calibrated(SWINGING, rows, mount).is_mount_given
    found = calibrated(SWINGING, rows, np.eye(4))
    assert not found.is_mount_given
    assert found.R_base_imu == pytest.approx(mount[:3, :3], abs=0.04)


def test_a_straight_drive_tells_nothing_and_another_robots_imu_disagrees():
    straight = Route([(0, 0), (50, 0)], 1.0)
    assert calibrated(straight, rows_of(straight, None)) is None
    assert calibrated(SWINGING, rows_of(straight, None)) is Fault.DISAGREES


def test_an_imu_with_gravity_removed_is_refused():
    rows = rows_of(SWINGING, None)
    rows[:, 4:] -= SWINGING.at(rows[:, 0])[:, 2, :3] * G
    assert calibrated(SWINGING, rows) is Fault.WEIGHTLESS


def shaking(sigma=0.01):
    """Rates of up to 3 rad/s, at 200 Hz for a second."""
    times = np.arange(200) / 200
    values = np.random.default_rng(0).normal(0, sigma, (200, 6)) + [0, 0, 0, 0, 0, G]
    values[:, 0] += 3 * np.sin(2 * np.pi * times)
    return np.column_stack([times, values])


def test_sound_samples_give_their_noise_density():
    found = buffer_of(shaking(), 1.0).inspect(0.1, 0.9, SI, SPATIAL.imu)
    assert found == pytest.approx(np.full(6, 0.01**2 / 200), rel=0.35)


def test_each_plain_fault_is_named():
    clipped = shaking()
    clipped[:, 1] = clipped[:, 1].clip(-2, 2)
    for rows, end, fault in (
        (clipped, 0.3, Fault.CLIPS),
        (np.delete(shaking(), slice(45, 65), axis=0), 0.4, Fault.BURSTS),
        (shaking(sigma=1.0), 0.4, Fault.NOISE),
        (shaking()[::20], 0.6, Fault.SLOW),
    ):
        assert buffer_of(rows, 1.0).inspect(0.2, end, SI, SPATIAL.imu) is fault


def test_a_long_run_keeps_only_the_latest_samples_and_their_means_stay_exact():
    buffer = ImuBuffer()
    for second in range(300):
        for stamp in second + np.arange(100) / 100:
            buffer.add(ImuSample(stamp, (stamp, 0, 0, 0, 0, G)))
        buffer.take_in(second + 1.0)
    assert buffer.count == 30_000 and len(buffer.entries) < 9000
    assert buffer.covers(265) and not buffer.covers(200)
    assert buffer.stored.mean(290.0, 291.0) == pytest.approx([290.5, 0, 0, 0, 0, G])
