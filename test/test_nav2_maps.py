"""Nav2 maps: what is published is what map_server publishes, and what is matched is trinary."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nav2_files import (
    EVERY_GREY,
    binary_pgm,
    by_pixel,
    described,
    encoded,
    matching_value,
    published_value,
)

from gpu_registration.errors import InputError
from gpu_registration.files.maps.nav2_map import read_grid, read_nav2_map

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
