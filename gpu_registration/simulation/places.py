"""The simulated places, each with a route through it."""

import numpy as np

from ..geometry import Array
from .routes import Route
from .world import World, box, polyline


def building(
    laps: int = 1, height: float = 0.4, sway: float = 0.0, swing: float = 0.0
) -> tuple[World, Route]:
    """An office floor of 24 by 16 m: rooms around a corridor around a core."""
    random = np.random.default_rng(1)
    walls = [box(12, 8, 24, 16), box(12, 8, 11, 3)]
    for y, back, partitions in ((4, 0, (0, 5, 11.5, 16, 24)), (12, 16, (0, 7, 13, 19.5, 24))):
        for left, right in zip(partitions, partitions[1:], strict=False):
            door = random.uniform(left + 0.5, right - 2)
            walls += [polyline([(left, back), (left, y), (door, y)])]
            walls += [polyline([(door + 1.3, y), (right, y)])]
            x, turn = random.uniform(left + 1.2, right - 1.2), random.uniform(0, 3)
            walls += [box(x, (y + 2 * back) / 3, 1.4, 0.7, turn, top=1.2)]
    walls += [box(1.2, 6, 0.6, 1.6, 0.3, 1.8), box(2, 10.5, 0.5, 0.5), box(22.5, 9, 0.8, 2, 0, 1.8)]
    lap = [(20, 5.2), (20, 10.8), (4.2, 10.8), (4.2, 5.2)]
    route = Route([(8, 5.2), *lap * laps, (13, 5.2)], 1.2, height, sway, swing=swing)
    return World(np.vstack(walls), ceiling=2.8), route


def building_again() -> tuple[World, Route]:
    """The building, from its far side and the other way round."""
    return building()[0], Route([(9, 10.8), (20, 10.8), (20, 5.2), (12, 5.2)], 1.2)


def hand_held() -> tuple[World, Route]:
    """The building, with a sensor that is swung about at up to 115 degrees a second."""
    return building(height=1.4, sway=0.2, swing=1.0)


def corridor_loop(width: float = 100, depth: float = 50, seed: int = 0) -> tuple[World, Route]:
    """One round of corridors with doorways at uneven intervals, and 10 m more."""
    random, walls = np.random.default_rng(seed), []
    for side in (-1.2, 1.2):
        corners = (
            np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)])
            * (width + 2 * side, depth + 2 * side)
            - side
        )
        for start, end in zip(corners, corners[1:], strict=False):
            length = float(np.linalg.norm(end - start))
            ahead = (end - start) / length
            outwards, points = np.sign(side) * np.array([ahead[1], -ahead[0]]), [start]
            for at in np.arange(2, length - 6, 6) + random.uniform(
                0, 3.5, len(np.arange(2, length - 6, 6))
            ):
                near = start + at * ahead
                far = start + (at + 1) * ahead
                deep = random.uniform(0.2, 0.6)
                points += [near, near + deep * outwards, far + deep * outwards, far]
            walls.append(polyline(np.array([*points, end])))
    waypoints = [(5, 0), (width, 0), (width, depth), (0, depth), (0, 0), (15, 0)]
    return World(np.vstack(walls), ceiling=2.8), Route(waypoints, 1.5)


def identical_rooms(count: int = 12) -> tuple[World, Route]:
    """Rooms that are exactly alike, entered one after the other."""
    walls = []
    for x in 6.0 * np.arange(count):
        walls += [polyline([(x, 0.6), (x, 3), (x + 6, 3), (x + 6, 0.6)])]
        walls += [polyline([(x, -0.6), (x, -2), (x + 6, -2), (x + 6, -0.6)])]
        walls += [box(x + 2, 2.2, 1.2, 0.6, 0.4), box(x + 4.5, -1.4, 0.5, 0.5)]
    weaving = [(6 * k + x, y) for k in range(count) for x, y in ((0.8, 0), (3.5, 1.1), (5.2, 0))]
    return World(np.vstack(walls), ceiling=2.8), Route(weaving, 1.2)


def tunnel(radius: float = 16.0, laps: float = 1.15) -> tuple[World, Route]:
    """A mine's drift, 4.5 m wide with blasted walls, that winds round and meets itself."""
    random = np.random.default_rng(2)

    def ring(angles: Array, offsets: Array | float) -> Array:
        radii = radius * (1 + 0.12 * np.sin(3 * angles)) + offsets
        return np.column_stack([1.3 * radii * np.cos(angles), radii * np.sin(angles)])

    angles, walls = np.linspace(0, 2 * np.pi, int(5 * radius)), []
    for side in (-2.25, 2.25):
        rough = random.uniform(-0.45, 0.45, len(angles) - 1)
        walls.append(polyline(ring(angles, side + np.append(rough, rough[0]))))
    centre = ring(np.linspace(0, 2 * np.pi * laps, 200), 0.0)
    return World(np.vstack(walls), ceiling=3.2), Route(centre, 3.0, height=1.0, sway=0.02)
