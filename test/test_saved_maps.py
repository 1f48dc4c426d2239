"""Maps on disk: whole or refused, never half written, and there after a kill."""

import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from gpu_registration import Odometry, RegistrationError
from gpu_registration.files.maps.journal import Journal
from gpu_registration.files.maps.manifest import Manifest
from gpu_registration.files.maps.nav2_map import read_grid
from gpu_registration.files.maps.opening import open_map
from gpu_registration.files.maps.records import pack_record, read_records
from gpu_registration.settings import Settings


def fed(odometry, scans):
    for scan in scans:
        odometry.add_scan(scan.points, scan.stamp, scan.point_times)
    return odometry


def opened(folder):
    return open_map(Settings(map=str(folder)))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def finished(laser_run, tmp_path_factory):
    odometry, folder = fed(Odometry(), laser_run[0]), tmp_path_factory.mktemp("map")
    odometry.save(folder)
    return folder, odometry._pipeline.mapper.finished()


@pytest.fixture(scope="module")
def unfinished(laser_run, tmp_path_factory):
    """Its folder, the size of its records after each write, and the grid at the end."""
    odometry, log, sizes = Odometry(), Journal(tmp_path_factory.mktemp("run")), []
    for first in range(0, 120, 15):
        log.write(fed(odometry, laser_run[0][first : first + 15])._pipeline.mapper)
        sizes.append((log.folder / "atlas.bin").stat().st_size)
    return log.folder, sizes, odometry._pipeline.mapper.grid()


def test_a_saved_map_reopens_whole(finished):
    (folder, mapper), ours = finished, opened(finished[0])
    theirs = mapper.stored()
    assert np.array_equal(ours.poses, theirs.poses) and len(ours.edges) == len(theirs.edges) > 5
    for one, other in zip(ours.submaps, theirs.submaps, strict=True):
        assert np.array_equal(one.points, other.points)
        assert one.anchor_point_count == other.anchor_point_count
        assert one.stamp == other.stamp
        assert all(
            np.array_equal(a.rays, b.rays)
            for a, b in zip(one.ray_scans, other.ray_scans, strict=True)
        )
    assert np.array_equal(ours.base.grid.cells, mapper.grid().cells)
    assert {"overview.png", "summary.json", "trajectory.tum", "settings.yaml"} < set(
        contents(folder)
    )


def test_submaps_keep_their_stamps_and_older_files_open_without(finished, laser_run, tmp_path):
    stamps = [submap.stamp for submap in opened(finished[0]).submaps]
    assert stamps == sorted(set(stamps)) and set(stamps) <= {scan.stamp for scan in laser_run[0]}

    folder = shutil.copytree(finished[0], tmp_path, dirs_exist_ok=True)
    records = list(read_records(folder / "atlas.bin", (folder / "atlas.bin").stat().st_size))
    for record in records:
        record.pop("stamps", None)
        record.pop("view_indices", None)
    size = (folder / "atlas.bin").write_bytes(b"".join(map(pack_record, records)))
    (folder / "atlas.json").write_text(Manifest(size).text())
    assert [submap.stamp for submap in opened(folder).submaps] == [None] * len(stamps)


@given(st.floats(0, 1, exclude_max=True), st.booleans())
def test_a_damaged_map_is_refused_and_left_untouched(finished, tmp_path_factory, where, is_cut):
    folder = shutil.copytree(finished[0], tmp_path_factory.mktemp("copy"), dirs_exist_ok=True)
    data = bytearray((folder / "atlas.bin").read_bytes())
    at = int(where * len(data))
    data[at] ^= 1
    (folder / "atlas.bin").write_bytes(data[:at] if is_cut else data)
    before = contents(folder)
    with pytest.raises(RegistrationError, match=r"atlas\.bin is damaged"):
        Odometry(map=folder, map_mode="extend")
    assert contents(folder) == before


@pytest.mark.parametrize(
    "name, text, words",
    [
        ("atlas.json", json.dumps({"format": "gpu_registration map", "version": 4}), "upgrade"),
        ("atlas.json", "[1", "is damaged"),
        ("atlas.json", None, "has lost its atlas.json"),
        ("atlas.bin", None, "cannot read"),
        ("map.pgm", "P5 900 900 255 ", "cut off"),
        ("map.yaml", "image: map.pgm", "has no resolution"),
    ],
)
def test_a_newer_or_incomplete_map_is_refused(finished, tmp_path, name, text, words):
    path = shutil.copytree(finished[0], tmp_path, dirs_exist_ok=True) / name
    path.write_text(text) if text else path.unlink()
    with pytest.raises(RegistrationError, match=words):
        Odometry(map=tmp_path)


@pytest.mark.parametrize("writes", range(8))
def test_a_disk_that_fills_during_a_save_leaves_the_old_map(
    finished, laser_run, tmp_path, monkeypatch, writes
):
    folder, left = shutil.copytree(finished[0], tmp_path, dirs_exist_ok=True), iter(range(writes))

    def filling(_):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", filling)
    with pytest.raises(RegistrationError, match="No space left"):
        fed(Odometry(), laser_run[0][:5]).save(folder)
    assert contents(folder) == contents(finished[0])


def test_a_save_that_is_cut_short_among_its_renames_opens_as_the_new_map(
    finished, laser_run, tmp_path
):
    fed(Odometry(), laser_run[0][:30]).save(tmp_path / "new")
    folder = shutil.copytree(finished[0], tmp_path / "old")
    shutil.copytree(tmp_path / "new", folder / ".saved")
    for path in [*(folder / ".saved").iterdir()]:
        path.replace(folder / path.name)
        assert np.array_equal(
            opened(folder).base.grid.cells, opened(tmp_path / "new").base.grid.cells
        )


def test_a_run_that_never_ended_opens_and_each_write_cost_about_the_same(unfinished):
    folder, sizes, grid = unfinished
    assert np.array_equal(opened(folder).base.grid.cells, grid.cells)
    assert np.diff(sizes)[-3:].mean() < 2 * np.diff(sizes)[:3].mean()
    assert len(np.loadtxt(folder / "trajectory.tum")) == 120


@given(st.floats(0, 1), st.integers(0, 3))
def test_a_torn_last_write_loses_only_itself(unfinished, tmp_path_factory, where, zeros):
    source, sizes, _ = unfinished
    folder = shutil.copytree(source, tmp_path_factory.mktemp("copy"), dirs_exist_ok=True)
    data = (source / "atlas.bin").read_bytes()
    (folder / "atlas.bin").write_bytes(data[: sizes[-2]])
    least = len(opened(folder).submaps)
    (folder / "atlas.bin").write_bytes(
        data[: int(np.interp(where, (0, 1), sizes[-2:]))] + bytes(512 * zeros)
    )
    assert len(opened(folder).submaps) >= least > 5


def test_a_2d_save_neither_deletes_nor_adopts_a_cloud_in_its_folder(laser_run, tmp_path):
    (tmp_path / "cloud.ply").write_text("the user's own")
    fed(Odometry(), laser_run[0][:20]).save(tmp_path)
    assert (tmp_path / "cloud.ply").read_text() == "the user's own"
    assert opened(tmp_path).base.cloud is None


def test_edits_to_the_image_are_honoured(finished, tmp_path):
    folder = shutil.copytree(finished[0], tmp_path, dirs_exist_ok=True)
    pixels = np.array(Image.open(folder / "map.pgm"))
    pixels[:5, :7] = 0
    Image.fromarray(pixels).save(folder / "map.pgm")
    assert (opened(folder).base.grid.cells[-5:, :7] == 100).all()


def described(folder: Path, image, **values):
    values = {"resolution": 0.5, "origin": [1, 2, 0], "negate": 0, "free_thresh": 0.25} | values
    lines = [f"{name}: {value}" for name, value in values.items()]
    (folder / "a.yaml").write_text("\n".join([f"image: {image}", "occupied_thresh: 0.65", *lines]))
    return folder / "a.yaml"


@pytest.mark.parametrize("image", ["a.pgm", "a.png", "a.bmp"])
@pytest.mark.parametrize(
    "values, expected",
    [
        ({}, [[0, 0, 0], [100, 100, -1]]),
        ({"free_thresh": 0.196}, [[-1, 0, 0], [100, 100, -1]]),
        ({"negate": "true"}, [[100, 100, 100], [0, -1, -1]]),
        ({"mode": "raw"}, [[-1, -1, -1], [0, 80, -1]]),
    ],
)
def test_images_are_read_by_nav2s_rules(tmp_path, image, values, expected):
    Image.fromarray(np.array([[0, 80, 128], [205, 254, 255]], np.uint8)).save(tmp_path / image)
    grid = read_grid(described(tmp_path, image, **values))
    assert (grid.cells.tolist(), grid.resolution, grid.origin) == (expected, 0.5, (1, 2))


def test_what_is_transparent_is_unknown_and_a_turned_origin_is_applied(tmp_path):
    pixels = np.full((20, 40, 4), 255, np.uint8)
    pixels[-1, 30, :3], pixels[0, 0, 3] = 0, 0
    Image.fromarray(pixels).save(tmp_path / "a.png")
    assert read_grid(described(tmp_path, "a.png")).cells[-1, 0] == -1
    cells, resolution, origin = read_grid(described(tmp_path, "a.png", origin=[1, 2, np.pi / 2]))
    (wall,) = (np.argwhere(cells == 100)[:, ::-1] + 0.5) * resolution + origin
    assert wall == pytest.approx((1 - 0.25, 2 + 15.25), abs=0.01)
