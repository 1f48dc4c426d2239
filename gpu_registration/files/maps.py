"""Saving maps: the grid as Nav2's map_server reads it, and clouds as PLY."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..geometry import Array
from ..mapping.occupancy import FREE, OCCUPIED, GridMap
from .output import write_text, writing

# Unknown is grey 205, an occupancy of 0.19608: a free_thresh any higher would load it as free.
_DESCRIPTION = """image: map.pgm
mode: trinary
resolution: {0:.6g}
origin: [{1:.6f}, {2:.6f}, 0.0]
negate: 0
occupied_thresh: 0.65
free_thresh: 0.196
"""


def greys(grid: GridMap) -> Array:
    """As an image: the top row is the furthest along y."""
    shades = np.full(256, 205, np.uint8)
    shades[FREE], shades[OCCUPIED] = 254, 0
    return shades[grid.cells[::-1].view(np.uint8)]


def write_grid(folder: Path, grid: GridMap) -> None:
    height, width = grid.cells.shape
    with writing(folder / "map.pgm") as file:
        file.write(b"P5\n%d %d\n255\n" % (width, height))
        file.write(greys(grid).tobytes())
    write_text(folder / "map.yaml", _DESCRIPTION.format(grid.resolution, *grid.origin))


def write_ply(path: Path, count: int, parts: Iterable[Array], precise: bool = False) -> None:
    """Written part by part, which no library does; `precise` is for coordinates such as UTM."""
    kind, dtype = ("double", "<f8") if precise else ("float", "<f4")
    properties = "".join(f"property {kind} {axis}\n" for axis in "xyz")
    header = (
        f"ply\nformat binary_little_endian 1.0\nelement vertex {count}\n{properties}end_header\n"
    )
    with writing(path) as file:
        file.write(header.encode())
        for points in parts:
            file.write(points.astype(dtype).tobytes())
