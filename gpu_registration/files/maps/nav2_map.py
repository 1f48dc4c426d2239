"""Grids as Nav2's map_server reads them: a description in YAML, and an image."""

import logging
import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from scipy import ndimage

from ...errors import MapDescriptionError, one_line
from ...geometry import Array
from ...mapping.grid.occupancy import FREE, OCCUPIED, UNKNOWN, GridMap, is_graded
from ...mapping.grid.prior_map import PriorMap
from ..output import write_text
from ..text import read_text
from .images import GreyImage, read_image
from .pgm import write_pgm
from .pixel_rules import MODES, UNKNOWN_GREY, PixelRules
from .replacement import DESCRIPTION, IMAGE, latest
from .size_limit import check_size

_log = logging.getLogger(__name__)
_FREE_GREY = 254  # what map savers write for a free cell
_INTEGER = re.compile(r"[+-]?([0-9]+|0x[0-9a-f]+)")
_TRUE_WORDS = ("true", "yes", "y", "on")
_FALSE_WORDS = ("false", "no", "n", "off")
_TEMPLATE = """image: {image}
mode: {rules.mode}
resolution: {grid.resolution:.9g}
origin: [{grid.origin[0]:.6f}, {grid.origin[1]:.6f}, 0.0]
negate: {rules.negate:d}
occupied_thresh: {rules.occupied_thresh}
free_thresh: {rules.free_thresh}
"""


def greys(grid: GridMap) -> Array:
    """As an image: the top row is the furthest along y, and a higher grade is darker."""
    grades = np.arange(FREE, OCCUPIED + 1)
    grey_of_cell = np.full(256, UNKNOWN_GREY, np.uint8)
    grey_of_cell[grades] = np.rint(_FREE_GREY * (1 - grades / OCCUPIED))
    return grey_of_cell[_raw_greys(grid)]


def write_grid(folder: Path, grid: GridMap) -> None:
    """In trinary mode, or in raw mode if there are grades: only that keeps them all in a PGM."""
    if is_graded(grid.cells).any():
        rules = PixelRules(mode="raw")
        write_pgm(folder / IMAGE, _raw_greys(grid))
    else:
        rules = PixelRules(mode="trinary")
        write_pgm(folder / IMAGE, greys(grid))
    write_text(folder / DESCRIPTION, _TEMPLATE.format(image=IMAGE, rules=rules, grid=grid))


def read_grid(path: Path) -> GridMap:
    """The grid as map_server would publish it."""
    return read_nav2_map(path).grid


def read_nav2_map(path: Path) -> PriorMap:
    """If a save replaces the description while its image is read, both are read again."""
    while True:
        text = read_text(latest(path.parent, path.name))
        prior_map = _read_described(_Description(path, text), path)
        if read_text(latest(path.parent, path.name)) == text:
            return prior_map


def _read_described(description: "_Description", path: Path) -> PriorMap:
    resolution = description.number("resolution")
    x, y, yaw = description.numbers("origin", 3)
    if not 1e-4 < resolution < 100:
        raise MapDescriptionError(
            f"{path}: resolution must be a cell's size in metres, not {resolution:g}"
        )
    rules = _rules_of(description, path)
    image_path = latest(path.parent, os.path.expanduser(description.text("image")))

    published_cells, matching_cells = _cells_of(read_image(image_path), rules)
    grid = GridMap(published_cells, resolution, (x, y))
    trinary_grid = None if matching_cells is None else grid._replace(cells=matching_cells)
    if yaw:
        grid = _rotated(grid, yaw, path)
        trinary_grid = None if trinary_grid is None else _rotated(trinary_grid, yaw, path)
        _log.warning(
            "%s turns its origin by %g rad: that is applied here, but AMCL ignores it", path, yaw
        )
    return PriorMap(grid, trinary_grid=trinary_grid)


def thresholded(grid: GridMap) -> GridMap | None:
    """What a grid with grades is matched with, once saved and opened; None if it has no grades."""
    if not is_graded(grid.cells).any():
        return None
    table = PixelRules(mode="raw").matching_table()
    return grid._replace(cells=table[grid.cells.view(np.uint8)])


def _raw_greys(grid: GridMap) -> Array:
    """A view of the cells as an image in raw mode, in which UNKNOWN is 255."""
    return grid.cells[::-1].view(np.uint8)


def _cells_of(image: GreyImage, rules: PixelRules) -> tuple[Array, Array | None]:
    """The published cells, and the cells to match with unless those are the same."""

    def looked_up(table: Array, if_transparent: int) -> Array:
        # The image's top row is the grid's last.
        values: Array = table[image.greys[::-1]]
        if image.is_transparent is not None and rules.heeds_alpha:
            values[image.is_transparent[::-1]] = if_transparent
        return values

    published_table = rules.published_table()
    matching_table = rules.matching_table()
    any_cell_differs = looked_up(published_table != matching_table, if_transparent=False).any()
    published = looked_up(published_table, if_transparent=UNKNOWN)
    if not any_cell_differs:
        return published, None
    return published, looked_up(matching_table, if_transparent=UNKNOWN)


class _Description:
    """The values of a map.yaml. One that is missing and has no default is an error."""

    def __init__(self, path: Path, text: str) -> None:
        self._path = path
        try:
            self._values = yaml.load(text.replace("\t", " "), yaml.BaseLoader)
        except (yaml.YAMLError, RecursionError) as error:
            raise MapDescriptionError(f"{path} is not valid YAML: {one_line(error)}") from error

    def text(self, name: str, default: str = "") -> str:
        return str(self._value(name, default))

    def flag(self, name: str, default: str = "") -> bool:
        """As map_server reads one: an integer, of which only 0 is false, or a YAML 1.1 boolean."""
        text = self.text(name, default).lower()
        if _INTEGER.fullmatch(text):
            return int(text, 16) != 0  # whether it is zero does not depend on the base
        if text not in _TRUE_WORDS + _FALSE_WORDS:
            raise MapDescriptionError(
                f"{self._path}: {name} must be 0, 1, true or false, not {text!r:.40}"
            )
        return text in _TRUE_WORDS

    def number(self, name: str, default: str = "") -> float:
        return self.numbers(name, 1, default)[0]

    def numbers(self, name: str, count: int, default: str = "") -> list[float]:
        value = self._value(name, default)
        try:
            numbers = [float(each) for each in (value if isinstance(value, list) else [value])]
        except (ValueError, TypeError):
            numbers = []
        if len(numbers) != count or not all(abs(each) < 1e9 for each in numbers):
            wanted = "a number" if count == 1 else f"{count} numbers"
            raise MapDescriptionError(f"{self._path}: {name} must be {wanted}, not {value!r:.60}")
        return numbers

    def _value(self, name: str, default: str) -> Any:
        given = self._values.get(name) if isinstance(self._values, dict) else None
        if given or default:
            return given or default
        raise MapDescriptionError(f"{self._path} is no map description: it has no {name}")


def _rules_of(description: _Description, path: Path) -> PixelRules:
    """map_server requires all but the mode. Here, each has a default."""
    default = PixelRules()
    mode = description.text("mode", default.mode).lower()
    if mode not in MODES:
        raise MapDescriptionError(f"{path}: mode must be trinary, scale or raw, not {mode!r:.40}")
    return PixelRules(
        mode=mode,
        negate=description.flag("negate", str(default.negate)),
        free_thresh=description.number("free_thresh", str(default.free_thresh)),
        occupied_thresh=description.number("occupied_thresh", str(default.occupied_thresh)),
    )


def _rotated(grid: GridMap, yaw: float, path: Path) -> GridMap:
    """The grid turned about its origin, and sampled onto cells along the map's axes."""
    cos, sin = math.cos(yaw), math.sin(yaw)
    rotation = np.array([[cos, -sin], [sin, cos]])
    rows, columns = grid.cells.shape
    corners = np.array([(0, 0), (columns, 0), (0, rows), (columns, rows)]) @ rotation.T
    low_corner = corners.min(axis=0)
    width, height = np.ceil(np.ptp(corners, axis=0)).astype(int).tolist()
    check_size(f"{path}, once turned by its origin's yaw,", width, height)

    # The centre of new cell c lies at old index R^T (low_corner + c + 0.5) - 0.5. SciPy orders
    # indices as (y, x), which reverses the axes of both the matrix and the offset.
    offset = rotation.T @ (low_corner + 0.5) - 0.5
    cells = ndimage.affine_transform(
        grid.cells,
        matrix=rotation.T[::-1, ::-1],
        offset=offset[::-1],
        output_shape=(height, width),
        order=0,
        mode="grid-constant",
        cval=UNKNOWN,
    )
    x, y = (grid.origin + low_corner * grid.resolution).tolist()
    return GridMap(cells, grid.resolution, (x, y))
