"""Nav2 maps: what is published is what map_server publishes, and what is matched is trinary."""

import io
import math
import shutil
import struct
import sys
import tracemalloc
import zlib

import matplotlib.image
import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from gpu_registration import Odometry
from gpu_registration.errors import InputError
from gpu_registration.files import text
from gpu_registration.files.maps import images, pgm
from gpu_registration.files.maps.journal import Journal
from gpu_registration.files.maps.nav2_map import read_grid, read_nav2_map, write_grid
from gpu_registration.files.maps.opening import open_map
from gpu_registration.files.maps.size_limit import MAX_CELLS, check_size
from gpu_registration.files.pictures import draw_overview
from gpu_registration.mapping.grid.occupancy import GridMap
from gpu_registration.mapping.trajectory import Trajectory
from gpu_registration.mapping.tuning import GRID
from gpu_registration.settings import Settings

EVERY_GREY = np.arange(256, dtype=np.uint8).reshape(8, 32)
DEFAULTS = {"mode": "trinary", "negate": 0, "free_thresh": 0.196, "occupied_thresh": 0.65}


def described(folder, image, **values):
    """The path of a description, with the bytes of its image beside it."""
    (folder / "image").write_bytes(image)
    values = {"image": "image", "resolution": 0.5, "origin": [1, 2, 0]} | DEFAULTS | values
    (folder / "a.yaml").write_text("".join(f"{name}: {value}\n" for name, value in values.items()))
    return folder / "a.yaml"


def binary_pgm(samples, maxval=255):
    height, width = np.shape(samples)
    raster = np.asarray(samples, "u1" if maxval < 256 else ">u2").tobytes()
    return f"P5\n{width} {height}\n{maxval}\n".encode() + raster


def ascii_pgm(samples, maxval=255):
    height, width = np.shape(samples)
    raster = "\n".join(" ".join(map(str, row)) for row in np.asarray(samples).tolist())
    return f"P2\n{width} {height}\n{maxval}\n{raster}".encode()


def encoded(pixels, kind="png", mode=None, **options):
    image, file = Image.fromarray(pixels), io.BytesIO()
    (image.convert(mode) if mode else image).save(file, kind, **options)
    return file.getvalue()


def greys_of(folder, image):
    (folder / "image").write_bytes(image)
    return images.read_image(folder / "image").greys.tolist()


def single(number):
    """Rounded to a C float."""
    return struct.unpack("f", struct.pack("f", number))[0]


def published_value(grey, alpha, mode, negate, free_thresh, occupied_thresh):
    """map_server's answer for one pixel."""
    if mode == "raw":
        return grey if grey <= 100 else -1
    if alpha < 255:
        return -1
    p = single(grey / 255) if negate else single(1 - single(grey / 255))
    if p <= single(free_thresh):
        return 0
    if p >= single(occupied_thresh):
        return 100
    if mode == "trinary":
        return -1
    fraction = single(single(p - single(free_thresh)) / single(occupied_thresh - free_thresh))
    return math.floor(single(fraction * 100) + 0.5)


def matching_value(grey, alpha, mode, negate, free_thresh, occupied_thresh):
    if mode != "raw":
        if grey == (50 if negate else 205):
            return -1
        return published_value(grey, alpha, "trinary", negate, free_thresh, occupied_thresh)
    if grey > 100:
        return -1
    if grey / 100 <= free_thresh:
        return 0
    return 100 if grey / 100 >= occupied_thresh else -1


def by_pixel(value_of, greys, alphas, rules):
    rows = zip(greys.tolist(), alphas.tolist(), strict=True)
    return [[value_of(*pixel, **rules) for pixel in zip(*row, strict=True)] for row in rows][::-1]


# The rules

THRESHOLDS = st.sampled_from([0, 0.196, 0.2, 0.25, 0.6, 0.65, 1]) | st.integers(0, 1000).map(
    lambda thousandths: thousandths / 1000
)


@pytest.mark.parametrize("mode", ["trinary", "scale", "raw"])
@given(negate=st.booleans(), free=THRESHOLDS, occupied=THRESHOLDS, has_alpha=st.booleans())
def test_every_grey_follows_the_rules(tmp_path, mode, negate, free, occupied, has_alpha):
    rules = {"mode": mode, "negate": negate, "free_thresh": free, "occupied_thresh": occupied}
    greys, alphas = EVERY_GREY, np.full_like(EVERY_GREY, 255)
    image = binary_pgm(greys)
    if has_alpha:
        greys, alphas = np.vstack([greys, greys]), np.vstack([alphas, greys[::-1]])
        image = encoded(np.dstack([greys, alphas]))

    opened = read_nav2_map(described(tmp_path, image, **rules))

    assert opened.grid.cells.tolist() == by_pixel(published_value, greys, alphas, rules)
    assert opened.matching_grid.cells.tolist() == by_pixel(matching_value, greys, alphas, rules)
    for grid in (opened.grid, opened.matching_grid):
        assert grid.cells.dtype == np.int8 and grid.cells.flags.c_contiguous
        assert (grid.resolution, grid.origin) == (0.5, (1, 2))
    are_equal = np.array_equal(opened.grid.cells, opened.matching_grid.cells)
    assert (opened.grid.cells is opened.matching_grid.cells) == are_equal


@pytest.mark.parametrize(
    "values, published, matched",
    [
        ({}, [100, 100, -1, -1, 0], [100, 100, -1, -1, 0]),
        ({"free_thresh": 0.25}, [100, 100, -1, 0, 0], [100, 100, -1, -1, 0]),
        ({"free_thresh": 0.25, "negate": 1}, [0, 0, -1, 100, 100], [0, -1, -1, 100, 100]),
        ({"free_thresh": 0.25, "mode": "Scale"}, [100, 100, 62, 0, 0], [100, 100, -1, -1, 0]),
        ({"mode": "raw", "negate": 1}, [0, 50, -1, -1, -1], [0, -1, -1, -1, -1]),
    ],
)
def test_worked_examples(tmp_path, values, published, matched):
    opened = read_nav2_map(described(tmp_path, binary_pgm([[0, 50, 128, 205, 254]]), **values))
    assert opened.grid.cells.tolist() == [published]
    assert opened.matching_grid.cells.tolist() == [matched]


def test_the_grids_are_one_array_if_no_pixel_has_a_grey_on_which_they_differ(tmp_path):
    greys_and_alphas = np.array([[(0, 255), (254, 255), (205, 0)]], np.uint8)
    opened = read_nav2_map(described(tmp_path, encoded(greys_and_alphas), free_thresh=0.25))
    assert opened.matching_grid.cells is opened.grid.cells


@pytest.mark.parametrize(
    "spellings, black",
    [("1 2 -1 01 0x1 true True TRUE yes y Y on '1'", 0), ("0 00 -0 0x0 false No n OFF", 100)],
)
def test_negate_is_an_integer_or_a_boolean(tmp_path, spellings, black):
    for spelling in spellings.split():
        assert read_grid(described(tmp_path, binary_pgm([[0]]), negate=spelling)).cells == black


@pytest.mark.parametrize("spelling", ["1.0", "maybe", "[1]"])
def test_any_other_negate_is_refused(tmp_path, spelling):
    with pytest.raises(InputError, match="negate must be 0, 1, true or false"):
        read_grid(described(tmp_path, binary_pgm([[0]]), negate=spelling))


def test_a_turned_origin_turns_both_grids_alike(tmp_path):
    image = binary_pgm([[0, 128, 205], [254, 254, 254]])
    values = {"mode": "scale", "free_thresh": 0.25, "origin": [0, 0, math.pi / 2]}
    opened = read_nav2_map(described(tmp_path, image, **values))
    assert opened.grid.cells[:3, :2].tolist() == [[100, 0], [62, 0], [0, 0]]
    assert opened.matching_grid.cells[:3, :2].tolist() == [[100, 0], [-1, 0], [-1, 0]]
    assert opened.grid.origin == opened.matching_grid.origin == pytest.approx((-1, 0))


# Images


@pytest.mark.parametrize(
    "image",
    [
        encoded(EVERY_GREY),
        encoded(EVERY_GREY, mode="P"),
        encoded(EVERY_GREY, mode="RGB"),
        encoded(EVERY_GREY, "bmp"),
        encoded(EVERY_GREY, "tiff"),
        encoded(EVERY_GREY.astype(np.uint16) * 257),
    ],
    ids=["png", "palette", "colour", "bmp", "tiff", "16 bits"],
)
def test_other_formats_give_the_same_greys(tmp_path, monkeypatch, image):
    monkeypatch.setattr(images, "_BLOCK_PIXELS", 100)
    assert greys_of(tmp_path, image) == EVERY_GREY.tolist()


def test_colours_count_by_their_luma(tmp_path):
    red_green_blue = 255 * np.eye(3, dtype=np.uint8)[None]
    expected = [int(255 * weight) for weight in (0.299, 0.587, 0.114)]
    assert greys_of(tmp_path, encoded(red_green_blue)) == [expected]


@pytest.mark.parametrize("mode", ["L", "P"])
def test_a_transparent_colour_is_unknown(tmp_path, monkeypatch, mode):
    monkeypatch.setattr(images, "_BLOCK_PIXELS", 1)
    image = encoded(np.array([[0], [254], [255]], np.uint8), mode=mode, transparency=254)
    assert read_grid(described(tmp_path, image)).cells.tolist() == [[0], [-1], [100]]


@pytest.mark.parametrize("write", [binary_pgm, ascii_pgm])
@pytest.mark.parametrize("maxval", [1, 15, 255, 256, 1023, 65535])
def test_a_pgm_of_any_depth_needs_no_pillow(tmp_path, monkeypatch, write, maxval):
    monkeypatch.setitem(sys.modules, "PIL.Image", None)
    samples = np.linspace(0, maxval, 12).astype(int).reshape(3, 4)
    expected = [[int(255 * sample / maxval) for sample in row] for row in samples.tolist()]
    assert greys_of(tmp_path, write(samples, maxval)) == expected
    with pytest.raises(InputError, match="needs Pillow"):
        greys_of(tmp_path, b"\x89PNG")


GAPS = st.lists(
    st.sampled_from([b" ", b"\t", b"\n", b"\r\n", b"#\n", b"# 7 #8 \xe9\r", b"#" * 60 + b"\n"]),
    min_size=1,
    max_size=3,
).map(b"".join)


@given(gaps=st.lists(GAPS, min_size=9, max_size=9), block_bytes=st.integers(1, 20))
def test_blanks_and_comments_may_stand_between_any_numbers(
    tmp_path, monkeypatch, gaps, block_bytes
):
    monkeypatch.setattr(pgm, "_BLOCK_BYTES", block_bytes)
    greys = [10, 32, 35, 0, 205, 255]  # as bytes, the first three are blanks and a "#"
    numbers = [b"%b%d" % pair for pair in zip(gaps, [3, 2, 255, *greys], strict=True)]
    binary = b"P5" + b"".join(numbers[:3]) + b"\n" + bytes(greys)
    for image in (binary, b"P2" + b"".join(numbers)):
        assert greys_of(tmp_path, image) == [greys[:3], greys[3:]]


def test_a_header_may_have_any_amount_of_comments(tmp_path):
    comments = b"# a note\n" * 10_000 + b"#" * 100_000 + b"\n"
    assert greys_of(tmp_path, b"P5\n" + comments + b"1 1 255\n\x07") == [[7]]


@pytest.mark.parametrize(
    "image, words",
    [
        (b"P5\n" + b"#" * 60, "cut off in its header, at the width"),
        (b"P5 2 " + b"# " * 5000, "cut off in its header, at the height"),
        (b"P5 2 2 255", "cut off in its header, at the maxval"),
        (b"P5 -2 2 255 abcd", "no valid width"),
        (b"P5 2 0 255 abcd", "no valid height"),
        (b"P5 2 2 2.5 abcd", "no valid maxval"),
        (b"P5 " + b"9" * 5000 + b" 2 255 abcd", "no valid width"),
        (b"P5 2 2 65536 abcdefgh", "maxval of 65536"),
        (b"P5 2 2 255 abc", "3 of 4 pixels"),
        (b"P5 2 2 256 abcdefg", "3 of 4 pixels"),
        (b"P2 2 2 255 1 2 3 \n", "3 of 4 pixels"),
        (b"P2 2 2 255 1 2 -3 4", "2 of 4 pixels"),
        (b"P2 2 2 255 1 " + b"9" * 5000, "1 of 4 pixels"),
        (encoded(EVERY_GREY)[:50], "cut off, damaged or no image"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_image_is_refused_in_one_line(tmp_path, image, words):
    with pytest.raises(InputError, match=words) as refusal:
        greys_of(tmp_path, image)
    assert "\n" not in str(refusal.value)


# Size


def png_that_claims(width, height):
    """Its header has this size, but its data are one pixel's."""
    png = encoded(np.zeros((1, 1), np.uint8))
    header = b"IHDR" + struct.pack(">II", width, height) + png[24:29]
    return png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:]


@pytest.mark.parametrize(
    "image",
    [b"P5 16385 16384 255 ", b"P2 16384 16385 255 ", png_that_claims(16385, 16384)],
    ids=["binary", "ascii", "png"],
)
@pytest.mark.parametrize("pillows_limit", [Image.MAX_IMAGE_PIXELS, None])
def test_too_large_an_image_is_refused_by_its_header(tmp_path, monkeypatch, image, pillows_limit):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", pillows_limit)
    with pytest.raises(InputError, match=r"is too large: .*268,435,456"):
        greys_of(tmp_path, image)


def test_the_limit_is_inclusive_and_far_above_our_own_grids():
    check_size("it", 16384, 16384)
    assert 8 * GRID.max_cells <= MAX_CELLS


def test_a_strip_that_a_yaw_would_make_too_large_is_refused(tmp_path):
    path = described(tmp_path, binary_pgm(np.zeros((1, 100_000))), origin=[0, 0, 0.8])
    with pytest.raises(InputError, match="yaw, is too large"):
        read_grid(path)


@pytest.mark.parametrize(
    "write, values, bytes_per_cell",
    [
        (binary_pgm, {}, 2),
        (binary_pgm, {"free_thresh": 0.25}, 3),
        (binary_pgm, {"origin": [0, 0, 0.1]}, 2),
        (lambda greys: binary_pgm(greys.astype(int) * 257, 65535), {}, 3),
        (ascii_pgm, {}, 2),
        (encoded, {}, 2),
    ],
    ids=["pgm", "two grids", "turned", "16 bits", "ascii", "png"],
)
def test_opening_takes_a_few_bytes_a_cell(tmp_path, monkeypatch, write, values, bytes_per_cell):
    monkeypatch.setattr(images, "_BLOCK_PIXELS", 10_000)
    monkeypatch.setattr(text, "_MAX_TEXT_LENGTH", 10_000)  # so much is reserved to read the YAML
    path = described(tmp_path, write(np.resize(EVERY_GREY, (1000, 1000))), **values)
    tracemalloc.start()
    try:
        cells = open_map(Settings(map=str(path))).base.grid.cells
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < (bytes_per_cell + 0.9) * cells.size


# Saving and extending


def test_a_grid_without_grades_is_saved_as_nav2_saves_it(tmp_path):
    write_grid(tmp_path, GridMap(np.array([[0, 100], [-1, 0]], np.int8), 0.05, (-1.5, 2)))
    assert (tmp_path / "map.pgm").read_bytes() == b"P5\n2 2\n255\n" + bytes([205, 254, 254, 0])
    assert (tmp_path / "map.yaml").read_text() == (
        "image: map.pgm\nmode: trinary\nresolution: 0.05\norigin: [-1.500000, 2.000000, 0.0]\n"
        "negate: 0\noccupied_thresh: 0.65\nfree_thresh: 0.196\n"
    )


def test_a_saved_grid_keeps_every_grade(tmp_path):
    cells = np.arange(-1, 101, dtype=np.int8).reshape(6, 17)
    write_grid(tmp_path, GridMap(cells, 0.05, (0, 0)))
    assert np.array_equal(read_grid(tmp_path / "map.yaml").cells, cells)

    description = yaml.safe_load((tmp_path / "map.yaml").read_text())
    rules = {name: description[name] for name in DEFAULTS}
    greys = np.asarray(Image.open(tmp_path / description["image"]))
    assert by_pixel(published_value, greys, np.full_like(greys, 255), rules) == cells.tolist()


def fed(odometry, scans):
    for scan in scans:
        odometry.add_scan(scan.points, scan.stamp, scan.point_times)
    return odometry


def far_map(folder, **values):
    """Rows of wall, grade, unknown grey and floor, which lie far from any scan."""
    greys = np.repeat([[0], [128], [205], [254]], 30, axis=1)
    return described(folder, binary_pgm(greys), origin=[100, 100, 0], free_thresh=0.25, **values)


@pytest.mark.parametrize("mode, grade", [("trinary", -1), ("scale", 62)])
def test_extending_keeps_grades_and_does_not_make_the_unknown_grey_free(
    tmp_path, laser_run, mode, grade
):
    odometry = Odometry(map=far_map(tmp_path, mode=mode), map_mode="extend")
    Journal(tmp_path / "unfinished").write(fed(odometry, laser_run[0][:2])._pipeline.mapper)
    odometry.save(tmp_path / "finished")
    for name in ("finished", "unfinished"):
        opened = open_map(Settings(map=str(tmp_path / name))).base
        cells = opened.grid.cells
        assert (cells == 0).sum() == (cells == 100).sum() == 30
        assert set(np.unique(cells)) == {-1, 0, grade, 100}
        assert np.array_equal(opened.matching_grid.cells, np.where(cells == grade, -1, cells))


def test_what_a_run_that_only_localises_saves_has_the_grades_and_can_be_matched(
    tmp_path, laser_run
):
    odometry = fed(Odometry(map=far_map(tmp_path, mode="scale")), laser_run[0][:2])
    odometry.save(tmp_path / "whole")
    shutil.copytree(tmp_path / "whole", tmp_path / "atlas", ignore=shutil.ignore_patterns("map.*"))
    for name in ("whole", "atlas"):
        opened = open_map(Settings(map=str(tmp_path / name))).base
        assert opened.grid.cells[2:, 0].tolist() == [62, 100]
        assert opened.matching_grid.cells[2:, 0].tolist() == [-1, 100]


def test_obstacles_are_counted_by_the_thresholds(tmp_path):
    path = described(tmp_path, binary_pgm(np.full((5, 5), 90)), mode="raw")
    assert (open_map(Settings(map=str(path))).base.matching_grid.cells == 100).all()
    path = described(tmp_path, binary_pgm(np.full((5, 5), 60)), mode="raw")
    with pytest.raises(InputError, match="too few obstacles"):
        open_map(Settings(map=str(path)))


def overview_of(folder, cells):
    """The greys along the middle row of the picture."""
    draw_overview(
        folder / "overview.png",
        grid=GridMap(cells.astype(np.int8), 1.0, (0, 0)),
        trajectory=Trajectory(np.zeros(1), np.eye(4)[None], np.zeros(1, bool)),
        flags=np.zeros(1, int),
        closures=np.zeros((0, 2, 3)),
        shows_localisation=False,
    )
    picture = matplotlib.image.imread(folder / "overview.png")
    return 255 * picture[len(picture) // 2, :, 0]


def test_the_overview_shows_a_grade_as_a_grey_of_its_own(tmp_path):
    row = overview_of(tmp_path, np.array([[0, 50, 100, -1]]))
    centres = (np.array([0.17, 0.4, 0.63, 0.87]) * len(row)).astype(int)
    assert row[centres] == pytest.approx([254, 127, 0, 205], abs=1.5)


def test_the_overview_of_a_large_grid_shows_a_thin_wall(tmp_path):
    cells = np.zeros((1000, 9001), np.int8)
    cells[:, 4502] = 100
    row = overview_of(tmp_path, cells)
    assert row[len(row) // 3 : -len(row) // 3].min() < 160
