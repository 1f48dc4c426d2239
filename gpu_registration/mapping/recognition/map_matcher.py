"""A finished map as one large place: a grid for what is flat, a cloud for what is not."""

import functools
import math

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from ...cloud.cloud import Cloud
from ...cloud.downsampling import downsample
from ...cloud.scan import as_xyz
from ...cloud.visibility import VisibilityCounts
from ...compute.device import Device
from ...geometry import Array, Pose, inverse, transform, translation
from ...registration.ars import Prior
from ...registration.judgement import Evidence
from ...registration.match import THROUGH, Match
from ...registration.plan_search import PlanSearch
from ..grid.occupancy import FREE, OCCUPIED, GridMap
from .hypotheses import Places
from .matching import Place

_SIGHT = 2.5  # levers, within which nearly all of a scan lies
_REMEMBERED = 16  # neighbourhoods
_SKIN = 2  # cells from free space, beyond which an obstacle's inside cannot be seen


class WholeMap(Place):
    """Its own frame has the map's axes and lies in its middle, so that float32 serves."""

    bar: float

    def __init__(self, device: Device, points: Array, spacing: float, planar: bool) -> None:
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        self.pose = translation(middle)
        centred = device.upload(as_xyz(points - middle))
        super().__init__(
            Cloud(
                device,
                downsample(device, centred, spacing / 2 if planar else spacing),
                spacing,
                planar,
            )
        )
        self._near = functools.lru_cache(_REMEMBERED)(self._points_near)
        self._turn = 0

    @property
    def places(self) -> Places:
        return Places(lambda _: self, self.pose[None], lambda node, _: node, self.bar)

    def guesses(self, other: Place, plan: Array, prior: Prior | None, count: int) -> list[Pose]:
        """Likely poses of `other`, around which `plan` lies. `prior` is in the map frame."""
        if prior is not None:
            flat = self.tilt @ inverse(self.pose) @ prior.pose
            prior = prior._replace(pose=flat)
        flats = self._search.placements(plan, prior, count) if len(self.plan) else []
        return [pose for flat in flats for pose in self.lifted(other, flat)]

    def around(self, pose: Pose, lever: float) -> Array:
        size = 2.0 ** math.ceil(math.log2(lever)) / 2
        return self._near(round(pose[0, 3] / size), round(pose[1, 3] / size), size)

    def _evidence(self, match: Match) -> Evidence:
        source, sight = match.source, match.source.visibility
        near = source.device.upload(self.around(match.pose, source.rotation_scale))
        assert sight is not None
        theirs = sight.compare(near, inverse(match.pose), THROUGH * source.spacing)
        return match.fit._replace(ours=self._sighting(match) or theirs, theirs=theirs)

    def _sighting(self, match: Match) -> VisibilityCounts | None:
        """Where the source's points lie among the map's free space, if it knows any."""
        return None

    def _standing_room(self) -> tuple[Array, float]:
        """Places in the level frame, and how far from one a sensor can be."""
        device, size = self.cloud.device, 12 * self.cloud.spacing
        flat = device.upload(transform(self.tilt, self._thinned[0]) * (1, 1, 0))
        return device.download(downsample(device, flat, size)), 2 * size

    @functools.cached_property
    def _search(self) -> PlanSearch:
        cell = self.cloud.spacing * (1.25 if self.cloud.planar else 2.5)
        return PlanSearch(self.cloud.device, self.plan, cell, *self._standing_room())

    @functools.cached_property
    def _thinned(self) -> tuple[Array, cKDTree]:
        points = (
            self.cloud.downsampled(self.cloud.spacing) if self.cloud.planar else self.cloud.coarse
        ).host
        return points, cKDTree(points[:, :2])

    def _points_near(self, column: int, row: int, size: float) -> Array:
        points, tree = self._thinned
        near = tree.query_ball_point(
            (column * size, row * size), (2 * _SIGHT + 1) * size, return_sorted=True
        )
        return np.asarray(points[np.array(near, int)])


class WholeGrid(WholeMap):
    bar = 11.0

    def __init__(self, device: Device, grid: GridMap, spacing: float) -> None:
        spacing = max(spacing, 1.5 * grid.resolution)
        occupied, free = grid.cells == OCCUPIED, grid.cells == FREE
        super().__init__(device, _walls(grid, occupied), spacing, True)
        reach = 2 * math.ceil(THROUGH * spacing / grid.resolution) + 1
        # Each cell is unknown, clear of all walls, or at one.
        self._kinds = np.where(ndimage.maximum_filter(occupied, reach), np.uint8(2), free)
        self._to_cells = np.diag([1 / grid.resolution] * 3 + [1]) @ translation(
            self.pose[:3, 3] - (*grid.origin, 0)
        )
        self._free, self._resolution = free, grid.resolution

    def _sighting(self, match: Match) -> VisibilityCounts | None:
        cells = transform(self._to_cells @ match.pose, match.source.host).astype(int)
        kinds = self._kinds.take(
            np.ravel_multi_index((cells[:, 1], cells[:, 0]), self._kinds.shape, "clip")
        )
        unknown, clear, on = np.bincount(kinds, minlength=3).tolist()
        return VisibilityCounts(clear, on, unknown) if self._has_free_space else None

    @functools.cached_property
    def _has_free_space(self) -> bool:
        return bool(self._free.any())

    def _standing_room(self) -> tuple[Array, float]:
        if not self._has_free_space:
            return super()._standing_room()
        step = max(int(2 * self.cloud.spacing / self._resolution), 1)
        rows, columns = np.nonzero(self._free[::step, ::step])
        cells = np.column_stack([columns, rows, 0 * rows]) * step + (0.5, 0.5, 0)
        return transform(np.linalg.inv(self._to_cells), cells), step * self._resolution


class WholeCloud(WholeMap):
    bar = 4.0

    def __init__(self, device: Device, points: Array, spacing: float) -> None:
        super().__init__(device, points, spacing, False)

    def by_features(self, other: Place) -> list[Pose]:
        """In one part of the map at a time, each in its turn."""
        points, size = self._thinned[0], other.cloud.rotation_scale
        parts = np.unique(np.round(points[:, :2] / (2 * size)), axis=0, return_counts=True)
        centres = parts[0][parts[1] > 0.3 * np.quantile(parts[1], 0.9)] * 2 * size
        self._turn += 1
        near = (
            np.abs(self.cloud.host[:, :2] - centres[self._turn % len(centres)]).max(axis=1)
            < 2 * size
        )
        device, spacing = self.cloud.device, self.cloud.spacing
        return Place(
            Cloud(device, device.upload(self.cloud.host[near]), spacing, False)
        ).by_features(other)


def _walls(grid: GridMap, occupied: Array) -> Array:
    """The occupied cells that can be seen, each moved to the middle of its wall."""
    seen = occupied & ndimage.maximum_filter(~occupied, 2 * _SKIN + 1)
    cells, padded = np.argwhere(seen), np.pad(seen, 1)
    steps = np.argwhere(np.ones((3, 3))) - 1
    beside = np.column_stack([padded[tuple((cells + step + 1).T)] for step in steps])
    rows, columns = (cells + 0.5 + beside @ steps / beside.sum(axis=1, keepdims=True)).T
    return np.column_stack([columns, rows, 0 * rows]) * grid.resolution + (*grid.origin, 0)
