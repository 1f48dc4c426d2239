"""Branch and bound for the translations that lay the most source points near a target point."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..cloud.scan import as_xyz
from ..compute.device import Buffer, Device
from ..geometry import Array, Pose, planar_pose

# For a cloud, and for a map with places:
_MOST_SIDE = {False: 1024, True: 2048}  # cells; a larger target gets larger cells
_MOST_BOXES = {False: 1 << 15, True: 1 << 17}  # in one level, that are split
_DIVE_BOXES = {False: 48, True: 1024}
_SAME_ROTATION = math.cos(0.15)
_CORNERS = np.array([[0, 0, 0], [0, 1, 0], [0, 0, 1], [0, 1, 1]], np.int32)


class Window(NamedTuple):
    """Limits a search to translations within `radius` of `centre` in x and in y."""

    centre: Array
    radius: float


class Placement(NamedTuple):
    pose: Pose
    matches: int


class TranslationSearch:
    """A target, as a grid of the cells within one cell of a point, max-pooled level by level.

    A box of translations is bounded above by one look-up a point in the level of its size, and
    below by the count at its centre. Each level of boxes, under all rotations, is one launch.
    """

    def __init__(
        self,
        device: Device,
        target: Array,
        cell: float,
        levels: int = 6,
        allowed: tuple[Array, float] | None = None,
    ) -> None:
        """`allowed` is some places, and how far from one of them the source's origin may lie."""
        places, radius = allowed or (target[:0], 0.0)
        both = np.vstack([target[:, :2], places[:, :2] - radius, places[:, :2] + radius])
        low, extent = both.min(axis=0), float(np.ptp(both, axis=0).max())
        self._device, self._levels, self._is_map = device, levels, allowed is not None
        self.cell = cell = max(cell, extent / (_MOST_SIDE[self._is_map] - 5))
        self.corner = low.astype(float) - 2 * cell
        self.side = int(extent / cell) + 5
        self._pyramid = self._pooled(target, 1.0)
        self._allowed = self._pooled(places, radius / cell + 1) if allowed else self._pyramid[:0]

    def best(
        self,
        source: Array,
        rotations: Sequence[float],
        window: Window | None = None,
        count: int = 1,
        share: float = 1.0,
        least: int = 1,
    ) -> list[Placement]:
        """The best placement, then others apart from it that match at least `share` as many.

        A best of under `least` matches is not looked for.
        """
        turned = np.exp(1j * np.array(rotations))[:, None] * (source[:, 0] + 1j * source[:, 1])
        cells = np.floor((np.stack([turned.real, turned.imag], -1) - self.corner) / self.cell)
        cells = cells.clip(-(1 << 20), 1 << 20).astype(np.int32)
        # Only translations that bring the middle of the source near the target can win.
        most, origin = _MOST_SIDE[False], np.floor(-self.corner / self.cell)
        low = np.maximum(-cells.max(axis=(0, 1)), -2 * most - np.median(cells, axis=(0, 1)))
        high = np.minimum(self.side - cells.min(axis=(0, 1)), low + 5 * most)
        if self._is_map:
            low, high = -origin, self.side - origin
        if window is not None:
            low = np.maximum(low, np.floor((window.centre - window.radius) / self.cell))
            high = np.minimum(high, np.ceil((window.centre + window.radius) / self.cell))
        size = 1 << self._levels - 1
        axes = np.arange(len(rotations)), *(np.arange(low[k], high[k] + 1, size) for k in (0, 1))
        boxes = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 3).astype(np.int32)

        on_device = self._device.upload(cells, np.int32), len(source)
        _, dived = self._descend(boxes, on_device, high, least, 1.0, _DIVE_BOXES[self._is_map])
        boxes, counts = self._descend(
            boxes, on_device, high, dived.max(initial=least), share, _MOST_BOXES[self._is_map]
        )
        placements: list[Placement] = []
        while len(boxes) and len(placements) < count:
            top = int(counts.argmax())
            rotation, x, y = boxes[top].tolist()
            pose = planar_pose(x * self.cell, y * self.cell, rotations[rotation])
            placements.append(Placement(pose, int(counts[top])))
            turned_away = np.cos(np.subtract(rotations, rotations[rotation])) < _SAME_ROTATION
            apart = turned_away[boxes[:, 0]] | (np.abs(boxes - boxes[top])[:, 1:] > 4).any(axis=1)
            boxes, counts = boxes[apart], counts[apart]
        return placements

    def _descend(
        self,
        boxes: Array,
        source: tuple[Buffer, int],
        high: Array,
        best: int,
        share: float,
        most: int,
    ) -> tuple[Array, Array]:
        """The single translations, and their counts, that reach `share` of the best count."""
        upper = np.zeros(0, np.int32)
        for level in reversed(range(self._levels)):
            upper, centre = self._bounds(boxes, source, level, math.ceil(share * best))
            half, kept = (1 << level) // 2, np.flatnonzero(upper >= share * best)
            x, y = boxes[kept, 1] - high[0], boxes[kept, 2] - high[1]
            best = centre[kept[np.maximum(x, y) + half <= 0]].max(initial=best)
            kept = kept[(np.maximum(x, y) <= 0) & (upper[kept] >= share * best)]
            if len(kept) > most:
                kept = kept[np.argsort(-upper[kept].astype(np.int16), kind="stable")[:most]]
            boxes, upper = boxes.take(kept, axis=0), upper[kept]
            if level:
                boxes = (np.tile(boxes, 4) + half * _CORNERS.ravel()).reshape(-1, 3)
        return boxes, upper

    def _bounds(self, boxes: Array, source: tuple[Buffer, int], level: int, least: int) -> Array:
        device, origin = self._device, np.floor(-self.corner / self.cell).clip(-(1 << 20), 1 << 20)
        bounds = device.empty((len(boxes), 2), np.int32)
        device.map(
            *("bound_boxes", len(boxes), device.upload(boxes, np.int32), *source, self._pyramid),
            *(self.side, level, least, self._allowed, [*map(int, origin), 0], bounds),
        )
        return device.download(bounds).T

    def _pooled(self, points: Array, radius: float) -> Buffer:
        device, side = self._device, self.side
        to_cells = np.diag([1 / self.cell, 1 / self.cell, 0, 1])
        to_cells[:2, 3] = -self.corner / self.cell
        pyramid = device.zeros(self._levels * side * side + 1, np.uint8)
        on_device = device.upload(as_xyz(points))
        device.map("mark_near_points", len(points), on_device, to_cells, radius, side, pyramid)
        for level in range(1, self._levels):
            device.map("pool_level", side, level, side, pyramid)
        return pyramid
