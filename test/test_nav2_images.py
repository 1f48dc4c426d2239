"""The images of Nav2 maps: formats, damage, the limit on size, and memory."""

import struct
import sys
import tracemalloc
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nav2_files import EVERY_GREY, ascii_pgm, binary_pgm, described, encoded
from PIL import Image

from gpu_registration.errors import InputError
from gpu_registration.files import text
from gpu_registration.files.maps import images, pgm
from gpu_registration.files.maps.nav2_map import read_grid
from gpu_registration.files.maps.opening import open_map
from gpu_registration.files.maps.size_limit import MAX_CELLS, check_size
from gpu_registration.mapping.tuning import GRID
from gpu_registration.settings import Settings


def greys_of(folder, image):
    (folder / "image").write_bytes(image)
    return images.read_image(folder / "image").greys.tolist()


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
