"""Changing the map under a robot that drives on."""

import numpy as np
import pytest
from helpers import assert_near, pose, poses_of
from rooms import standing_lidar

from gpu_registration import Odometry
from gpu_registration.files.maps.opening import open_map
from gpu_registration.mapping.mapper import Mapper
from gpu_registration.pipeline.pipeline import Pipeline
from gpu_registration.sensors.laser import decode_laser
from gpu_registration.settings import Settings
from gpu_registration.simulation import places

START = pose((40, -7, 0), (0, 0, 90))


@pytest.fixture(scope="module")
def saved(tmp_path_factory, laser_run):
    odometry = Odometry(initial_pose=f"40 -7 {np.pi / 2}")
    for scan in laser_run[0]:
        odometry.add_scan(scan.points, scan.stamp, scan.point_times)
    odometry.save(folder := tmp_path_factory.mktemp("saved"))
    return str(folder)


@pytest.mark.parametrize("mode", ["localise", "extend"])
def test_odometry_goes_on_unchanged_and_the_robot_is_found_in_the_new_map(saved, laser_run, mode):
    scans, truth = laser_run
    unchanged = Pipeline(Settings())
    expected = poses_of([unchanged.add(scan) for scan in scans])

    first = Pipeline(Settings())
    before = [first.add(scan) for scan in scans[:40]]
    settings = Settings(map=saved, map_mode=mode)
    second = first.continued_in(open_map(settings), settings)
    after = [second.add(scan) for scan in scans[40:]]

    assert np.array_equal(poses_of(before + after), expected)
    assert not after[0].localised and all(each.localised for each in after[40:])
    assert_near(after[-1].map_pose, START @ truth[-1], 0.08, 1)
    assert_near(second.mapper.final_trajectory().poses, START @ truth[40:], 0.08, 1)
    assert (first.counts["scans"], len(first.mapper.trajectory().poses)) == (40, 40)


def test_a_robot_at_rest_is_checked_at_the_next_keyframe_if_that_is_asked_for(saved):
    settings = Settings(map=saved, initial_pose=f"40 -7 {np.pi / 2}")
    pipeline = Pipeline(settings, opened=open_map(settings))
    lidar = standing_lidar(places.building()[0], 8, 5.2)

    def checks_in(steps, is_asked):
        checks = 0
        for step in steps:
            if is_asked:
                pipeline.ask(Mapper.check_pose_again)
            belief = pipeline.mapper.localiser.belief
            pipeline.add(decode_laser(lidar.laser_message(step / 10)))
            checks += pipeline.mapper.localiser.belief is not belief
        return checks

    checks_in(range(30), is_asked=False)
    assert checks_in(range(30, 90), is_asked=False) < checks_in(range(90, 150), is_asked=True)
