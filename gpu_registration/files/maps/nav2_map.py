"""Grids as Nav2's map_server reads them: a description in YAML, and an image."""

import importlib
import logging
import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from scipy import ndimage

from ...errors import InputError, one_line
from ...geometry import Array
from ...mapping.grid.occupancy import FREE, OCCUPIED, UNKNOWN, GridMap
from ..output import latest, write_text, writing
from ..text import check_readable, read_text

_log = logging.getLogger(__name__)
_MAX_PIXELS = 1 << 28
# Unknown is grey 205, an occupancy of 0.19608: a free_thresh any higher would load it as free.
_DESCRIPTION = """image: map.pgm
mode: trinary
resolution: {0:.9g}
origin: [{1:.6f}, {2:.6f}, 0.0]
negate: 0
occupied_thresh: 0.65
free_thresh: 0.196
"""


def greys(grid: GridMap) -> Array:
    """As an image: the top row is the furthest along y."""
    shades = np.full(256, 205, np.uint8)
    shades[FREE] = 254
    shades[OCCUPIED] = 0
    return shades[grid.cells[::-1].view(np.uint8)]


def write_grid(folder: Path, grid: GridMap) -> None:
    height, width = grid.cells.shape
    with writing(folder / "map.pgm") as file:
        file.write(b"P5\n%d %d\n255\n" % (width, height))
        file.write(greys(grid).tobytes())
    write_text(folder / "map.yaml", _DESCRIPTION.format(grid.resolution, *grid.origin))


def read_grid(path: Path, folder: Path | None = None) -> GridMap:
    """The image is looked for in `folder`, or else beside the description."""
    description = _Description(path)
    resolution = description.number("resolution")
    x, y, yaw = description.numbers("origin", 3)
    if not 1e-4 < resolution < 100:
        raise InputError(f"{path}: resolution must be a cell's size in metres, not {resolution:g}")
    mode = description.text("mode", "trinary").lower()
    if mode not in ("trinary", "scale", "raw"):
        raise InputError(f"{path}: mode must be trinary, scale or raw, not {mode!r:.40}")
    negated = description.text("negate", "0").lower() in ("1", "true", "yes", "on")
    image_name = os.path.expanduser(description.text("image"))
    shades, is_known = _read_image(latest(folder or path.parent, image_name))
    if mode == "raw":
        # A pixel's value is its occupancy in percent, and any above 100 is unknown.
        occupancy = shades * 255 / 100
        is_known = shades * 255 < 100.2
    else:
        occupancy = shades if negated else 1 - shades
    cells = np.full(shades.shape, UNKNOWN, np.int8)
    cells[is_known & (occupancy <= description.number("free_thresh", "0.196"))] = FREE
    cells[is_known & (occupancy >= description.number("occupied_thresh", "0.65"))] = OCCUPIED
    grid = GridMap(cells[::-1].copy(), resolution, (x, y))
    if not yaw:
        return grid
    _log.warning(
        "%s turns its origin by %g rad: that is applied here, but AMCL ignores it", path, yaw
    )
    return _rotated(grid, yaw)


class _Description:
    """The values of a map.yaml. One that is missing and has no default is an error."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            self._values = yaml.load(read_text(path).replace("\t", " "), yaml.BaseLoader)
        except (yaml.YAMLError, RecursionError) as error:
            raise InputError(f"{path} is not valid YAML: {one_line(error)}") from error

    def text(self, name: str, default: str = "") -> str:
        return str(self._value(name, default))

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
            raise InputError(f"{self._path}: {name} must be {wanted}, not {value!r:.60}")
        return numbers

    def _value(self, name: str, default: str) -> Any:
        given = self._values.get(name) if isinstance(self._values, dict) else None
        if given or default:
            return given or default
        raise InputError(f"{self._path} is no map description: it has no {name}")


def _read_image(path: Path) -> tuple[Array, Array]:
    """Shades from 0 to 1, and which pixels are opaque."""
    check_readable(path)
    try:
        shades = _read_binary_pgm(path)
        if shades is not None:
            return shades, np.ones(shades.shape, bool)
        library = importlib.import_module("PIL.Image")
        with library.open(path) as image:
            if image.mode.startswith("I"):
                return np.asarray(image, np.float32) / 65535, np.ones(image.size[::-1], bool)
            pixels = np.asarray(image.convert("RGBA"))
    except ImportError as error:
        raise InputError(f"{path} needs Pillow: install it, or save the image as PGM") from error
    except Exception as error:  # the library raises errors of every kind
        raise InputError(f"{path} is cut off, damaged or no image: {one_line(error)}") from error
    return pixels[..., :3].mean(axis=2, dtype=np.float32) / 255, pixels[..., 3] == 255


def _read_binary_pgm(path: Path) -> Array | None:
    """The usual format needs no library, which a robot may lack."""
    number_after_blanks_or_comments = rb"(?:\s|#.*)+(\d+)"
    with path.open("rb") as file:
        header = re.match(rb"P5" + number_after_blanks_or_comments * 3 + rb"\s", file.read(4096))
    if header is None:
        return None
    width, height, white = map(int, header.groups())
    if not (0 < width * height <= _MAX_PIXELS and white):
        raise ValueError(f"it claims {width} by {height} pixels")
    pixels = np.fromfile(path, ">u2" if white > 255 else "u1", width * height, offset=header.end())
    return np.asarray(pixels.reshape(height, width) / np.float32(white))


def _rotated(grid: GridMap, yaw: float) -> GridMap:
    """The grid turned about its origin, and sampled onto cells along the map's axes."""
    cos, sin = math.cos(yaw), math.sin(yaw)
    rotation = np.array([[cos, -sin], [sin, cos]])
    rows, columns = grid.cells.shape
    corners = np.array([(0, 0), (columns, 0), (0, rows), (columns, rows)]) @ rotation.T
    low_corner = corners.min(axis=0)
    width, height = np.ceil(np.ptp(corners, axis=0)).astype(int)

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
