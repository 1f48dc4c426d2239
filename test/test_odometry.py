import dataclasses

import numpy as np
import pytest
from helpers import assert_near, follow, moved, pose, poses_of

from gpu_registration import Odometry, RegistrationError
from gpu_registration.cloud.scales import Scales
from gpu_registration.sensors.laser import decode_laser
from gpu_registration.settings import METHODS
from gpu_registration.simulation import places
from gpu_registration.simulation.lidars import Lidar
from gpu_registration.simulation.routes import Route
from gpu_registration.simulation.world import World, box, polyline
from gpu_registration.tracking.matching.voxel_map import VoxelMap
from gpu_registration.tracking.tuning import SPATIAL


@pytest.mark.kernels
@pytest.mark.parametrize("run", ["laser_run", "cloud_run"])
def test_a_sensor_that_is_already_moving_is_followed(run, request):
    scans, truth = request.getfixturevalue(run)
    estimates = follow(scans)
    assert_near(poses_of(estimates), truth, 0.03, 0.5)
    assert not any(estimate.lost for estimate in estimates)
    assert np.linalg.eigvalsh(estimates[-1].covariance).min() > 0


@pytest.mark.parametrize("method", METHODS[1:])
def test_each_method_runs_alone(cloud_run, method):
    scans, truth = cloud_run
    assert_near(
        poses_of(follow(scans[:8], method=method)), truth[:8], 0.3 if method == "icp" else 0.1, 2
    )


@pytest.mark.parametrize("method", ["icp", "gicp", "ars"])
def test_a_method_alone_keeps_its_poses_rigid_over_many_keyframes(laser_run, method):
    scans, truth = laser_run
    poses = poses_of(follow(scans, method=method))
    rotations = poses[:, :3, :3]
    assert np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max() < 1e-12
    assert_near(poses, truth, 0.5, 5)


def test_a_flat_cloud_is_tracked_as_a_laser_scan(laser_run):
    scans = laser_run[0][:10]
    raised = [dataclasses.replace(s, points=np.insert(s.points, 2, 0.3, axis=1)) for s in scans]
    assert_near(poses_of(follow(raised)), poses_of(follow(scans)), 1e-6, 1e-4)


def test_results_do_not_depend_on_the_threads(cloud_run):
    one, three = (poses_of(follow(cloud_run[0][:10], threads=n)) for n in (1, 3))
    assert np.array_equal(one, three)


def test_twist_is_in_the_child_frame(laser_run):
    last = follow(laser_run[0])[-1]
    assert abs(last.pose[0, 0]) < 0.2  # it has turned the corner
    assert last.twist[:2] == pytest.approx((1.2, 0), abs=0.1)


def test_deskewing_pays_in_a_turn(laser_run):
    scans, truth = laser_run
    errors = [np.abs(poses_of(follow(scans, deskew=on)) - truth).max() for on in (True, False)]
    assert errors[0] < errors[1] / 2


@pytest.mark.parametrize("run, gap", [("laser_run", range(92, 108)), ("cloud_run", range(12, 26))])
def test_it_recovers_when_scans_go_missing_in_a_turn(run, gap, request):
    scans, truth = request.getfixturevalue(run)
    kept = [k for k in range(len(scans)) if k not in gap]
    estimates = follow([scans[k] for k in kept])
    assert_near(estimates[-1].pose, truth[-1], 0.1, 1.5)
    assert any(estimate.recovered for estimate in estimates)


@pytest.mark.parametrize("run", ["laser_run", "cloud_run"])
@pytest.mark.parametrize("yaw", [40, 110])
def test_a_sudden_turn_draws_no_second_map(run, yaw, request):
    (scans, truth), turn = request.getfixturevalue(run), pose(degrees=(0, 0, yaw))
    turned = [dataclasses.replace(scan, points=moved(turn.T, scan.points)) for scan in scans[10:16]]
    estimates = follow(scans[:10] + turned)
    assert estimates[10].recovered and not any(estimate.lost for estimate in estimates)
    assert_near(estimates[10].pose, truth[10] @ turn, 0.15, 3)
    assert_near(estimates[-1].pose, truth[15] @ turn, 0.1, 3)


@pytest.mark.slow
def test_a_hand_held_sensor_is_followed_at_2_hz():
    lidar = Lidar(*places.hand_held())
    times = lidar.times(0.5)[:40]
    truth, estimates = lidar.route.at(times), follow([lidar.cloud(time) for time in times])
    assert (
        np.degrees(np.abs(np.diff(np.unwrap(np.arctan2(truth[:, 1, 0], truth[:, 0, 0]))))).max()
        > 45
    )
    found = poses_of(estimates)
    assert_near(np.linalg.inv(found[4]) @ found[4:], np.linalg.inv(truth[4]) @ truth[4:], 0.5, 8)


@pytest.mark.parametrize(
    "junk",
    [
        np.zeros((0, 2)),
        np.full((50, 2), np.nan),
        np.random.default_rng(0).uniform(30, 60, (300, 2)),
    ],
)
def test_a_scan_that_nothing_explains_is_lost_and_harmless(laser_run, junk):
    scans = list(laser_run[0][:30])
    scans[15] = dataclasses.replace(scans[15], points=junk, point_times=None)
    estimates = follow(scans)
    assert [k for k, estimate in enumerate(estimates) if estimate.lost] == [15]
    assert_near(poses_of(estimates), laser_run[1][:30], 0.04, 0.5)


def test_it_starts_on_the_first_usable_scan(laser_run):
    odometry, angles = Odometry(), np.linspace(0, 6, 300)
    assert odometry.add_scan(np.zeros((0, 3)), -0.2).lost
    assert odometry.add_scan(np.column_stack([np.cos(angles), np.sin(angles)]), -0.1).lost
    for scan in laser_run[0][:10]:
        last = odometry.add_scan(scan.points, scan.stamp, scan.point_times)
    assert_near(last.pose, laser_run[1][9], 0.03, 0.3)


@pytest.mark.parametrize("wild", [0.0, 1e9, -1e9])
def test_one_wild_stamp_changes_nothing(laser_run, wild):
    scans = list(laser_run[0][:40])
    scans[20] = dataclasses.replace(scans[20], stamp=wild)
    assert_near(follow(scans)[-1].pose, laser_run[1][39], 0.05, 0.5)


def corridor(count=130):
    walls = [polyline([(-2, y), (90, y)]) for y in (-1, 1)] + [
        box(-1, 0.5, 0.5, 0.5),
        box(2, -0.7, 0.5, 0.5),
    ]
    lidar = Lidar(World(np.vstack(walls)), Route([(0, 0), (30, 0)], 1.0))
    return [decode_laser(lidar.laser_message(step / 10, limit=4)) for step in range(count)]


def test_along_a_corridor_the_prediction_holds_and_the_covariance_grows():
    estimates = follow(corridor())
    assert estimates[-1].degenerate and estimates[-1].pose[0, 3] == pytest.approx(12.9, abs=1.0)
    along = [estimates[k].covariance[0, 0] for k in (5, 90, 129)]
    assert 100 * along[0] < along[1] < along[2] and estimates[-1].covariance[1, 1] < along[2] / 100


def test_wheel_odometry_carries_a_corridor_when_asked():
    scans = corridor()
    stopping = scans[:90] + [
        dataclasses.replace(scans[89], stamp=9 + k / 10, point_times=None) for k in range(30)
    ]
    ends = []
    for wheels in (True, False):
        odometry = Odometry(wheel_odometry=wheels)
        for k, scan in enumerate(stopping):
            last = odometry.add_scan(
                scan.points, scan.stamp, wheel_pose=pose((7, min(k, 89) / 10, 0), (0, 0, 90))
            )
        ends.append(last.pose[0, 3])
    assert ends[0] == pytest.approx(8.9, abs=0.2) and ends[1] > 10


@pytest.mark.parametrize("roll", [0, 180])
def test_poses_are_the_bases_even_under_an_upside_down_laser(laser_run, roll):
    scans, truth = laser_run
    base, turn = pose((0.3, -0.1, 0.2)), pose(degrees=(roll, 0, 70))
    odometry = Odometry()
    for scan in scans:
        last = odometry.add_scan(
            moved(turn.T, scan.points), scan.stamp, scan.point_times, mount=base @ turn
        )
    assert_near(last.pose, base @ truth[-1] @ np.linalg.inv(base), 0.03, 0.5)


def test_a_parked_sensor_does_not_creep_and_then_drives_off():
    lidar = Lidar(*places.building())
    parked = [
        dataclasses.replace(decode_laser(lidar.laser_message(0.0)), stamp=k / 10 - 60)
        for k in range(600)
    ]
    estimates = follow(
        parked + [decode_laser(lidar.laser_message(k / 10)) for k in range(20)], deskew=False
    )
    assert_near(poses_of(estimates[:600]), np.eye(4), 0.01, 0.1)
    assert estimates[-1].pose[0, 3] == pytest.approx(1.9 * 1.2, abs=0.05)


def test_the_back_of_a_thin_wall_is_not_taken_for_its_front():
    walls = [
        box(0, 0, 10, 8),
        box(0, -1.8, 0.12, 4.4),
        box(0, 2.8, 0.12, 2.4),
        box(3, 2, 1, 1, 0.5),
    ]
    lidar = Lidar(World(np.vstack(walls)), Route([(-1, -2), (-1, 1), (1, 1), (1, -2.5)], 0.8))
    truth = lidar.route.at(lidar.times())
    scans = [decode_laser(lidar.laser_message(time)) for time in lidar.times()]
    assert_near(poses_of(follow(scans)), np.linalg.inv(truth[0]) @ truth, 0.03, 1)


@pytest.mark.kernels
def test_the_local_map_forgets_what_it_has_left_behind(cpu, cloud_run):
    tuning = dataclasses.replace(SPATIAL.local_map, surface_keyframes=5)
    voxels, sizes = VoxelMap(cpu, Scales(False, 5.0, 0.5), tuning), []
    for step in range(40):
        voxels.insert(cpu.upload(cloud_run[0][0].points), np.zeros(3), pose((100 * step, 0, 0)))
        sizes.append(len(voxels))
    assert sizes[-1] == sizes[4] == 5 * sizes[0]


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ((np.ones((5, 4)), 1.0), "shape"),
        ((np.ones((5, 2)), np.nan), "stamp"),
        ((np.ones((5, 2)), "now"), "stamp"),
        ((np.ones((5, 2)), 1.0, np.ones(4)), "point_times"),
        ((np.arange(150).reshape(50, 3), 1.0), "3D scan cannot follow 2D"),
        ((np.broadcast_to(np.ones(2, np.float32), (1 << 25, 2)), 1.0), "limit"),
    ],
)
def test_bad_scans_are_named(laser_run, arguments, cause):
    odometry = Odometry()
    odometry.add_scan(laser_run[0][0].points, 0.0)
    with pytest.raises(RegistrationError, match=cause):
        odometry.add_scan(*arguments)
