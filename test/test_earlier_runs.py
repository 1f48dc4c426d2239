"""Which of a node's earlier runs are kept."""

import logging
import os
import re
import shutil

import numpy as np
import pytest
from rooms import saved_grid
from saving import pipeline_of, run_node, scan_counts

from gpu_registration.files.maps import earlier_runs
from gpu_registration.files.maps.earlier_runs import KEPT
from gpu_registration.files.maps.journal import Journal
from gpu_registration.mapping.grid.occupancy import GridMap


@pytest.fixture(scope="module")
def short(laser_run):
    return pipeline_of(laser_run[0][:2])


def plant(folder, length, settings=""):
    """A run as release 1 wrote it, of a wall with a metre of free space on one side."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    saved_grid(folder, GridMap(np.repeat(np.int8([[0], [100]]), length, axis=1), 1.0, (0, 0)))
    (folder / "settings.yaml").write_text(settings)
    return folder


def crowd(home):
    """Enough runs, later and larger, to push out any that is not needed."""
    return [plant(home / f"run_2025010{day}_000000", 1000) for day in range(1, KEPT + 2)]


def test_parked_runs_do_not_push_out_a_map_and_each_removal_is_logged(
    home, laser_run, short, caplog
):
    caplog.set_level(logging.INFO)
    home.mkdir(parents=True)
    Journal(home / "last_run").write(pipeline_of(laser_run[0][::2]).mapper)  # It was killed.
    for _ in range(KEPT + 3):
        run_node(short)
        (home / "last_run/summary.json").write_text(" " * 1_000_000)
    assert scan_counts(home) == [2] * (KEPT + 1) + [60]
    assert len(re.findall(r"removed the earlier run \S+/run_\S+ of \d+ m²", caplog.text)) == 2
    assert not list(home.glob(".*"))


def test_the_latest_are_kept_whatever_the_clock_says(home, short):
    old = crowd(home)
    plant(home / "last_run", 30)
    for turn in range(KEPT):
        for path in (home / "last_run").iterdir():
            os.utime(path, (1e6 - turn, 1e6 - turn))
        run_node(short)
    assert len(list(home.glob("run_1970*"))) == KEPT
    assert [each.exists() for each in old] == [False] + [True] * KEPT


@pytest.mark.parametrize(
    "referrer, name, spelling",
    [
        ("settings", "map", "link"),
        ("settings", "map_folder", "ros/node/{run.name}"),
        ("run_20260101_000000", "map", "link/map.yaml"),
        ("run_20260101_000000", "map_folder", "{run}/"),
        ("last_localisation", "map", "from/elsewhere/../{run.name}/map.yaml"),
    ],
)
def test_a_run_that_is_referred_to_is_kept(
    home, laser_run, short, tmp_path, monkeypatch, name, spelling, referrer
):
    crowd(home)
    needed, other = (plant(home / f"run_2020010{day}_000000", 30) for day in (1, 2))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link").symlink_to(needed)
    path = spelling.format(run=needed)
    if referrer == "settings":
        run_node(pipeline_of(laser_run[0][:2], map_mode="extend", **{name: path}))
        (tmp_path / "link").unlink()
    else:
        plant(home / referrer, 30, f"{name}: {path}")
    run_node(short)
    assert needed.exists() and not other.exists()


@pytest.mark.parametrize("mode", ["localise", "extend"])
def test_so_is_one_that_was_opened_as_last_run_for_as_long_as_it_is_needed(
    home, laser_run, short, mode
):
    crowd(home)
    run_node(pipeline_of(laser_run[0][:3]))
    run_node(pipeline_of(laser_run[0][:4], map=home / "last_run", map_mode=mode))
    for _ in range(KEPT + (mode == "localise")):
        run_node(short)
    assert {3, 4} <= set(scan_counts(home))
    if mode == "localise":
        run_node(pipeline_of(laser_run[0][:4], map=home / "last_run"))
    run_node(short)
    assert 3 not in scan_counts(home)


@pytest.mark.parametrize("was_set_aside", [False, True])
def test_also_if_an_earlier_release_opened_it_from_another_directory(home, short, was_set_aside):
    crowd(home)
    needed = plant(home / ("run_19700101_000000" if was_set_aside else "last_run"), 30)
    (needed / "trajectory.tum").write_text("\n" * 7)
    plant(home / "last_localisation", 30, "map: node/last_run/map.yaml")
    for _ in range(KEPT + 2):
        run_node(short)
    assert 7 in scan_counts(home)


def test_what_is_unreadable_or_not_ours_is_kept(home, short, tmp_path):
    crowd(home)
    damaged, newer, added_to, surplus = (
        plant(home / f"run_2020010{day}_000000", 30) for day in range(1, 5)
    )
    (damaged / "map.pgm").write_text("P5 900 900 255 ")
    (newer / "atlas.json").write_text('{"format": "gpu_registration map", "version": 99}')
    (added_to / "goals.txt").write_text("the user's own")
    renamed = plant(home / "run_20200105_000000_kitchen", 30)
    linked = home / "run_20200106_000000"
    linked.symlink_to(plant(tmp_path / "elsewhere", 30))
    run_node(short)
    assert all(map(os.path.exists, (damaged, newer, added_to, renamed, linked)))
    assert not surplus.exists()


def test_maps_of_earlier_releases_are_measured_once(home, data, short, monkeypatch):
    for day, folder in enumerate(sorted(data.glob("saved/*/*")), 1):
        shutil.copytree(folder, home / f"run_2020010{day}_000000").chmod(0o755)
    areas = earlier_runs.measure_runs(home)
    assert len(areas) == 6 and min(areas.values()) > 50
    monkeypatch.setattr(earlier_runs, "open_folder", None)
    assert earlier_runs.measure_runs(home) == areas


def test_a_run_that_has_changed_since_it_was_measured_is_not_removed(home, short):
    crowd(home)
    changed = plant(home / "run_20200101_000000", 30)
    earlier_runs.measure_runs(home)
    plant(changed, 9000)
    run_node(short)
    run_node(short)
    assert changed.exists()
