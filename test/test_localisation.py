"""Finding the robot in a map that was opened, against exact simulated poses."""

import functools
import json
import logging
import threading

import numpy as np
import pytest
from helpers import assert_near, carmen_text, moved, pose, read_tum, relative
from scipy.spatial import cKDTree

from gpu_registration import Odometry, read_scans
from gpu_registration.files.clouds.ply import write_ply
from gpu_registration.files.clouds.reading import read_cloud
from gpu_registration.files.maps.nav2_map import read_grid
from gpu_registration.files.maps.opening import open_map
from gpu_registration.pipeline.pipeline import Pipeline
from gpu_registration.sensors.laser import decode_laser
from gpu_registration.settings import Settings
from gpu_registration.simulation import places
from gpu_registration.simulation.lidars import Lidar
from gpu_registration.simulation.routes import Route
from gpu_registration.simulation.world import World, box, polyline

WORLD, LAP = places.building()
BACK = Route([(4.2, 6), (4.2, 10.8), (20, 10.8), (20, 5.2), (6, 5.2)], 1.0)  # the other way round
ORIGIN = np.linalg.inv(LAP.at(np.zeros(1))[0])


def drive(odometry, lidar, start, end, is_3d=False, clock=0.0):
    """The estimates, and the true poses in the map."""
    times = np.arange(start, end, 0.1)
    scans = (lidar.cloud(t, 256) if is_3d else decode_laser(lidar.laser_message(t)) for t in times)
    found = [odometry.add_scan(s.points, s.stamp + clock, s.point_times) for s in scans]
    return found, ORIGIN @ lidar.route.at(times)


def assert_found(estimates, truth, within=40, metres=0.08):
    sure = np.array([each.localised for each in estimates])
    assert sure[within:].mean() > 0.95
    assert_near(np.array([each.map_pose for each in estimates])[sure], truth[sure], metres, 1.5)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    @functools.cache
    def made(is_3d=False, seconds=LAP.duration):
        odometry, folder = Odometry(), tmp_path_factory.mktemp("map")
        drive(odometry, Lidar(WORLD, LAP), 0, seconds, is_3d)
        odometry.save(folder)
        return folder

    return made


@pytest.mark.parametrize("name", ["", "map.yaml"])
def test_it_wakes_up_anywhere_and_finds_itself_again_when_carried(saved, name):
    before = {path: path.read_bytes() for path in saved().iterdir()}
    odometry, lidar = Odometry(map=saved() / name), Lidar(WORLD, BACK, seed=1)
    assert_found(*drive(odometry, lidar, 5, 13))
    assert_found(*drive(odometry, lidar, 28, 38, clock=-15), within=60)
    assert before == {path: path.read_bytes() for path in saved().iterdir()}


@pytest.mark.parametrize(
    "map_is_3d, name, is_3d",
    [
        (True, "", True),
        (True, "", False),
        (False, "", True),
        (True, "cloud.ply", True),
        (True, "cloud.ply", False),
    ],
)
def test_any_sensor_is_localised_in_any_sensors_map(saved, map_is_3d, name, is_3d):
    odometry = Odometry(map=saved(map_is_3d) / name)
    assert_found(*drive(odometry, Lidar(WORLD, BACK), 6, 13, is_3d), metres=0.12)


def test_a_long_range_does_not_space_the_checks_of_a_pose_out(saved):
    odometry = Odometry(map=saved(True), voxel_size=0.3)  # as outdoors: a submap is 6 m long
    lidar = Lidar(WORLD, BACK)
    estimates, _ = drive(odometry, lidar, 6, 9, is_3d=True)
    assert estimates[-1].localised
    checked_at = []
    for start in np.arange(9, 14, 0.1):
        drive(odometry, lidar, start, start + 0.05, is_3d=True)
        checked_at.append(odometry._pipeline.mapper.localiser.belief.scan.query.travel)
    assert 0.4 <= np.diff(checked_at).max() < 1.2


def test_localised_expires_while_the_mapper_is_stalled(saved):
    settings = Settings(map=str(saved()))
    pipeline = Pipeline(settings, background=True, opened=open_map(settings))
    lidar = Lidar(WORLD, BACK)

    def is_localised_at(time):
        return pipeline.add(decode_laser(lidar.laser_message(time))).localised

    for time in np.arange(5, 10, 0.1):
        is_localised_at(time)
        pipeline.ask(lambda _: None).result()
    gate = threading.Event()
    pipeline.ask(lambda _: gate.wait(60))
    while_stalled = [is_localised_at(time) for time in np.arange(10, 20, 0.1)]
    gate.set()
    pipeline.ask(lambda _: None).result()
    assert pipeline._handover.last_break < 50  # so nothing but the distance has ended it
    assert all(while_stalled[:20]) and not any(while_stalled[80:])
    assert is_localised_at(20)
    pipeline.close()


def test_a_cloud_in_world_coordinates_and_a_tilted_sensor(saved, tmp_path):
    far, tilt = pose((500_000, 5_400_000, 300), (0, 0, 70)), pose(degrees=(10, -15, 0))
    points = moved(far, read_cloud(saved(True) / "cloud.ply").points.astype(float))
    write_ply(tmp_path / "utm.ply", len(points), [points], precise=True)
    route = Route([(4.2, 6), (4.2, 10.8), (20, 10.8)], 1.0, height=1.3)
    estimates, truth = drive(
        Odometry(map=tmp_path / "utm.ply"), Lidar(WORLD, route, mount=tilt), 4, 9, True
    )
    assert_found(estimates, far @ truth @ tilt, metres=0.12)


def test_moved_furniture_is_no_matter(saved):
    random = np.random.default_rng(0)
    furniture = [
        box(x, y, 0.7, 0.5, random.uniform(0, 3)) for x in range(3, 22, 3) for y in (4.4, 11.6)
    ]
    changed = World(np.vstack([WORLD.walls[WORLD.walls[:, 4] > 2], *furniture]))
    assert_found(*drive(Odometry(map=saved()), Lidar(changed, BACK), 3, 35), within=80)


@pytest.mark.slow
def test_another_building_is_not_taken_for_this_one(saved):
    for place in (places.identical_rooms(), places.corridor_loop(20, 12)):
        assert not any(e.localised for e in drive(Odometry(map=saved()), Lidar(*place), 0, 15)[0])


def test_identical_rooms_stay_rivals_until_the_row_ends(tmp_path):
    """The row of six ends at x = 36 m in a hall, which is like none of the rooms."""
    rooms, _ = places.identical_rooms(6)
    hall = [polyline([(36, 3), (39, 4), (45, 1.5), (43, -3), (36, -2)]), box(40, -1.5, 1, 0.7, 1)]
    weaving = [(6 * k + x, y) for k in range(6) for x, y in ((0.8, 0), (3.5, 1.1), (5.2, 0))]
    route = Route([*weaving, (37, 0), (42, 1)], 1.2)
    lidar, odometry = Lidar(World(np.vstack([rooms.walls, *hall])), route), Odometry()
    times = lidar.times()
    scans = [decode_laser(lidar.laser_message(time, limit=4)) for time in times]
    for scan in scans:
        odometry.add_scan(scan.points, scan.stamp, scan.point_times)
    odometry.save(tmp_path)

    odometry = Odometry(map=tmp_path)
    estimates = [odometry.add_scan(s.points, s.stamp, s.point_times) for s in scans[100:]]
    in_world = route.at(times)
    x, truth = in_world[100:, 0, 3], relative(in_world)[100:]
    is_localised = np.array([each.localised for each in estimates])
    assert not is_localised[x < 30].any()
    assert is_localised[x > 40].all() and np.any(x > 40)
    errors = np.array([each.map_pose for each in estimates])[:, :3, 3] - truth[:, :3, 3]
    assert np.linalg.norm(errors[is_localised], axis=1).max() < 0.3


@pytest.mark.parametrize("is_opened", [True, False])
def test_a_hint_is_checked(saved, caplog, is_opened):
    caplog.set_level(logging.INFO)
    odometry, lidar = Odometry(map=saved() if is_opened else ""), Lidar(WORLD, LAP)
    truth = drive(odometry, lidar, 0, 12)[1]
    odometry.set_pose(pose((-3, 4, 0), (0, 0, 100)))
    estimates, truth = drive(odometry, lidar, 12, 13)
    assert "is rejected" in caplog.text and "is accepted" not in caplog.text
    odometry.set_pose(truth[-1] @ pose((0.7, -0.5, 0), (0, 0, 20)))
    estimates, truth = drive(odometry, lidar, 13, 14)
    assert "is accepted" in caplog.text
    assert_near(estimates[-1].map_pose, truth[-1], 0.08, 1)


@pytest.mark.parametrize("name, is_3d", [("", False), ("map.yaml", False), ("", True)])
def test_extending_adds_what_is_new_and_holds_the_old_frame(saved, tmp_path, name, is_3d):
    def walls(folder):
        cells, resolution, origin = read_grid(folder / "map.yaml")
        return (np.argwhere(cells == 100)[:, ::-1] + 0.5) * resolution + origin

    part, odometry = saved(is_3d, 9), Odometry(map=saved(is_3d, 9) / name, map_mode="extend")
    _, truth = drive(odometry, Lidar(WORLD, LAP, seed=1), 5, LAP.duration, is_3d)
    odometry.save(tmp_path)
    assert_near(odometry.trajectory().poses, truth, 0.15, 1.5)
    old, new, whole = walls(part), walls(tmp_path), walls(saved(is_3d))
    for some, others in ((old, new), (whole, new), (new, whole)):
        assert np.mean(cKDTree(others).query(some)[0] < 0.15) > 0.95
    assert len(new) > 1.3 * len(old)
    assert_found(*drive(Odometry(map=tmp_path), Lidar(WORLD, BACK), 6, 13, is_3d), metres=0.15)


def test_run_localises_and_corrects_the_scans_before_that_too(command, saved, tmp_path):
    (log := tmp_path / "a.log").write_text(carmen_text(Lidar(WORLD, BACK), 120))
    assert "localised" in command("run", log, "--out", tmp_path, "--set", f"map={saved()}")
    assert 80 < json.loads((tmp_path / "summary.json").read_text())["localised"] <= 120
    truth = ORIGIN @ BACK.at(np.arange(120) / 10)
    assert_near(read_tum(tmp_path / "trajectory.tum")[1], truth, 0.1, 1.5)
    assert "never written to" in command(
        "run", log, "--out", saved(), "--set", f"map={saved()}", fails=True
    )


def test_a_robot_owners_bag_lies_on_the_walls_of_their_map(data):
    (described,) = (data / "maps/turtlebot4").glob("*.yaml")
    cells, resolution, origin = read_grid(described)
    walls = cKDTree((np.argwhere(cells == 100)[:, ::-1] + 0.5) * resolution + origin)
    odometry, gaps = Odometry(map=described), []
    for scan in read_scans(data / "maps/turtlebot4/macfirst_floor_take_2"):
        if (estimate := odometry.add_scan(scan.points, scan.stamp, scan.point_times)).localised:
            gaps.append(np.median(walls.query(moved(estimate.map_pose, scan.points))[0]))
    assert len(gaps) > 250 and estimate.localised and max(gaps) < 0.06


@pytest.mark.parametrize(
    "name, source",
    [("00-16beam", "kitti/00-16beam"), ("urg-with-wheels", "bags/urg-with-wheels.bag")],
)
def test_a_map_of_the_first_release_opens_and_is_localised_in(data, name, source):
    odometry, folder = Odometry(map=data / "saved/4e04069" / name), data / "saved/4e04069" / name
    scans, then = list(read_scans(data / source)), read_tum(folder / "trajectory.tum")[1]
    for index in range(len(scans) // 8, len(scans) // 2):
        estimate = odometry.add_scan(scans[index].points, scans[index].stamp)
    assert estimate.localised
    assert_near(estimate.map_pose, then[index], 0.2, 2)
