"""Branch and bound for the translations that lay the most source points near a target point."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..cloud.scan import as_xyz
from ..compute.device import Buffer, Device
from ..geometry import Array, Pose, planar_pose

_MOST_SIDE = 1024  # cells; a larger target gets larger cells
_MOST_BOXES = 1 << 15  # in one level; past this only the most promising are split
_DIVE_BOXES = 48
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

    def __init__(self, device: Device, target: Array, cell: float, levels: int = 6) -> None:
        low, high = target[:, :2].min(axis=0), target[:, :2].max(axis=0)
        extent = float((high - low).max())
        self._device, self._levels = device, levels
        self.cell = cell = max(cell, extent / (_MOST_SIDE - 5))
        self.corner = low.astype(float) - 2 * cell
        self.side = side = int(extent / cell) + 5
        to_cells = np.diag([1 / cell, 1 / cell, 0, 1])
        to_cells[:2, 3] = -self.corner / cell
        self._pyramid = device.zeros(levels * side * side, np.uint8)
        points = device.upload(as_xyz(target))
        device.map("mark_near_points", len(target), points, to_cells, 1.0, side, self._pyramid)
        for level in range(1, levels):
            device.map("pool_level", side, level, side, self._pyramid)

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
        low = np.maximum(-cells.max(axis=(0, 1)), -2 * _MOST_SIDE - np.median(cells, axis=(0, 1)))
        high = np.minimum(self.side - cells.min(axis=(0, 1)), low + 5 * _MOST_SIDE)
        if window is not None:
            low = np.maximum(low, np.floor((window.centre - window.radius) / self.cell))
            high = np.minimum(high, np.ceil((window.centre + window.radius) / self.cell))
        size = 1 << self._levels - 1
        axes = np.arange(len(rotations)), *(np.arange(low[k], high[k] + 1, size) for k in (0, 1))
        boxes = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 3).astype(np.int32)

        on_device = self._device.upload(cells, np.int32), len(source)
        _, dived = self._descend(boxes, on_device, high, 1, 1.0, _DIVE_BOXES)
        boxes, counts = self._descend(
            boxes, on_device, high, dived.max(initial=least), share, _MOST_BOXES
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
            boxes = boxes[(boxes[:, 1] <= high[0]) & (boxes[:, 2] <= high[1])]
            upper, centre = self._bounds(boxes, source, level)
            half = (1 << level) // 2
            allowed = (boxes[:, 1] + half <= high[0]) & (boxes[:, 2] + half <= high[1])
            best = centre[allowed].max(initial=best)
            kept = np.flatnonzero(upper >= math.ceil(share * best))
            if len(kept) > most:
                kept = kept[np.argsort(-upper[kept], kind="stable")[:most]]
            boxes, upper = boxes[kept], upper[kept]
            if level:
                boxes = (boxes[:, None] + half * _CORNERS).reshape(-1, 3)
        return boxes, upper

    def _bounds(self, boxes: Array, source: tuple[Buffer, int], level: int) -> Array:
        device = self._device
        bounds = device.empty((len(boxes), 2), np.int32)
        arguments = device.upload(boxes, np.int32), *source, self._pyramid, self.side, level, bounds
        device.map("bound_boxes", len(boxes), *arguments)
        return device.download(bounds).T
