"""Saves that are stopped at every step in turn, by a kill, a power cut or a full disk."""

import itertools
import json
import os
import shutil

import numpy as np
import pytest
import yaml
from power_cuts import PAGE, Disk, disk_that_fills, restored
from saving import fed, opened, pipeline_of, run_node, stamps_of

from gpu_registration.errors import InputError
from gpu_registration.files.maps import nav2_map, opening
from gpu_registration.files.maps.journal import Journal
from gpu_registration.files.maps.results import Results
from gpu_registration.files.trajectories import read_poses
from gpu_registration.ros.outputs.map_saver import MapSaver

pytestmark = pytest.mark.usefixtures("home")


@pytest.fixture(scope="module")
def old_and_new(laser_run):
    """Their grids differ in size and origin."""
    return pipeline_of(laser_run[0][:3]), pipeline_of(laser_run[0][100:102])


def save(pipeline, folder):
    Results.of(pipeline.mapper).save(folder, {})


def as_nav2_reads(folder):
    description = yaml.safe_load((folder / "map.yaml").read_text())
    return description["origin"], (folder / description["image"]).read_bytes()


def contents_of(path):
    stored = opened(path)
    grid = stored.base.grid
    return grid.origin, grid.cells.tobytes(), stored.poses.tobytes(), len(stored.revisits.scans)


def no_links(*_):
    raise PermissionError("FAT has no hard links")


@pytest.mark.parametrize("has_links", [True, False])
def test_a_save_over_a_map_leaves_the_old_or_the_new_also_for_nav2(
    old_and_new, tmp_path, monkeypatch, has_links
):
    def views(folder):
        return as_nav2_reads(folder), contents_of(folder / "map.yaml"), contents_of(folder)

    for name, pipeline in zip(("old", "new"), old_and_new, strict=True):
        save(pipeline, tmp_path / name)
    old, new = views(tmp_path / "old"), views(tmp_path / "new")
    assert old[0][0] != new[0][0]
    if not has_links:
        monkeypatch.setattr(os, "link", no_links)
    disk = Disk(tmp_path / "old")
    with disk.watching():
        save(old_and_new[1], tmp_path / "old")

    assert views(restored(disk.synced_state(), tmp_path / "synced")) == new
    for number, state in enumerate(disk.states):
        folder = restored(state, tmp_path / str(number))
        assert all(view in pair for view, *pair in zip(views(folder), old, new, strict=True))
        if (folder / ".saved").exists():
            save(old_and_new[0], folder)
            assert as_nav2_reads(folder) == old[0] and not list(folder.glob(".*"))


@pytest.mark.parametrize(
    "name, module, reader",
    [
        ("map.yaml", nav2_map, "read_image"),
        ("", opening, "read_atlas"),
        ("", opening, "read_nav2_map"),
    ],
)
def test_a_save_that_comes_while_a_map_is_being_opened_is_noticed(
    old_and_new, tmp_path, monkeypatch, name, module, reader
):
    def after_a_save(*arguments):
        monkeypatch.setattr(module, reader, read)
        save(old_and_new[1], tmp_path)
        return read(*arguments)

    save(old_and_new[0], tmp_path)
    read = getattr(module, reader)
    monkeypatch.setattr(module, reader, after_a_save)
    assert contents_of(tmp_path / name) == contents_of(tmp_path / name)


def test_a_save_into_new_folders_lasts(old_and_new, tmp_path):
    (tmp_path / "disk").mkdir()
    disk = Disk(tmp_path / "disk")
    with disk.watching():
        save(old_and_new[0], tmp_path / "disk/a/b/c")
    assert opened(restored(disk.synced_state(), tmp_path / "after") / "a/b/c").submaps


def assert_nothing_is_lost(home, old, new):
    assert stamps_of(home / "last_run")[0] in (old[0], new[0])
    assert old in [stamps_of(each) for each in (home / "last_run", *home.glob("run_*"))]


def test_last_run_always_opens_and_the_run_before_is_never_lost(
    old_and_new, laser_run, home, tmp_path, monkeypatch
):
    third = pipeline_of(laser_run[0][50:51])
    run_node(old_and_new[0])
    old = stamps_of(home / "last_run")
    saver, disk = MapSaver("node"), Disk(home.parent)
    with disk.watching():
        saver.on_timer(old_and_new[1])
        saver.close()
    new = stamps_of(home / "last_run")

    assert stamps_of(restored(disk.synced_state(), tmp_path / "synced") / "node/last_run") == new
    for number, state in enumerate(disk.states):
        ros_home = restored(state, tmp_path / str(number))
        assert_nothing_is_lost(ros_home / "node", old, new)
        survivor = stamps_of(ros_home / "node/last_run")
        monkeypatch.setenv("ROS_HOME", str(ros_home))
        run_node(third)
        assert {old, survivor} <= set(map(stamps_of, ros_home.glob("node/run_*")))
        assert not list(ros_home.glob("node/.*"))


def test_nor_does_a_disk_that_fills_at_any_step_lose_it(old_and_new, home, tmp_path):
    run_node(old_and_new[0])
    old = stamps_of(home / "last_run")
    new = [old_and_new[1].mapper.stored().submaps[0].stamp]
    shutil.copytree(home, tmp_path / "before")
    for steps in itertools.count():
        shutil.rmtree(home)
        shutil.copytree(tmp_path / "before", home)
        with disk_that_fills(steps) as failed:
            saver = MapSaver("node")
            saver.on_timer(old_and_new[1])
        assert_nothing_is_lost(home, old, new)
        assert not failed or "No space left" in saver.trouble

        saver.on_timer(old_and_new[1])  # There is room again.
        saver.close()
        assert_nothing_is_lost(home, old, new)
        assert saver.trouble is None and stamps_of(home / "last_run")[0] == new[0]
        if not failed:
            break
    assert steps > 20


@pytest.fixture
def appended(laser_run, tmp_path):
    """A journal that is about to append several records."""
    journal, pipeline = Journal(tmp_path / "run"), pipeline_of(laser_run[0][:3])
    journal.write(pipeline.mapper)
    journal.write(fed(pipeline, laser_run[0][3:6]).mapper)
    return journal, fed(pipeline, laser_run[0][6:60]).mapper


def test_an_append_counts_whole_or_not_at_all_and_the_trajectory_reads(appended, tmp_path):
    journal, mapper = appended
    before, disk = contents_of(journal.folder), Disk(journal.folder)
    with disk.watching():
        journal.write(mapper)
    after = contents_of(journal.folder)

    assert contents_of(restored(disk.synced_state(), tmp_path / "synced")) == after != before
    for number, state in enumerate(disk.states):
        folder = restored(state, tmp_path / str(number))
        assert contents_of(folder) in (before, after)
        assert len(read_poses(folder / "trajectory.tum").poses) >= 6


def zeroed(data, start, end):
    return data[:start] + bytes(len(data[start:end])) + data[end:]


@pytest.mark.parametrize("version", [2, 3])
def test_any_lost_page_of_the_last_append_is_forgiven_and_none_of_the_first(
    appended, caplog, version
):
    journal, mapper = appended
    path, manifest = journal.folder / "atlas.bin", journal.folder / "atlas.json"
    synced, before = path.stat().st_size, contents_of(journal.folder)
    journal.write(mapper)
    data = path.read_bytes()
    if version == 2:
        manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"last_append": None}))
        data = data[: data.rindex(b"PK\5\6", 0, data.rindex(b"node_poses.npy") + 2000) + 22]

    for page in range(synced // PAGE * PAGE, len(data), PAGE):
        caplog.clear()
        path.write_bytes(zeroed(data, max(page, synced), page + PAGE))
        assert contents_of(journal.folder) == before and "ignoring its last" in caplog.text
    for damaged in (zeroed(data, 0, PAGE), zeroed(data, 900, 1000)):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="is damaged at byte 0"):
            opened(journal.folder)


def test_a_journal_that_has_lost_synced_bytes_is_refused(appended):
    journal, mapper = appended
    synced = (journal.folder / "atlas.bin").stat().st_size
    journal.write(mapper)
    os.truncate(journal.folder / "atlas.bin", synced - 1)
    with pytest.raises(InputError, match="is damaged"):
        opened(journal.folder)


def test_a_torn_trajectory_reads_up_to_the_tear(appended, caplog):
    journal, mapper = appended
    journal.write(mapper)
    path = journal.folder / "trajectory.tum"
    data, whole = path.read_bytes(), read_poses(path).poses
    for at in range(1000, 1100):
        for torn in (data[:at], zeroed(data, at, at + 512)):
            path.write_bytes(torn)
            poses = read_poses(path).poses
            assert len(poses) >= data[:at].count(b"\n")
            assert np.array_equal(poses, whole[: len(poses)])
    assert "ignoring its end" in caplog.text
