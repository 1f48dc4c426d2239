import dataclasses

import numpy as np
import pytest
import yaml
from helpers import pose
from PIL import Image

from gpu_registration.cloud.scan import Scan
from gpu_registration.files.maps.nav2_map import write_grid
from gpu_registration.mapping.grid import occupancy
from gpu_registration.mapping.grid.dynamic_filter import DynamicFilter
from gpu_registration.mapping.grid.ground import ground_rays
from gpu_registration.mapping.grid.laser import laser_rays
from gpu_registration.mapping.grid.occupancy import FREE, OCCUPIED, UNKNOWN, GridMap, OccupancyGrid
from gpu_registration.mapping.grid.rays import CLEARS, HITS, INTERVAL, KIND, RayScan, has_hit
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


def round_room(degrees, ranges):
    """The grid of one scan, and the bearing in degrees and the range of each of its cells."""
    angles = np.radians(degrees)
    # Many returns at the very furthest range would be taken for a driver's mark of no return.
    ranges = ranges + 0.5 * ranges * (np.abs(degrees + 150) < 5) * (1 + np.sin(20 * angles))
    points = np.column_stack([np.cos(angles), np.sin(angles)]) * ranges[:, None]
    grid = grid_of([Scan(points[np.isfinite(ranges)], 0.0)], map_resolution=0.05)
    assert np.count_nonzero(grid.cells == OCCUPIED) > 200
    rows, columns = np.indices(grid.cells.shape) + 0.5
    x, y = columns * grid.resolution + grid.origin[0], rows * grid.resolution + grid.origin[1]
    return grid.cells, np.degrees(np.arctan2(y, x)), np.hypot(x, y)


@pytest.mark.parametrize("step, radius", [(1.0, 5.5), (0.5, 11.0), (0.1, 9.0)])
def test_space_between_neighbouring_beams_is_free(step, radius):
    """Downsampling keeps only about one in five of the finest laser's beams."""
    degrees = np.arange(-180, 180, step) + 0.03
    cells, bearings, ranges = round_room(degrees, np.full(len(degrees), radius))
    assert (cells[ranges < radius - 0.15] == FREE).all()
    assert (cells[(ranges > radius + 0.05) & (bearings > -140)] == UNKNOWN).all()


def test_no_space_is_cleared_across_a_wide_gap_an_edge_a_dropped_beam_or_a_blind_sector():
    degrees = np.arange(-180, 180.0)
    found = np.full(360, 5.0)
    found[(degrees > 20) & (degrees < 70)] = 12.0  # beams are over 0.1 m apart from 5.7 m on
    found[degrees == 90] = np.nan
    found[degrees == 135] = 1.0  # a pole
    found[(degrees > -100) & (degrees < -80)] = np.nan
    cells, bearings, ranges = round_room(degrees, found)

    off_beam = np.radians(np.abs(bearings - bearings.round())) * ranges
    assert (cells[(ranges > 5.8) & (off_beam > 0.04)] == UNKNOWN).all()
    for bearing in (90, 135):
        beside_beams = np.radians(1 - np.abs(bearings - bearing)) * ranges > 0.04
        assert beside_beams[ranges < 5].any()
        assert (cells[beside_beams & (ranges > 1.1)] == UNKNOWN).all()
    assert (cells[(np.abs(bearings + 90) < 8) & (ranges > 1.2)] == UNKNOWN).all()


def test_a_dropped_beam_is_told_from_those_that_downsampling_took():
    degrees = np.arange(-180, 180, 0.1)

    def unknown_ahead(found):
        cells, bearings, ranges = round_room(degrees, found)
        return np.count_nonzero((cells == UNKNOWN) & (ranges < 8.8) & (np.abs(bearings - 45) < 40))

    whole = np.full(len(degrees), 9.0)
    assert unknown_ahead(whole) == 0
    assert unknown_ahead(np.where(np.arange(len(degrees)) % 5, whole, np.nan)) > 100


def test_a_filled_gap_wears_no_obstacle_away_and_takes_a_hit_at_once(cpu):
    pair = rays((6, 0.01), (6, 0.19))
    pair[0, KIND] += 2 * INTERVAL
    grid = OccupancyGrid(cpu, 0.05)
    grid.integrate(rays((5.52, 0.07)) * (1, 1, 0) + (0, 0, HITS), np.eye(4))
    for _ in range(30):
        grid.integrate(pair, np.eye(4))
    assert (at(grid.snapshot(), 5.52, 0.07), at(grid.snapshot(), 5.27, 0.07)) == (OCCUPIED, FREE)
    grid.integrate(rays((5.27, 0.07)), np.eye(4))
    assert at(grid.snapshot(), 5.27, 0.07) == OCCUPIED


def test_space_between_the_columns_of_a_3d_scan_is_free_but_not_a_blind_sector(cpu):
    angles, z = np.meshgrid(np.radians(np.arange(-169.9, 170)), np.linspace(-1, 0.2, 7))
    wall = np.stack([5 * np.cos(angles), 5 * np.sin(angles), z], -1).reshape(-1, 3)
    found = ground_rays(
        cpu,
        wall.astype(np.float32),
        T_level_sensor=np.eye(4),
        sensor_height=1.0,
        max_range=30.0,
        settings=Settings(),
    )
    grid = OccupancyGrid(cpu, 0.05)
    grid.integrate(found.get(), np.eye(4))
    shown = grid.snapshot()
    ring = 4.7 * np.exp(1j * np.radians(np.arange(-169, 169, 0.2)))
    assert {at(shown, z.real, z.imag) for z in ring} == {FREE}
    assert {at(shown, x, 0) for x in np.arange(-4.9, -0.5, 0.05)} == {UNKNOWN}


def test_a_priors_grades_stay_until_a_ray_touches_them(cpu):
    prior = np.arange(-1, 101, dtype=np.int8)[None].repeat(5, axis=0)
    grid = OccupancyGrid(cpu, 0.1, GridMap(prior, 0.1, (3.0, -7.0)))
    grid.integrate(rays((20, 0)), pose((0, -6.75, 0)))  # along the middle row, and far beyond it
    shown = grid.snapshot()
    rows = [[at(shown, 3.05 + k / 10, y) for k in range(102)] for y in (-6.85, -6.75, -6.65)]
    assert rows[0] == rows[2] == prior[0].tolist()
    # One miss multiplies the odds by 2/3, and a cell is shown as occupied from 0.6 on.
    assert set(rows[1][:66]) == {FREE} and set(rows[1][72:]) == {OCCUPIED}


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
    hits, clears = found[has_hit(found)], found[~has_hit(found)]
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
