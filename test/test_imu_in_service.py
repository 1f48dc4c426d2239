"""An IMU on a laser that tilts, in a lift, over a poor link, and asked between scans."""

import dataclasses
import functools

import numpy as np
import pytest
from helpers import (
    assert_near,
    follow,
    follow_with_imu,
    pose,
    poses_of,
    position_errors,
    relative,
    summary_of,
)
from scipy.spatial.transform import Rotation

from gpu_registration import Odometry, RegistrationError
from gpu_registration.geometry import exp, log
from gpu_registration.pipeline.troubles import SensorTroubles
from gpu_registration.sensors.laser import decode_laser
from gpu_registration.simulation import places
from gpu_registration.simulation.imu import Imu
from gpu_registration.simulation.lidars import Lidar
from gpu_registration.tracking.imu.buffer import Fault
from gpu_registration.tracking.imu.lift import Lift
from gpu_registration.tracking.tuning import PLANAR

TIMES = 1 + np.arange(110) / 10


@dataclasses.dataclass
class Altered:
    """A route that is driven on another clock, tilted, or raised."""

    route: object
    clock: object = np.asarray
    tilt: object = None
    rise: object = np.zeros_like

    def at(self, times):
        poses = self.route.at(self.clock(times))
        if self.tilt is not None:
            poses[:, :3, :3] = poses[:, :3, :3] @ Rotation.from_rotvec(self.tilt(times)).as_matrix()
        poses[:, 2, 3] += self.rise(times)
        return poses


def smooth_step(times, start, seconds):
    return (1 - np.cos(np.pi * np.clip((times - start) / seconds, 0, 1))) / 2


@functools.cache
def hand_held():
    lidar = Lidar(*places.hand_held())
    scans = [lidar.cloud(time, columns=256) for time in TIMES]
    return scans, Imu(lidar.route, rate=200).samples(0.9, 12.5), lidar.route


def test_a_tilting_laser_is_levelled_and_the_floor_stays_out_of_the_map():
    def tilt(times):
        waves = np.column_stack([np.sin(2.1 * times), np.sin(3.3 * times), 0 * times])
        return 0.12 * smooth_step(times, 6, 2)[:, None] * waves

    world, level = places.building(height=0.25, swing=0.3)
    route, times = Altered(level, tilt=tilt), np.arange(180) / 10
    lidar = Lidar(world, route)
    scans = [decode_laser(lidar.laser_message(time)) for time in times]
    samples = [each._replace(mount=np.eye(4)) for each in Imu(route).samples(0, 18.2)]
    odometry, estimates = follow_with_imu(scans, samples)
    truth = relative(level.at(times))
    error = position_errors(estimates, truth).max()
    assert error < 0.08 and error < position_errors(follow(scans), truth).max()

    grid = odometry._pipeline.mapper.grid()
    rows, columns = np.nonzero(grid.cells > 50)
    cells = (np.column_stack([columns, rows]) + 0.5) * grid.resolution + grid.origin
    start = level.at(times[:1])[0]
    cells = cells @ start[:2, :2].T + start[:2, 3]
    ends, spans = world.walls[:, :2], world.walls[:, 2:4] - world.walls[:, :2]
    offsets = cells[:, None] - ends
    shares = np.clip(np.sum(offsets * spans, axis=2) / np.sum(spans**2, axis=1), 0, 1)
    distances = np.linalg.norm(offsets - shares[..., None] * spans, axis=2).min(axis=1)
    assert np.mean(distances > 0.25) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("planar", [True, False])
@pytest.mark.parametrize("rise", [3.5, -3.5, 0.0])
def test_a_ride_in_a_closed_lift_is_flagged_and_waiting_is_not(planar, rise):
    """The robot comes to rest by 9 s, and the whole building then moves from 14 to 20 s."""
    world, driven = places.building(height=1.0, swing=0.4)
    route = Altered(driven, clock=lambda times: 8 - np.logaddexp(0, 4 * (8 - times)) / 4)
    felt = dataclasses.replace(route, rise=lambda times: rise * smooth_step(times, 14, 6))
    lidar, times = Lidar(world, route), np.arange(250) / 10
    scans = [decode_laser(lidar.laser_message(t)) if planar else lidar.cloud(t, 200) for t in times]
    _, estimates = follow_with_imu(scans, Imu(felt).samples(0, 25.2))
    flagged = np.array([each.degenerate or each.lost for each in estimates])
    assert not flagged[100:140].any() and not flagged[220:].any()
    assert flagged[150:190].all() if rise else not flagged[140:].any()


def test_a_gap_in_the_imus_samples_does_not_turn_a_rides_braking_into_another_ride():
    """The lift gains 1 m/s from 6 to 7 s, and brakes from 16 to 17 s."""
    lift, flagged, where = Lift(), [], {"position": np.zeros(3), "tuning": PLANAR.lift}
    for step in range(300):
        force = 9.8 + (60 <= step < 70) - (160 <= step < 170)
        if step == 100:
            lift = lift.after_gap(0.1, **where)
        else:
            lift = lift.after_step(np.array([0, 0, 0, 0, 0, force]), 0.1, v_up=0.0, **where)
        flagged.append(lift.ride is not None)
    assert all(flagged[65:165]) and not any(flagged[:60] + flagged[172:])


@pytest.mark.parametrize("seed", range(3))
def test_a_shaken_imu_feels_no_lift(seed):
    world, driven = places.building(swing=0.4)
    route = Altered(driven, clock=lambda times: 4 - np.logaddexp(0, 4 * (4 - times)) / 4)
    lidar, random = Lidar(world, route), np.random.default_rng(seed)
    scans = [decode_laser(lidar.laser_message(time, 181)) for time in np.arange(300) / 10]
    samples = [
        each._replace(values=(*each.values[:5], each.values[5] + shake), mount=np.eye(4))
        for each in Imu(route).samples(0, 30.2)
        for shake in [random.normal(0, 1.2)]
    ]
    odometry, estimates = follow_with_imu(scans, samples)
    assert odometry._pipeline.state.models.imu.predicted_scans > 250
    assert sum(each.degenerate for each in estimates[50:]) == 0


def test_an_imu_that_stops_and_comes_back_is_not_blamed_for_bursts(caplog, monkeypatch):
    scans, samples, _ = hand_held()
    faults, update = [], SensorTroubles.update

    def noting(troubles, state, interval):
        faults.append(state.models.imu.fault)
        update(troubles, state, interval)

    monkeypatch.setattr(SensorTroubles, "update", noting)
    follow_with_imu(scans, [each for each in samples if not 5 < each.stamp < 7.03])
    assert set(faults) == {None, Fault.STOPPED} and faults[-1] is None
    assert "the IMU has stopped" in caplog.text


def test_the_first_attitudes_are_corrected_from_where_the_second_pass_put_them():
    scans, samples, route = hand_held()
    poses = follow_with_imu(scans[:60], samples)[0].trajectory().poses
    assert_near(relative(poses[::-1])[-3:], relative(route.at(TIMES[:60])[::-1])[-3:], 0.1, 0.7)


@pytest.mark.parametrize(
    "heard",
    [
        lambda stamp: (5 if stamp < 6.5 else 5.2) if 5 < stamp < 6.6 else stamp + 0.11,
        lambda stamp: stamp + 0.01,
    ],
    ids=["the link stalls", "each sample is late"],
)
def test_samples_that_come_late_are_used(heard, tmp_path):
    scans, samples, route = hand_held()
    odometry, estimates = follow_with_imu(scans, samples, heard)
    found = summary_of(odometry, tmp_path)["imu"]
    assert found["scans_predicted"] > 0.7 * len(scans) and abs(found["time_offset"]) < 0.01
    assert_near(relative(poses_of(estimates[30:])), relative(route.at(TIMES[30:])), 0.1, 1)


@pytest.mark.parametrize("wild", [0.0, 9.0, 1e9])
def test_one_wild_stamp_of_the_lidar_does_not_end_fusion(wild, tmp_path):
    scans, samples, _ = hand_held()
    scans = [*scans[:40], dataclasses.replace(scans[40], stamp=wild), *scans[41:]]
    times = iter(TIMES)
    heard = functools.cache(lambda _: next(times) + 0.11)
    found = summary_of(follow_with_imu(scans, samples, heard)[0], tmp_path)["imu"]
    assert found["scans_predicted"] > 0.8 * len(scans) and found["status"] == "fused"


@pytest.mark.parametrize(
    "every, late, words", [(20, 0.0, "too few samples a second"), (1, 0.6, "arrives too late")]
)
def test_the_status_of_an_unused_imu_gives_the_true_reason(every, late, words, tmp_path):
    scans, samples, _ = hand_held()
    odometry, _ = follow_with_imu(scans[:50], samples[::every], lambda stamp: stamp + 0.11 - late)
    found = summary_of(odometry, tmp_path)["imu"]
    assert words in found["status"] and found["scans_predicted"] == 0


def test_a_prediction_by_the_imu_is_three_times_nearer_than_by_constant_twist():
    scans, samples, route = hand_held()
    odometry, errors, poses = Odometry(), [], []
    for scan in scans:
        for sample in samples:
            if scan.stamp + 0.1 <= sample.stamp + 1e-6 < scan.stamp + 0.2 or (
                scan is scans[0] and sample.stamp + 1e-6 < scan.stamp + 0.1
            ):
                odometry.add_imu(sample.stamp, sample.values[:3], sample.values[3:])
        estimate = odometry.add_scan(scan.points, scan.stamp, scan.point_times)
        poses.append(estimate.pose)
        assert odometry.predict(scan.stamp).pose == pytest.approx(estimate.pose, abs=1e-9)
        ahead, twist = odometry.predict(scan.stamp + 0.2)
        start, before, end, after = route.at(scan.stamp + np.array([0, 0.199, 0.2, 0.201]))
        true = estimate.pose @ np.linalg.inv(start) @ end
        guesses = ahead, estimate.pose @ exp(0.2 * estimate.twist)
        true_twist = log(np.linalg.inv(before) @ after) / 0.002
        misses = [log(np.linalg.inv(true) @ each) for each in guesses]
        errors.append([*misses, twist - true_twist, estimate.twist - true_twist])
    sizes = np.linalg.norm(np.reshape(errors[40:], (-1, 4, 2, 3)), axis=3).mean(axis=0)
    assert np.all(sizes[0] < sizes[1] / 3) and np.all(sizes[2] < sizes[3] / 3)
    unasked = follow_with_imu(scans, samples, lambda stamp: stamp + 0.2 - 1e-6)[1]
    assert_near(poses_of(unasked), np.array(poses), 1e-6, 1e-4)


def test_without_an_imu_the_twist_is_constant_but_not_for_ever(laser_run):
    odometry = Odometry()
    with pytest.raises(RegistrationError, match="no scan has been usable"):
        odometry.predict(0.0)
    for scan in laser_run[0][:30]:
        last = odometry.add_scan(scan.points, scan.stamp, scan.point_times)
    assert_near(odometry.predict(last.stamp + 0.5).pose, last.pose @ pose((0.6, 0, 0)), 0.03, 0.5)
    assert np.linalg.norm((odometry.predict(1e6).pose - last.pose)[:3, 3]) < 3
    for stamp in (0.0, np.nan, np.inf):
        with pytest.raises(RegistrationError, match=r"after the latest scan's, 2\.900 s"):
            odometry.predict(stamp)
