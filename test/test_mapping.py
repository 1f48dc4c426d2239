import dataclasses

import numpy as np
import pytest
import yaml
from helpers import pose
from PIL import Image

from gpu_registration.files.maps.nav2_map import write_grid
from gpu_registration.mapping.grid import occupancy
from gpu_registration.mapping.grid.dynamic_filter import DynamicFilter
from gpu_registration.mapping.grid.ground import ground_rays
from gpu_registration.mapping.grid.occupancy import FREE, OCCUPIED, UNKNOWN, OccupancyGrid
from gpu_registration.mapping.grid.rays import CLEARS, HITS, KIND, RayScan, laser_rays
from gpu_registration.pipeline.pipeline import Pipeline
from gpu_registration.settings import Settings

pytestmark = pytest.mark.kernels


def at(grid, x, y):
    return grid.cells[
        int((y - grid.origin[1]) / grid.resolution), int((x - grid.origin[0]) / grid.resolution)
    ]


def rays(*ends, clear_to=None):
    return laser_rays(np.array([(*end, 0) for end in ends], np.float32), clear_to, 30.0)


def grid_of(scans, **settings):
    pipeline = Pipeline(Settings(**settings))
    for scan in scans:
        pipeline.add(scan)
    return pipeline.mapper.grid()


def test_rays_clear_up_to_a_hit_and_the_grid_grows_round_them(cpu):
    grid = OccupancyGrid(cpu, 0.1)
    grid.integrate(rays((2.05, 0), clear_to=np.array([[0, 3.0]])), pose((0, 0.05, 0)))
    grid.integrate(rays((2.05, 0)), pose((-79.95, -50, 0), (0, 0, 90)))
    shown = grid.snapshot()
    expected = {
        (1, 0.05): FREE,
        (2.05, 0.05): OCCUPIED,
        (2.5, 0.05): UNKNOWN,
        (-79.95, -47.95): OCCUPIED,
    }
    expected |= {(0.05, 2): FREE, (0.05, 3.05): UNKNOWN}
    assert {place: at(shown, *place) for place in expected} == expected


def test_an_obstacle_that_leaves_is_cleared(cpu):
    grid = OccupancyGrid(cpu, 0.1)
    for end in [1.05] * 20 + [3.05] * 10:
        grid.integrate(rays((end, 0.01)), np.eye(4))
    assert at(grid.snapshot(), 1.05, 0.05) == FREE


def test_a_walker_in_open_space_stays_out_of_the_map(laser_run):
    room = laser_run[0][0].points
    room, legs = (
        room[np.abs(np.arctan2(room[:, 1], room[:, 0])) > 0.5],
        np.random.default_rng(0).normal(0, 0.03, (8, 2)),
    )
    scans = [
        dataclasses.replace(
            laser_run[0][0],
            stamp=k / 10,
            point_times=None,
            points=np.vstack([room, (legs + (2 + k / 25, 0))[: 8 * bool(k)]]),
        )
        for k in range(100)
    ]
    assert np.count_nonzero(grid_of(scans).cells == OCCUPIED) == np.count_nonzero(
        grid_of([dataclasses.replace(s, points=room) for s in scans]).cells == OCCUPIED
    )


def test_a_ray_marks_an_obstacle_only_once_its_end_has_rested():
    dynamic_filter, kinds = DynamicFilter(cell_size=0.15), []
    for step in range(14):
        scan = RayScan(rays((2.0, 1.0), (1 + 0.2 * step, -3.0)), np.eye(4))
        filtered, dynamic_filter = dynamic_filter.apply(scan)
        kinds.append(filtered.rays[:, KIND].tolist())
    assert kinds == [[]] + [[CLEARS]] * 11 + [[HITS | CLEARS]] * 2


def test_one_wild_range_does_not_blow_up_the_grid(laser_run):
    scan = laser_run[0][0]
    wild = dataclasses.replace(
        scan, points=np.vstack([scan.points, (900, 0), (1e30, 1e30)]), point_times=None
    )
    assert max(grid_of([wild]).cells.shape) < 1000


def test_a_map_past_the_limit_gets_larger_cells_and_stays_whole(laser_run, monkeypatch):
    monkeypatch.setattr(occupancy, "GRID", dataclasses.replace(occupancy.GRID, max_cells=500_000))
    grid = grid_of(laser_run[0])
    assert grid.resolution > 0.05 and at(grid, 1, 0) == FREE and at(grid, 12, 1.5) == FREE


def test_floors_ramps_and_ceilings_are_not_walls(cpu):
    x, y, z = np.random.default_rng(0).uniform((-10, -10, 0), (10, 10, 1), (40_000, 3)).T
    floor = np.column_stack([x, y, 0.15 * (x - 2).clip(0) - 1])
    wall = np.column_stack([np.full_like(x, -6), y, 2.5 * z - 1])[:5000]
    points = np.vstack([floor, floor + (0, 0, 2.5), wall]).astype(np.float32)
    found = ground_rays(
        cpu,
        points,
        T_level_sensor=np.eye(4),
        sensor_height=None,
        max_range=30.0,
        settings=Settings(),
    ).get()
    hits, clears = found[found[:, 2] == 3], found[found[:, 2] == 2]
    assert len(hits) > 200 and np.allclose(hits[:, 0], -6) and clears[:, 0].max() > 9


def test_a_saved_map_loads_as_nav2_would_load_it(tmp_path, laser_run):
    grid = grid_of(laser_run[0][:5])
    write_grid(tmp_path, grid)
    described = yaml.safe_load((tmp_path / "map.yaml").read_text())
    darkness = 1 - np.array(Image.open(tmp_path / described["image"]))[::-1] / 255
    loaded = np.select(
        [darkness > described["occupied_thresh"], darkness < described["free_thresh"]], [100, 0], -1
    )
    assert np.array_equal(loaded, grid.cells) and set(np.unique(loaded)) == {-1, 0, 100}
    assert (described["resolution"], *described["origin"]) == pytest.approx(
        (grid.resolution, *grid.origin, 0)
    )
