"""An IMU is found, lined up, fused and distrusted, against exact simulated poses."""

import functools
import json
import logging
import math

import numpy as np
import pytest
from helpers import assert_near, pose, poses_of, read_tum, relative
from hypothesis import given
from hypothesis import strategies as st

from gpu_registration import Odometry, RegistrationError
from gpu_registration.cloud.scan import Scan
from gpu_registration.sensors.laser import decode_laser
from gpu_registration.sensors.ouster_packets import imu_sample
from gpu_registration.simulation import places
from gpu_registration.simulation.imu import Imu
from gpu_registration.simulation.lidars import Lidar
from gpu_registration.simulation.routes import Route

TIMES = 1 + np.arange(70) / 10
MOUNT = pose((0.02, -0.03, 0.05), (180, 20, 70))
G = 9.80665
FAULTS = {
    "stops": "has stopped",
    "noise": "little but noise",
    "no gravity": "does not feel gravity",
    "clips": "clips",
    "bursts": "in bursts",
}


@functools.cache
def swung():
    lidar = Lidar(*places.hand_held())
    samples = Imu(lidar.route, MOUNT, rate=200).samples(0.9, 8.2)
    rows = np.array([(each.stamp, *each.values) for each in samples])
    return [lidar.cloud(t, columns=256) for t in TIMES], relative(lidar.route.at(TIMES)), rows


def fused(scans, rows, mount=None, **settings):
    odometry, fed, estimates = Odometry(**settings), 0, []
    for scan in scans:
        due = np.searchsorted(rows[:, 0], scan.stamp + 0.11)
        for row in rows[fed:due]:
            odometry.add_imu(row[0], row[1:4], row[4:], mount)
        fed = due
        estimates.append(odometry.add_scan(scan.points, scan.stamp, scan.point_times))
    return odometry, estimates, odometry._pipeline.findings().get("imu")


@pytest.mark.parametrize(
    "scale, late, units",
    [
        ([1] * 6, 0.0, ("rad/s", "m/s^2")),
        ([180 / math.pi] * 3 + [1 / G] * 3, 0.04, ("deg/s", "g")),
    ],
)
def test_units_mount_and_delay_are_found_in_motion(scale, late, units):
    scans, truth, rows = swung()
    _, estimates, found = fused(scans, rows * [1, *scale] + [late, *[0] * 6])
    assert (found["status"], found["gyro_unit"], found["accel_unit"]) == ("fused", *units)
    assert found["time_offset"] == pytest.approx(late, abs=0.005)
    assert_near(pose(degrees=found["mount_rpy_deg"]), pose(degrees=(180, 20, 70)), 0, 2)
    assert_near(relative(poses_of(estimates[30:])), relative(truth[30:]), 0.05, 0.5)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_imu_gets_one_warning_and_does_no_harm(fault, caplog):
    scans, truth, rows = swung()
    rows = rows[:700] if fault == "stops" else rows.copy()
    if fault == "noise":
        rows[:, 1:] = np.random.default_rng(0).normal(0, [1, 1, 1, 9, 9, 9], (len(rows), 6))
    elif fault == "no gravity":
        rows[:, 4:] -= rows[:, 4:].mean(axis=0)
    elif fault == "clips":
        # A rattle that the lidar does not share drives an accelerometer of 2 g to its limit.
        rattle = 25 * np.sin(2 * np.pi * 10 * rows[:, 0]) * (rows[:, 0] > 5)
        rows[:, 4] = (rows[:, 4] + rattle).clip(-2 * G, 2 * G)
    elif fault == "bursts":
        rows[:, 0] = np.ceil(rows[:, 0] * 2) / 2 + 1e-6 * (np.arange(len(rows)) % 100)
    with caplog.at_level(logging.WARNING):
        spoilt, alone = (poses_of(fused(scans, each)[1]) for each in (rows, rows[:0]))
    (warning,) = [each for each in caplog.messages if "the IMU" in each]
    assert FAULTS[fault] in warning
    errors = [np.linalg.norm((each - truth)[:, :3, 3], axis=1).max() for each in (spoilt, alone)]
    assert errors[0] < errors[1] + 0.03


def test_it_is_left_out_when_told_to():
    scans, _, rows = swung()
    (_, without, found), (_, alone, _) = (
        fused(scans[:20], rows, imu=False),
        fused(scans[:20], rows[:0]),
    )
    assert found is None
    assert_near(poses_of(without), poses_of(alone), 1e-4, 1e-3)


def test_the_map_is_level_after_a_tilted_start_and_odom_does_not_jump():
    tilt, (world, route) = pose(degrees=(15, -20, 0)), places.hand_held()
    lidar, samples = Lidar(world, route, mount=tilt), Imu(route, tilt).samples(0.9, 8.2)
    rows = np.array([(each.stamp, *each.values) for each in samples])
    odometry, estimates, _ = fused([lidar.cloud(t, columns=256) for t in TIMES], rows)
    truth = route.at(TIMES) @ tilt
    assert np.abs(odometry.trajectory().poses[20:, 2, :3] - truth[20:, 2, :3]).max() < 0.02
    assert np.abs(estimates[-1].map_pose[2, :3] - truth[-1, 2, :3]).max() < 0.02
    assert_near(relative(poses_of(estimates[10:])), relative(truth[10:]), 0.15, 2.5)


def test_a_gyro_carries_a_covered_laser_round_a_corner():
    lidar, times = Lidar(*places.building()), np.arange(230) / 10
    scans = [decode_laser(lidar.laser_message(t)) for t in times]
    for k in range(138, 152):
        scans[k].points[:] = np.nan
    rows = np.array([(s.stamp, *s.values) for s in Imu(lidar.route).samples(0, 23.1)])
    poses, truth = poses_of(fused(scans, rows)[1]), relative(lidar.route.at(times))
    assert_near(poses[151], truth[151], 0.3, 2)
    assert_near(poses[-1], truth[-1], 0.1, 0.6)


def test_an_imu_alone_does_not_carry_a_blind_robot_off():
    lidar, times = Lidar(*places.building()), np.arange(4000) / 10
    scans = [decode_laser(lidar.laser_message(t)) for t in times[:170]]
    scans += [Scan(np.zeros((0, 2)), t) for t in times[170:]]
    seen = [(s.stamp, *s.values) for s in Imu(lidar.route).samples(0, 17)]
    blind = [(stamp, 0, 0, 0, 0.05, 0, G) for stamp in np.arange(17, 400.1, 0.02)]
    _, estimates, found = fused(scans, np.array(seen + blind))
    assert found["status"] == "fused" and estimates[-1].lost
    assert np.linalg.norm(estimates[-1].twist[:3]) < 5  # that bias alone would give 19 m/s


def test_the_simulated_imu_feels_a_circle_as_the_closed_form_has_it():
    angles = np.linspace(0, 2 * np.pi, 2000)
    circle = Route(10 * np.column_stack([np.cos(angles), np.sin(angles)]), 5.0)
    felt = np.mean([each.values for each in Imu(circle).samples(3, 9)], axis=0)
    assert felt[:3] == pytest.approx((0, 0, 0.5), abs=0.01)
    assert felt[3:] == pytest.approx((0, 2.5, G), abs=0.12)


def test_an_ousters_packets_come_out_in_si_units():
    route = places.hand_held()[1]
    packets, samples = Imu(route).packets(1, 2), Imu(route).samples(1, 2)
    for (_, packet), sample in zip(packets, samples, strict=True):
        decoded = imu_sample(packet.buf, None)
        assert (decoded.stamp, *decoded.values) == pytest.approx(
            (sample.stamp, *sample.values), 1e-6
        )


@given(st.lists(st.tuples(st.floats(), st.floats(), st.floats(width=32)), max_size=30))
def test_no_sample_breaks_the_tracker(samples):
    scans, truth, _ = swung()
    odometry = Odometry()
    for scan in scans[:3]:
        for stamp, rate, force in samples:
            odometry.add_imu(stamp, (rate, 0, 0), (0, 0, force))
        estimate = odometry.add_scan(scan.points, scan.stamp, scan.point_times)
    assert_near(estimate.pose, truth[2], 0.2, 5)


@pytest.mark.parametrize("gyro", [(1, 2), "abc", None, [[1, 2, 3]]])
def test_a_malformed_sample_is_refused(gyro):
    with pytest.raises(RegistrationError, match="gyro must be three numbers"):
        Odometry().add_imu(0.0, gyro, (0, 0, G))


@pytest.mark.slow
def test_the_hand_held_demo_arrives_as_packets_and_is_fused(command, tmp_path):
    command("demo", "--offline", "--place", "hand-held", "--out", tmp_path)
    assert json.loads((tmp_path / "hand-held/summary.json").read_text())["imu"]["status"] == "fused"
    stamps, poses = read_tum(tmp_path / "hand-held/trajectory.tum")
    truth = places.hand_held()[1].at(stamps)
    assert_near(relative(poses[20:]), relative(truth[20:]), 0.15, 1)


@pytest.mark.slow
def test_a_real_bad_imu_is_distrusted(command, data, tmp_path):
    bag, paths = data / "imu/vlp16-tripod/tripod.bag", []
    for imu in ("true", "false"):
        command("run", bag, "--out", tmp_path / imu, "--set", f"imu={imu}")
        paths.append(read_tum(tmp_path / imu / "trajectory.tum")[1])
    assert "distrusted" in json.loads((tmp_path / "true/summary.json").read_text())["imu"]["status"]
    assert_near(*paths, 0.01, 0.1)
