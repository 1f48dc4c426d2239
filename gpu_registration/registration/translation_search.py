"""Branch and bound for the translations that lay the most source points near a target point.

A box is a row (index of a rotation, x, y). At level l it stands for the square of 2^l by 2^l
translations, in whole cells, that has its lower corner at (x, y).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..cloud.scan import as_xyz
from ..compute.device import Buffer, Device
from ..geometry import Array, Pose, planar_pose


class _Budget(NamedTuple):
    max_side: int
    """Cells along a side of the grid. A larger target gets larger cells."""
    greedy_boxes: int
    """Boxes kept in each level of the greedy descent, which only seeks a good lower bound."""
    max_boxes: int
    """Boxes kept in each level of the full descent."""


_CLOUD_BUDGET = _Budget(max_side=1024, greedy_boxes=48, max_boxes=1 << 15)
_MAP_BUDGET = _Budget(max_side=2048, greedy_boxes=1024, max_boxes=1 << 17)
_SAME_ROTATION = math.cos(0.15)  # Two results within 0.15 rad may be one and the same.
_SAME_TRANSLATION = 4  # Two results within this many cells may be one and the same.
_MAX_CELL = 1 << 20  # Cell coordinates are clipped to this, so that no sum overflows an int32.
_FULL_MARKS = 2  # A point near the target collects so many, as in kernels/translation.h.
_CHILD_OFFSETS = np.array([[0, 0, 0], [0, 1, 0], [0, 0, 1], [0, 1, 1]], np.int32)


class Window(NamedTuple):
    """Limits a search to translations within `radius` of `centre` in x and in y."""

    centre: Array
    radius: float


class Discs(NamedTuple):
    """A region of the plane: all that is within `radius` of one of the `centres`."""

    centres: Array
    radius: float


class Candidate(NamedTuple):
    pose: Pose
    matches: float
    """How many source points it lays near a target point. One in unknown space counts half."""


class _Query(NamedTuple):
    cells: Buffer
    """The cell of each source point, under each rotation."""
    point_count: int
    max_translation: Array
    """The largest x and y to be searched, in cells."""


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
        allowed: Discs | None = None,
        unknown: Discs | None = None,
    ) -> None:
        """A map has space where the source's origin is `allowed`, and maybe `unknown` space."""
        self._device = device
        self._levels = levels
        self._is_map = allowed is not None
        self._budget = _MAP_BUDGET if self._is_map else _CLOUD_BUDGET

        positions, radius = allowed or (target[:0], 0.0)
        parts = [target, positions - radius, positions + radius]
        if unknown is not None:
            parts.append(unknown.centres)
        covered = np.vstack([part[:, :2] for part in parts])
        extent = float(np.ptp(covered, axis=0).max())
        # The grid has a margin of two cells on each side, and one more for rounding.
        self.cell = max(cell, extent / (self._budget.max_side - 5))
        self.corner = covered.min(axis=0).astype(float) - 2 * self.cell
        self.side = int(extent / self.cell) + 5
        self._origin_cell = np.floor(-self.corner / self.cell)

        halves = [] if unknown is None else [(unknown, _FULL_MARKS // 2)]
        self._pyramid = self._build_pyramid([*halves, (Discs(target, self.cell), _FULL_MARKS)])
        if self._is_map:
            self._allowed = self._build_pyramid([(Discs(positions, radius + self.cell), 1)])
        else:
            self._allowed = self._pyramid[:0]

    def best(
        self,
        source: Array,
        rotations: Sequence[float],
        window: Window | None = None,
        *,
        count: int = 1,
        rival_ratio: float = 1.0,
        min_matches: int = 1,
    ) -> list[Candidate]:
        """The best pose, then distinct rivals with at least `rival_ratio` of its matches.

        A best pose with fewer than `min_matches` is not looked for.
        """
        rotated = np.exp(1j * np.array(rotations))[:, None] * (source[:, 0] + 1j * source[:, 1])
        cells = np.floor((np.stack([rotated.real, rotated.imag], -1) - self.corner) / self.cell)
        cells = cells.clip(-_MAX_CELL, _MAX_CELL).astype(np.int32)
        low, high = self._translation_limits(cells, window)
        query = _Query(self._device.upload(cells, np.int32), len(source), high)

        root_size = 1 << (self._levels - 1)
        xs = np.arange(low[0], high[0] + 1, root_size)
        ys = np.arange(low[1], high[1] + 1, root_size)
        grid = np.meshgrid(np.arange(len(rotations)), xs, ys, indexing="ij")
        roots = np.stack(grid, -1).reshape(-1, 3).astype(np.int32)

        min_marks = _FULL_MARKS * min_matches
        _, greedy_counts = self._descend(
            query, roots, best=min_marks, rival_ratio=1.0, max_boxes=self._budget.greedy_boxes
        )
        leaves, counts = self._descend(
            query,
            roots,
            best=greedy_counts.max(initial=min_marks),
            rival_ratio=rival_ratio,
            max_boxes=self._budget.max_boxes,
        )

        candidates: list[Candidate] = []
        while len(leaves) and len(candidates) < count:
            top = int(counts.argmax())
            rotation, x, y = leaves[top].tolist()
            pose = planar_pose(x * self.cell, y * self.cell, rotations[rotation])
            candidates.append(Candidate(pose, int(counts[top]) / _FULL_MARKS))
            # Non-maximum suppression leaves only the poses that differ from this one.
            other_rotation = np.cos(np.subtract(rotations, rotations[rotation])) < _SAME_ROTATION
            other_position = (np.abs(leaves - leaves[top])[:, 1:] > _SAME_TRANSLATION).any(axis=1)
            is_distinct = other_rotation[leaves[:, 0]] | other_position
            leaves = leaves[is_distinct]
            counts = counts[is_distinct]
        return candidates

    def _translation_limits(self, cells: Array, window: Window | None) -> tuple[Array, Array]:
        """The smallest and the largest (x, y) to be searched, in cells."""
        if self._is_map:
            # The source's origin must lie on the grid.
            low = -self._origin_cell
            high = self.side - self._origin_cell
        else:
            # Only translations that bring the middle of the source near the target can win.
            max_side = self._budget.max_side
            middle = np.median(cells, axis=(0, 1))
            low = np.maximum(-cells.max(axis=(0, 1)), -2 * max_side - middle)
            high = np.minimum(self.side - cells.min(axis=(0, 1)), low + 5 * max_side)
        if window is not None:
            low = np.maximum(low, np.floor((window.centre - window.radius) / self.cell))
            high = np.minimum(high, np.ceil((window.centre + window.radius) / self.cell))
        return low, high

    def _descend(
        self, query: _Query, boxes: Array, *, best: int, rival_ratio: float, max_boxes: int
    ) -> tuple[Array, Array]:
        """The single translations that reach `rival_ratio` of the best count, and their counts.

        `best` is a lower bound on the best count, and rises with the centres of the boxes.
        """
        upper = np.zeros(0, np.int32)
        max_x, max_y = query.max_translation
        for level in reversed(range(self._levels)):
            half_size = (1 << level) // 2
            needed = math.ceil(rival_ratio * best)
            upper, at_centre = self._bounds(query, boxes, level, min_marks=needed)
            kept = np.flatnonzero(upper >= rival_ratio * best)
            # This is how far each box's lower corner lies beyond the limits of the search.
            excess = np.maximum(boxes[kept, 1] - max_x, boxes[kept, 2] - max_y)
            best = at_centre[kept[excess + half_size <= 0]].max(initial=best)
            kept = kept[(excess <= 0) & (upper[kept] >= rival_ratio * best)]
            if len(kept) > max_boxes:
                # NumPy's stable sort of 16-bit integers is a radix sort, and so the fastest.
                kept = kept[np.argsort(-upper[kept].astype(np.int16), kind="stable")[:max_boxes]]
            boxes = boxes.take(kept, axis=0)
            upper = upper[kept]
            if level > 0:
                boxes = (np.tile(boxes, 4) + half_size * _CHILD_OFFSETS.ravel()).reshape(-1, 3)
        return boxes, upper

    def _bounds(self, query: _Query, boxes: Array, level: int, min_marks: int) -> Array:
        """Two rows: each box's upper bound, and the count at its centre.

        Counting stops early in a box that cannot reach `min_marks`.
        """
        device = self._device
        origin_x, origin_y = self._origin_cell.clip(-_MAX_CELL, _MAX_CELL)
        bounds = device.empty((len(boxes), 2), np.int32)
        device.map(
            "bound_boxes",
            len(boxes),
            device.upload(boxes, np.int32),
            query.cells,
            query.point_count,
            self._pyramid,
            self.side,
            level,
            min_marks,
            self._allowed,
            [int(origin_x), int(origin_y), 0],
            bounds,
        )
        return device.download(bounds).T

    def _build_pyramid(self, regions: Sequence[tuple[Discs, int]]) -> Buffer:
        """Each region's marks, drawn over the last's, and max-pooled over 2^l cells in level l."""
        device = self._device
        side = self.side
        to_cells = np.diag([1 / self.cell, 1 / self.cell, 0, 1])
        to_cells[:2, 3] = -self.corner / self.cell
        pyramid = device.zeros(self._levels * side * side + 1, np.uint8)
        for (centres, radius), marks in regions:
            points = device.upload(as_xyz(centres))
            arguments = (points, to_cells, radius / self.cell, marks, side, pyramid)
            device.map("mark_near_points", len(centres), *arguments)
        for level in range(1, self._levels):
            device.map("pool_level", side, level, side, pyramid)
        return pyramid
