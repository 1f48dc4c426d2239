"""Localising where two places look alike, with hints and without, against exact poses."""

import numpy as np
import pytest
from helpers import assert_near, pose
from rooms import TWIN_ROOMS, grid_of, saved_grid, standing_lidar, twin_rooms_map

from gpu_registration import Odometry, RegistrationError
from gpu_registration.mapping.grid.occupancy import UNKNOWN
from gpu_registration.sensors.laser import decode_laser
from gpu_registration.settings import Settings
from gpu_registration.simulation.lidars import Lidar
from gpu_registration.simulation.routes import Route
from gpu_registration.simulation.spoilt_maps import blurred, coarsened, thickened
from gpu_registration.simulation.world import World, box

WEST, EAST = pose((2, 1.5, 0)), pose((8, 1.5, 0))
WITH_A_CRATE = World(np.vstack([TWIN_ROOMS.walls, box(8.2, 3.3, 1.0, 0.6)]))  # in the east room


def follow(odometry, lidar, start, end):
    scans = (decode_laser(lidar.laser_message(time, 271)) for time in np.arange(start, end, 0.1))
    return [odometry.add_scan(scan.points, scan.stamp, scan.point_times) for scan in scans]


def circling(x):
    return Route([(x + 1, 1), (x + 3.3, 1.3), (x + 3, 2.2), (x + 1, 2.2)] * 4, 0.7, height=0.0)


def test_with_no_hint_the_two_rooms_share_the_weight(tmp_path):
    odometry = Odometry(map=twin_rooms_map(tmp_path))
    estimates = follow(odometry, standing_lidar(TWIN_ROOMS, 8, 1.5), 0, 2)
    assert not any(each.localised for each in estimates)
    rivals = odometry._pipeline.mapper.localiser.rivals()[:2]
    assert sorted(round(each.T_map_odom[0, 3]) for each in rivals) == [2, 8]
    assert [each.probability for each in rivals] == pytest.approx([0.5, 0.5], abs=0.2)


@pytest.mark.parametrize("hint", ["8.4 1.2 0.15", "8.4, 1.2, 0, 0, 0, 0.15", [8.4, 1.2, 0.15]])
def test_an_initial_pose_settles_the_tie(tmp_path, hint):
    odometry = Odometry(map=twin_rooms_map(tmp_path), initial_pose=hint)
    estimates = follow(odometry, standing_lidar(TWIN_ROOMS, 8, 1.5), 0, 1)
    assert estimates[-1].localised
    assert_near([each.map_pose for each in estimates], EAST, 0.03, 0.5)


def test_a_remembered_pose_is_followed_but_settles_no_tie(tmp_path):
    odometry = Odometry(map=twin_rooms_map(tmp_path))
    odometry._pipeline.set_pose(WEST, is_remembered=True)
    for estimate in follow(odometry, standing_lidar(TWIN_ROOMS, 8, 1.5), 0, 2):
        assert not estimate.localised
        assert_near(estimate.map_pose, WEST, 0.03, 0.5)


def test_a_remembered_pose_that_does_not_fit_is_not_followed(tmp_path):
    odometry = Odometry(map=twin_rooms_map(tmp_path))
    odometry._pipeline.set_pose(pose((3, 2, 0), (0, 0, 130)), is_remembered=True)
    assert odometry._pipeline.mapper.correction.has_map_pose
    follow(odometry, standing_lidar(TWIN_ROOMS, 8, 1.5), 0, 1)
    assert not odometry._pipeline.mapper.correction.has_map_pose


def test_one_click_does_not_displace_a_verified_pose_and_two_do(tmp_path, caplog):
    odometry = Odometry(map=twin_rooms_map(tmp_path), initial_pose="8 1.5 0")
    lidar = standing_lidar(TWIN_ROOMS, 8, 1.5)
    follow(odometry, lidar, 0, 1)
    odometry.set_pose(WEST)
    for estimate in follow(odometry, lidar, 1, 3):
        assert_near(estimate.map_pose, EAST, 0.03, 0.5)
    assert "give that pose again" in caplog.text
    odometry.set_pose(WEST)
    last = follow(odometry, lidar, 3, 4)[-1]
    assert last.localised
    assert_near(last.map_pose, WEST, 0.03, 0.5)


@pytest.mark.parametrize("hint", ["30 30 0", "3 2 2.5"])
def test_a_wrong_hint_is_rejected_and_does_not_hinder_the_search(tmp_path, caplog, hint):
    grid = grid_of(TWIN_ROOMS)
    grid.cells[:, :130] = UNKNOWN
    odometry = Odometry(map=saved_grid(tmp_path, grid), initial_pose=hint)
    last = follow(odometry, standing_lidar(TWIN_ROOMS, 8, 1.5), 0, 1)[-1]
    assert last.localised and "is rejected" in caplog.text
    assert_near(last.map_pose, EAST, 0.03, 0.5)


def test_a_pose_that_was_taken_meets_its_rival_again(tmp_path):
    """The robot is carried, between two scans, to the same spot of the room with the crate."""
    odometry = Odometry(map=saved_grid(tmp_path, grid_of(WITH_A_CRATE)))
    west, east = (Lidar(WITH_A_CRATE, circling(x)) for x in (0, 6))
    before = follow(odometry, west, 0, 10)[-1]
    after = follow(odometry, east, 10, 30)[-1]
    for estimate, lidar in ((before, west), (after, east)):
        assert estimate.localised
        assert_near(estimate.map_pose, lidar.route.at(np.array([estimate.stamp]))[0], 0.06, 1.5)


def test_the_better_mapped_room_does_not_win(tmp_path):
    grid = grid_of(TWIN_ROOMS)
    grid.cells[:, 200:] = UNKNOWN  # from x = 9 m on
    odometry = Odometry(map=saved_grid(tmp_path, grid))
    estimates = follow(odometry, Lidar(TWIN_ROOMS, circling(6)), 0, 10)
    assert all(each.map_pose[0, 3] > 6 for each in estimates if each.localised)
    assert any(
        5 < each.T_map_odom[0, 3] < 9 for each in odometry._pipeline.mapper.localiser.rivals()
    )


@pytest.mark.parametrize("spoil", [thickened, blurred, coarsened])
def test_in_a_rough_map_the_covariance_covers_the_error(tmp_path, spoil):
    grid = grid_of(TWIN_ROOMS)
    grid.cells[:, :130] = UNKNOWN
    odometry, lidar = (
        Odometry(map=saved_grid(tmp_path, spoil(grid))),
        Lidar(TWIN_ROOMS, circling(6)),
    )
    last = follow(odometry, lidar, 0, 6)[-1]
    error = np.linalg.norm((last.map_pose - lidar.route.at(np.array([last.stamp]))[0])[:2, 3])
    sigma = np.sqrt(odometry._pipeline.mapper.correction.covariance[0, 0])
    assert last.localised and error < 0.15
    assert error < 2 * sigma < 0.6


def test_an_initial_pose_is_the_origin_of_a_new_map():
    odometry = Odometry(initial_pose="10 -5 1.5707963")
    last = follow(odometry, standing_lidar(TWIN_ROOMS, 2, 1.5), 0, 0.5)[-1]
    for found in (last.map_pose, odometry.trajectory().poses[0]):
        assert_near(found, pose((10, -5, 0), (0, 0, 90)), 0.01, 0.2)


def test_six_numbers_turn_as_ros_does():
    found = Settings.parse({"initial_pose": "1 2 3 0.1 -0.2 0.3"}).start_pose
    assert found == pytest.approx(pose((1, 2, 3), np.degrees([0.1, -0.2, 0.3])))


@pytest.mark.parametrize("text", ["1 2", "1 2 3 4", "1 2 x", "1 2 nan", "1e99 0 0", 5, [1, 2]])
def test_a_bad_initial_pose_is_refused(text):
    with pytest.raises(RegistrationError, match="initial_pose must be"):
        Odometry(initial_pose=text)
