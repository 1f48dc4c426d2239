"""A world of upright walls between a floor and a ceiling, and rays cast into it."""

import dataclasses
import math

import numpy as np

from ..geometry import Array

_BATCH = 1 << 15  # pairs of a ray and a wall


@dataclasses.dataclass(frozen=True)
class World:
    walls: Array
    """Rows of x0, y0, x1, y1 and the height of the top."""
    ceiling: float = math.inf

    def ranges(self, origins: Array, directions: Array, limit: float) -> Array:
        """How far each ray goes; infinity where it meets nothing within `limit`."""
        middles = (self.walls[:, :2] + self.walls[:, 2:4]) / 2
        halves = np.linalg.norm(self.walls[:, :2] - middles, axis=1)
        walls = self.walls[np.linalg.norm(middles - origins[0, :2], axis=1) < limit + halves + 2]
        with np.errstate(all="ignore"):
            rise = directions[:, 2]
            found = np.abs((np.where(rise < 0, 0, self.ceiling) - origins[:, 2]) / rise)
            for first in range(
                0, len(found) * bool(len(walls)), step := _BATCH // (len(walls) + 1) + 1
            ):
                some = slice(first, first + step)
                found[some] = np.minimum(
                    found[some], _to_walls(walls, origins[some], directions[some])
                )
        return np.where(found < limit, found, np.inf)


def _to_walls(walls: Array, origins: Array, directions: Array) -> Array:
    x0, y0, x1, y1, top = walls.T[:, :, None].astype(np.float32)
    (x, y, z), (dx, dy, dz) = (
        np.array(each.T, np.float32, order="C") for each in (origins, directions)
    )
    gap_x, gap_y = x0 - x, y0 - y
    per_cross = 1 / (dx * (y1 - y0) - dy * (x1 - x0))
    along_ray = (gap_x * (y1 - y0) - gap_y * (x1 - x0)) * per_cross
    along_wall = (gap_x * dy - gap_y * dx) * per_cross
    hits = (along_ray > 0) & (along_wall >= 0) & (along_wall <= 1) & (z + along_ray * dz <= top)
    return np.asarray(np.where(hits, along_ray, np.inf).min(axis=0))


def polyline(corners: Array | list[tuple[float, float]], top: float = math.inf) -> Array:
    points = np.asarray(corners, float)
    return np.column_stack([points[:-1], points[1:], np.full(len(points) - 1, top)])


def box(
    x: float, y: float, width: float, depth: float, turn: float = 0.0, top: float = math.inf
) -> Array:
    """Four walls about the centre (x, y)."""
    corners = np.array([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j, -1 - 1j]) / 2
    corners = (corners.real * width + 1j * corners.imag * depth) * np.exp(1j * turn)
    return polyline(np.column_stack([x + corners.real, y + corners.imag]), top)
