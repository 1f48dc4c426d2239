"""A surveyor's site: a building, sheds, and trees whose crowns differ from scan to scan."""

import numpy as np
from scipy.spatial.transform import Rotation

from ..geometry import Array, Pose, from_quaternion
from .world import World, box, polyline

_TREES = np.array([(-12, 5), (-7, -15), (6, -17), (17, -13), (24, 2), (-17, -6), (13, -4.5)])
_STANDS = (-9, -8), (2, -11), (13, -10), (20, -4)
_CROWN, _CROWN_HEIGHT, _CHUNK = 2.8, 5.5, 1 << 18
_OUTLINE = [(-6, -2), (3, -2), (3, -4), (8, -4), (8, 1), (15, 1), (15, 9), (-6, 9), (-6, -2)]
_WORLD = World(
    np.vstack(
        [
            polyline(np.array(_OUTLINE), top=8),
            box(-14, -14, 4, 3, 0.4, top=2.6),
            box(22, -12, 6, 2.4, 1.1, top=2.6),
            polyline([(-4, -20), (14, -21)], top=1.6),
            *(box(x, y, 0.4, 0.4, x, top=4) for x, y in _TREES),
        ]
    )
)


def station(index: int, points: int, noise: float = 0.002) -> tuple[Array, Pose]:
    """One of four stations: its points in its own frame, and its exact pose."""
    random = np.random.default_rng(index)
    turn = Rotation.from_euler("xyz", random.uniform(-1, 1, 3) * (0.02, 0.02, np.pi))
    pose = from_quaternion((*_STANDS[index], 1.6), turn.as_quat())
    crowns = np.column_stack([_TREES + random.normal(0, 0.15, _TREES.shape), [_CROWN_HEIGHT] * 7])
    parts: list[Array] = []
    while sum(map(len, parts)) < points:
        around, up = random.uniform((-np.pi, -0.7), (np.pi, 0.7), (min(points, _CHUNK), 2)).T
        rays = np.column_stack(
            [np.cos(around) * np.cos(up), np.sin(around) * np.cos(up), np.sin(up)]
        )
        directions = turn.apply(rays)
        ranges = _WORLD.ranges(np.broadcast_to(pose[:3, 3], rays.shape), directions, 45.0)
        for crown in crowns - pose[:3, 3]:  # a ray goes a random way in before a leaf stops it
            along = directions @ crown
            half = np.sqrt((_CROWN**2 - crown @ crown + along**2).clip(0))
            depth = random.exponential(1.2, len(rays))
            ranges = np.where(
                (along > 0) & (depth < 2 * half), np.minimum(along - half + depth, ranges), ranges
            )
        hit = np.isfinite(ranges)
        parts.append(rays[hit] * (ranges[hit] + random.normal(0, noise, hit.sum()))[:, None])
    return np.concatenate(parts)[:points], pose
