"""Wheel odometry that no transform links to the laser, and the advice that is given."""

import json

import numpy as np
import pytest
from bag_writers import cdr, odometry_message, write_db3
from helpers import assert_near, pose, read_tum, relative
from hypothesis import given
from hypothesis import strategies as st

from gpu_registration.compute import algebra
from gpu_registration.files.recordings.opening import open_recording
from gpu_registration.geometry import exp, log
from gpu_registration.pipeline.doubts import Sensors, remedy
from gpu_registration.sensors import messages, wire
from gpu_registration.sensors.messages import LASER, ODOMETRY, TRANSFORMS
from gpu_registration.sensors.topics import usual_wheels
from gpu_registration.settings import Settings
from gpu_registration.simulation.lidars import Lidar
from gpu_registration.simulation.routes import Route
from gpu_registration.simulation.world import World, box, polyline
from gpu_registration.tracking.filter.wheel_mount import Arc, fit_mount
from gpu_registration.tracking.status import TrackingStatus
from gpu_registration.tracking.tuning import PLANAR

TIMES = 1 + np.arange(240) / 10


class Braking(Route):
    """It slows to a third of its speed after 17 s."""

    def at(self, times):
        return super().at(times - np.logaddexp(0, 2 * (times - 17)) / 3)


def drive(mount, source="/odom"):
    """Through a room and into a bare corridor, where the robot brakes. Gives a bag's rows."""
    room = polyline([(6, 1), (6, 4), (-2, 4), (-2, -4), (6, -4), (6, -1)])
    corridor = [polyline([(6, y), (60, y)]) for y in (-1, 1)]
    things = [box(0, 2.5, 0.8, 0.6, 0.4), box(4, -2.8, 0.7, 0.7), box(2.5, 3, 1, 0.5)]
    route = Braking([(-1, -2.5), (1, -2), (2, 1), (4, 0), (40, 0)], 1.0)
    lidar = Lidar(World(np.vstack([room, *corridor, *things])), route, mount=mount)
    rows = [("/scan", LASER, round(t * 1e9), lidar.laser_message(t, limit=5)) for t in TIMES]
    stamps = np.arange(0.9, 25.2, 0.05)
    for stamp, at in zip(stamps, route.at(stamps), strict=True):
        if source == "/tf":
            kind, body = TRANSFORMS, messages.transform_message(stamp, "odom", "base_link", at)
        else:
            kind, body = ODOMETRY, odometry_message(stamp, at)
        rows.append((source, kind, round(stamp * 1e9), body))
    return sorted(rows, key=lambda row: row[2]), relative(route.at(TIMES) @ mount)


def run(command, folder, rows, *flags):
    write_db3(folder / "a.db3", rows)
    command("run", folder / "a.db3", "--out", folder, *flags)
    return read_tum(folder / "trajectory.tum")[1], json.loads((folder / "summary.json").read_text())


@pytest.mark.parametrize(
    "degrees, source", [((0, 0, 0), "/odom"), ((0, 0, 180), "/tf"), ((180, 0, 70), "/wheel/odom")]
)
def test_the_mount_is_learnt_and_the_wheels_carry_a_corridor(command, tmp_path, degrees, source):
    mount = pose((0.3, -0.1, 0), degrees)
    rows, truth = drive(mount, source)
    poses, summary = run(command, tmp_path, rows)
    found = summary["wheel_mount"]
    assert_near(pose(found["xyz"], found["rpy_deg"]), mount, 0.08, 3)
    assert_near(poses, truth, 0.3, 2)
    assert all("wheel odometry" not in doubt["remedy"] for doubt in summary["doubts"])


def test_a_wrong_radius_is_learnt_in_a_room_and_does_not_stretch_the_corridor(command, tmp_path):
    """By these wheels alone, the 12 m of corridor would be 0.6 m too long."""
    rows, truth = drive(np.eye(4))
    for _, kind, _, body in rows:
        if kind == ODOMETRY:
            body.pose.pose.position.x *= 1.05
            body.pose.pose.position.y *= 1.05
    assert_near(run(command, tmp_path, rows)[0], truth, 0.2, 2)


def test_an_odometry_topic_of_an_unusual_name_is_mentioned_and_can_be_named(
    command, tmp_path, caplog
):
    rows, truth = drive(np.eye(4), "/base/pose")
    alone, _ = run(command, tmp_path, rows)
    assert "if it is on /base/pose, set wheel_topic" in caplog.text
    assert np.linalg.norm((alone - truth)[-1, :3, 3]) > 2
    (tmp_path / "named").mkdir()
    assert_near(
        run(command, tmp_path / "named", rows, "--set", "wheel_topic=base/pose")[0], truth, 0.3, 2
    )
    error = command(
        "run", tmp_path / "a.db3", "--out", tmp_path, "--set", "wheel_topic=x", fails=True
    )
    assert "wheel_topic can be /base/pose" in error


def test_wheels_on_another_clock_are_not_left_out_in_silence(command, tmp_path, caplog):
    rows, _ = drive(np.eye(4))
    for _, kind, _, body in rows:
        body.header.stamp.sec += 500 * (kind == ODOMETRY)
    assert run(command, tmp_path, rows[:200])[1]["wheel_steps"] == 0
    assert "going on without wheel odometry" in caplog.text


@given(st.integers(0, 10_000), st.floats(-180, 180), st.sampled_from([0, 180]))
def test_any_level_mount_is_found_in_spite_of_a_slip(seed, yaw, roll):
    random = np.random.default_rng(seed)
    mount = pose((*random.uniform(-0.5, 0.5, 2), 0), (roll, 0, yaw))
    arcs = []
    for angle in np.linspace(-0.25, 0.25, 30):
        of_wheels = np.array([0.25 - abs(angle), 0, 0, 0, 0, angle])
        of_base = log(np.linalg.inv(mount) @ exp(of_wheels) @ mount)
        arcs.append(Arc(of_wheels, of_base + random.normal(0, 0.003, 6) * [1, 1, 0, 0, 0, 1]))
    arcs[14] = arcs[14]._replace(by_scans=np.zeros(6))
    assert_near(fit_mount(tuple(arcs), PLANAR.wheel_mount)[0], mount, 0.03, 1.5)


def test_wheels_that_are_a_step_late_lie_within_their_noise_in_a_swing():
    """The turn rate has changed by 0.8 rad/s in this step, and they still give the old one."""
    change = np.array([0, 0, 0, 0, 0, 0.8])
    plain = algebra.twist_measurement(np.zeros(6), change, np.full(6, 1e-4))
    late = algebra.with_timing_noise(plain, change)
    assert late.residual @ np.linalg.solve(late.R, late.residual) == pytest.approx(1, abs=1e-3)
    assert late.R[0, 0] == plain.R[0, 0]


def test_a_straight_drive_leaves_the_lever_arm_and_the_side_that_is_up_open():
    ahead = np.array([0.25, 0, 0, 0, 0, 0])
    _, covariance = fit_mount((Arc(ahead, ahead),) * 20, PLANAR.wheel_mount)
    x, y, _, roll, _, yaw = np.sqrt(covariance.diagonal())
    assert min(x, y) > 0.4 and roll > 0.9 and yaw < 0.03


@pytest.mark.parametrize(
    "offered, taken",
    [
        (["/odom", "/wheel/odometry"], "/wheel/odometry"),
        (["/odometry/filtered", "/vesc/odom"], "/vesc/odom"),
        (["/robot2/odom", "/robot1/odom"], "/robot1/odom"),
        (["/ground_truth/odom", "/gpu_registration/odom", "/lio_sam/odom", "/odom_rf2o"], None),
    ],
)
def test_only_a_topic_that_is_named_like_wheels_is_taken_unasked(offered, taken):
    assert usual_wheels(offered, "/robot1/scan") == taken


@pytest.mark.parametrize("child", ["", "a", "abcd", "abcdefg"])
def test_odometry_read_from_bytes_is_that_written(child):
    sent = odometry_message(12.5, pose((1, 2, 3), (10, 20, 30)), child)
    read = wire.from_bytes(ODOMETRY, cdr(ODOMETRY, sent))
    assert (read.header, read.child_frame_id, read.pose.pose) == (
        sent.header,
        child,
        sent.pose.pose,
    )


@pytest.mark.parametrize("status", [TrackingStatus.UNSURE, TrackingStatus.UNEXPLAINED])
def test_advice_asks_only_for_what_the_robot_lacks(status):
    wishes = "wheel odometry", "an IMU", "more scans a second"
    assert all(wish in remedy(status, Sensors(False, False, 5.0)) for wish in wishes)
    assert not any(wish in remedy(status, Sensors(True, True, 40.0)) for wish in wishes)


@pytest.mark.parametrize("is_mounted, topic", [(True, "/tf"), (False, "odom")])
def test_wheels_are_played_on_tf_only_if_they_carry_the_lidar_there(tmp_path, is_mounted, topic):
    rows = drive(np.eye(4))[0][:20]
    if is_mounted:
        mount = messages.transform_message(0, "base_link", "laser", np.eye(4))
        rows.append(("/tf_static", TRANSFORMS, 0, mount))
    write_db3(tmp_path / "a.db3", rows)
    played = open_recording(tmp_path / "a.db3", Settings()).messages()
    assert {each.topic for each in played} - {"/tf_static"} == {"scan", topic}
