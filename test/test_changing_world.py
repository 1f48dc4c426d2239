"""The newest visits say what is there, and the map still takes room by its area."""

import dataclasses
import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import moved, pose
from scipy.spatial import KDTree

from gpu_registration.files.maps.journal import Journal
from gpu_registration.files.maps.opening import open_map
from gpu_registration.files.maps.results import Results
from gpu_registration.mapping import revisit_keeper
from gpu_registration.mapping.graph import atlas
from gpu_registration.mapping.grid.occupancy import FREE, OCCUPIED
from gpu_registration.mapping.keyframe import Continuity
from gpu_registration.mapping.mapper import Mapper
from gpu_registration.pipeline.pipeline import Pipeline
from gpu_registration.sensors.laser import decode_laser
from gpu_registration.settings import Settings
from gpu_registration.simulation.lidars import Lidar
from gpu_registration.simulation.routes import Route
from gpu_registration.simulation.world import World, box, polyline

CRATE, LATE_CRATE, POLE, ANNEX = (5.0, 4.0), (5.0, 7.2), (3.5, 0.9), (11.5, 4.0)
ROOM = [
    polyline([(10, 4.7), (10, 8.5), (0, 8.5), (0, 0), (10, 0), (10, 3.3)]),
    polyline([(10, 2), (13, 2), (13, 6), (10, 6)]),
    box(1.0, 7.2, 1.0, 0.6, 0.4),
    box(8.8, 1.0, 0.7, 0.9, 0.2),
    box(*POLE, 0.04, 0.04),
]
DOOR = polyline([(10, 3.3), (10, 4.7)])
LAP = [(7.5, 2.2), (7.5, 5.8), (2.5, 5.8), (2.5, 2.2), (5, 2.2)]
HEIGHT = 0.8
T_WORLD_MAP = pose((5, 2.2, HEIGHT))


def world(*crates, is_open=False):
    things = [box(*place, 0.8, 0.8, top=1.3) for place in crates]
    return World(np.vstack([*ROOM, *things, *[DOOR] * (not is_open)]), ceiling=2.6)


def laps_through(worlds, planar):
    """The scans of one lap in each world."""
    route = Route([(5, 2.2), *LAP * len(worlds)], 1.3, HEIGHT)
    times = np.arange(0, route.duration, 0.29)
    for seed, (each, part) in enumerate(
        zip(worlds, np.array_split(times, len(worlds)), strict=True)
    ):
        lidar = Lidar(each, route, seed=seed)
        if planar:
            yield [decode_laser(lidar.laser_message(time, beams=271)) for time in part]
        else:
            yield [lidar.cloud(time, columns=300) for time in part]


def fed(pipeline, scans):
    for scan in scans:
        pipeline.add(scan)
    return pipeline.mapper


def extending(folder):
    settings = Settings(map=str(folder), map_mode="extend")
    return Pipeline(settings, opened=open_map(settings))


def opened(folder):
    return open_map(Settings(map=str(folder))).base


def cells(grid, value):
    """The centres of those with this value, in the world."""
    centres = (np.argwhere(grid.cells == value)[:, ::-1] + 0.5) * grid.resolution + grid.origin
    return moved(T_WORLD_MAP, centres)


def standing(cloud):
    """Its points that are clear of the floor and the ceiling, in the world."""
    points = moved(T_WORLD_MAP, cloud)
    return points[(points[:, 2] > 0.3) & (points[:, 2] < 2.3)]


def count_at(points, place, half_width=0.5):
    return np.count_nonzero(np.abs(points[:, :2] - place).max(axis=1) < half_width)


def drawn_anew(mapper):
    copy = mapper.checkpoint()
    copy.move_to(mapper.device)
    return copy.grid()


def history_of(laps, folder):
    """After each lap, the size of the journal. After some, what is shown and what a kill leaves."""
    laps, pipeline, journal = list(laps), Pipeline(Settings()), Journal(folder)
    history = SimpleNamespace(sizes=[], views=[])
    for lap, scans in enumerate(laps):
        for half in (scans[:20], scans[20:]):
            mapper = fed(pipeline, half)
            journal.write(mapper)
            if lap in (1, 2, 3, len(laps) - 1):
                mapper.grid()  # from here on it is kept up to date
        history.sizes.append((folder / "atlas.bin").stat().st_size)
        if lap in (1, 2, 3, len(laps) - 1):
            view = SimpleNamespace(grid=mapper.grid(), cloud=mapper.cloud(), killed=opened(folder))
            view.redrawn = drawn_anew(mapper)
            history.views.append(view)
    history.before, history.door_open, *history.after = history.views
    return history


@pytest.fixture(scope="module", autouse=True)
def in_few_laps():
    """A place is well covered after one lap, and even a small map is condensed."""
    with pytest.MonkeyPatch.context() as patch:
        revisit = dataclasses.replace(revisit_keeper.REVISIT, min_growth=20_000)
        patch.setattr(revisit_keeper, "REVISIT", revisit)
        patch.setattr(atlas, "GRAPH", dataclasses.replace(atlas.GRAPH, max_submaps_in_one_place=1))
        yield


def changing_worlds(laps):
    """A crate for two laps, and then another. The annex's door is open in the third alone."""
    return [world(CRATE)] * 2 + [world(LATE_CRATE, is_open=True)] + [world(LATE_CRATE)] * (laps - 3)


@pytest.fixture(scope="module")
def laser_history(tmp_path_factory):
    return history_of(laps_through(changing_worlds(12), True), tmp_path_factory.mktemp("laser"))


@pytest.fixture(scope="module")
def lidar_history(tmp_path_factory):
    return history_of(laps_through(changing_worlds(7), False), tmp_path_factory.mktemp("lidar"))


@pytest.fixture(params=["laser_history", "lidar_history"])
def history(request):
    return request.getfixturevalue(request.param)


def test_the_grid_follows_what_went_and_came_and_never_goes_back(history):
    assert count_at(cells(history.before.grid, OCCUPIED), CRATE) > 25
    for lap in history.after:
        occupied = cells(lap.grid, OCCUPIED)
        assert count_at(occupied, CRATE) == 0 and count_at(occupied, LATE_CRATE) > 15


def test_the_grid_is_the_same_kept_up_to_date_and_drawn_anew(history):
    for lap in history.views:
        assert np.array_equal(lap.grid.cells, lap.redrawn.cells)


def test_what_one_visit_alone_saw_stays_in_the_grid(history):
    views = history.before, history.door_open, history.after[-1]
    before, then, last = (count_at(cells(view.grid, FREE), ANNEX, 1) for view in views)
    assert before == 0 and last > 0.97 * then > 200


def test_a_killed_run_opens_with_the_newest_grid(history):
    for lap in history.views:
        shown, killed = cells(lap.grid, OCCUPIED), cells(lap.killed.grid, OCCUPIED)
        assert KDTree(shown).query(killed)[0].max() < 0.25
        assert KDTree(killed).query(shown)[0].max() < 0.25


def test_the_journal_stops_growing(history):
    """It grows for a while, and is then written anew with the revisits condensed."""
    assert min(history.sizes[-2:]) < max(history.sizes[3:5])


def test_a_lasers_cloud_follows_its_grid(laser_history):
    before, after = (moved(T_WORLD_MAP, laser_history.views[k].cloud) for k in (0, -1))
    assert count_at(before, CRATE) > 25 and count_at(before, LATE_CRATE) == 0
    assert count_at(after, CRATE) == 0 and count_at(after, LATE_CRATE) > 15


def assert_only_the_crates_changed(before, after):
    old, new = standing(before), standing(after)
    assert count_at(old, CRATE) > 40 and count_at(new, CRATE) <= 0.05 * count_at(old, CRATE)
    assert count_at(old, LATE_CRATE) == 0 and count_at(new, LATE_CRATE) > 30
    assert count_at(new, POLE, 0.15) >= count_at(old, POLE, 0.15) > 3

    old, new = moved(T_WORLD_MAP, before), moved(T_WORLD_MAP, after)
    is_of_the_room = np.abs(old[:, :2] - CRATE).max(axis=1) > 0.6
    is_of_the_room &= np.abs(old[:, :2] - (10, 4)).max(axis=1) > 0.9  # the door
    distances, _ = KDTree(new).query(old[is_of_the_room])
    assert np.mean(distances > 0.25) < 0.002


def test_the_cloud_follows_too_and_keeps_walls_floor_and_pole(lidar_history):
    for lap in lidar_history.after:
        assert_only_the_crates_changed(lidar_history.before.cloud, lap.cloud)
        assert_only_the_crates_changed(lidar_history.before.cloud, lap.killed.cloud)
        assert count_at(standing(lap.cloud), (13, 4), 1) > 20  # the annex's far wall


def test_the_cloud_of_an_opened_map_loses_what_has_gone(tmp_path):
    (first,) = laps_through([world(CRATE)], planar=False)
    Journal(tmp_path / "old").write(fed(Pipeline(Settings()), first))
    pipeline, journal = extending(tmp_path / "old"), Journal(tmp_path / "killed")
    for scans in laps_through([world(LATE_CRATE)] * 3, planar=False):
        journal.write(fed(pipeline, scans))
    assert pipeline.mapper.stored().revisits.prior_absence is not None
    Results.of(pipeline.mapper).save(tmp_path / "new", {})
    for name in ("new", "killed"):
        assert_only_the_crates_changed(
            opened(tmp_path / "old").cloud, opened(tmp_path / name).cloud
        )


def test_a_grid_that_a_3d_lidar_was_never_found_in_is_saved_as_it_was(tmp_path, cloud_run):
    (scans,) = laps_through([world()], planar=True)
    Journal(tmp_path / "old").write(fed(Pipeline(Settings()), scans[:10]))
    Results.of(fed(extending(tmp_path / "old"), cloud_run[0][:2])).save(tmp_path / "new", {})
    old, new = opened(tmp_path / "old"), opened(tmp_path / "new")
    assert new.cloud is None and np.array_equal(old.grid.cells, new.grid.cells)


def test_a_robot_at_rest_sees_a_crate_go_and_another_come(tmp_path):
    pipeline, journal, sizes = Pipeline(Settings()), Journal(tmp_path), []
    route = Route([(5, 2.2), (9, 2.2)], 1e-9, HEIGHT)
    other_crate = (7.0, 4.0)
    for turn, crate in enumerate([CRATE] + [other_crate] * 5):
        lidar = Lidar(world(crate), route, seed=turn)
        times = 0.6 * np.arange(40 * turn, 40 * turn + 40)
        mapper = fed(pipeline, (decode_laser(lidar.laser_message(t, beams=271)) for t in times))
        journal.write(mapper)
        sizes.append((tmp_path / "atlas.bin").stat().st_size)
        if turn == 0:
            assert count_at(cells(mapper.grid(), OCCUPIED), CRATE) > 10
    for grid in (mapper.grid(), drawn_anew(mapper), opened(tmp_path).grid):
        occupied = cells(grid, OCCUPIED)
        assert count_at(occupied, CRATE) == 0 and count_at(occupied, other_crate) > 10
    assert max(sizes[3:]) < 1.5 * max(sizes[1:3])


def test_extending_again_and_again_stops_growing_and_loses_nothing(tmp_path):
    (scans,) = laps_through([world(CRATE)], planar=True)
    pipeline, node_counts = Pipeline(Settings()), []
    for _ in range(5):
        mapper = fed(pipeline, scans[:20])
        Journal(tmp_path).write(mapper)
        node_counts.append(len(mapper.stored().submaps))
        assert mapper.unjoined_components == 0
        assert count_at(cells(mapper.grid(), OCCUPIED), CRATE) > 15
        pipeline = extending(tmp_path)
    assert node_counts[-1] <= node_counts[-3]


def test_revisits_that_odometry_misplaced_leave_the_map(tmp_path, monkeypatch):
    """The robot slips by 0.9 m unawares, in a place that is well covered."""
    *laps, last = laps_through([world()] * 3, planar=True)
    pipeline = Pipeline(Settings())
    before = cells(fed(pipeline, itertools.chain(*laps)).grid(), FREE)
    add, slip, count = Mapper.add, pose((0.9, 0, 0)), itertools.count()

    def slipped(mapper, keyframe, skip_search):
        if next(count) == 12:
            keyframe = keyframe._replace(continuity=Continuity.RESTART)
        add(mapper, keyframe._replace(pose=slip @ keyframe.pose), skip_search=True)

    monkeypatch.setattr(Mapper, "add", slipped)
    monkeypatch.setattr(atlas, "is_well_covered", lambda *_: True)
    mapper = fed(pipeline, last)
    assert KDTree(before).query(cells(mapper.grid(), FREE))[0].max() < 0.2
