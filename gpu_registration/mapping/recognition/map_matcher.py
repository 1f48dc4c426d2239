"""An opened map as one large target: its grid for planar queries, and its cloud for 3D ones."""

import enum
import functools
import itertools
import math

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from ...cloud.cloud import Cloud
from ...cloud.downsampling import downsample
from ...cloud.scales import Scales
from ...cloud.scan import as_xyz
from ...cloud.visibility import VisibilityCounts
from ...compute.device import Device
from ...errors import InputError
from ...geometry import Array, Pose, flattened, inverse, transform, translation
from ...registration import region_features
from ...registration.ars import Prior
from ...registration.judgement import Evidence
from ...registration.match import THROUGH, Match
from ...registration.plan_search import PlanSearch
from ..grid.occupancy import FREE, OCCUPIED, GridMap
from ..grid.prior_map import PriorMap
from ..tuning import TUNING_2D, tuning_for
from .hypotheses import SearchSpace
from .matching import MatchableCloud


def matcher_for(device: Device, prior_map: PriorMap, scales: Scales) -> "MapMatcher":
    """A 3D lidar is matched with the cloud if there is one. All else is matched with the grid."""
    if prior_map.cloud is not None and not scales.planar:
        return CloudMatcher(device, prior_map.cloud, scales.match_spacing)
    if not (prior_map.grid.cells == OCCUPIED).any():
        raise InputError("the map shows no obstacles at a laser's height, to localise by")
    if not scales.planar:
        scales = Scales.derive(True, scales.typical_range, 0.0)
    return GridMatcher(device, prior_map.grid, scales.match_spacing)


class MapMatcher(MatchableCloud):
    """The target's frame has the map's axes and lies in its middle, so that float32 serves."""

    def __init__(self, device: Device, points: Array, spacing: float, *, planar: bool) -> None:
        tuning = tuning_for(planar)
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        centred = device.upload(as_xyz(points - middle))
        kept = downsample(device, centred, tuning.submap.voxel * spacing)
        super().__init__(Cloud(device, kept, spacing, planar))
        self.tuning = tuning.localiser
        self.T_map_target = translation(middle)
        self.T_target_map = translation(-middle)
        cache = functools.lru_cache(self.tuning.cached_neighbourhoods)
        self._cached_neighbourhood = cache(self._neighbourhood)

    @property
    def search_space(self) -> SearchSpace:
        """The whole map is node 0."""
        return SearchSpace(
            target=lambda _node: self,
            poses=self.T_map_target[None],
            best_neighbour=lambda node, _pose: node,
            null_score=self.tuning.null_score,
        )

    def search(
        self, source: MatchableCloud, birds_eye_view: Array, *, window: Prior | None, count: int
    ) -> list[Pose]:
        """Guesses of T_target_source, by branch and bound within a window of the map or all of it.

        `birds_eye_view` is in the source's level frame, and may show more than the source does.
        """
        if not len(self.birds_eye_view):
            return []
        if window is not None:
            window = window._replace(pose=self.T_level_cloud @ self.T_target_map @ window.pose)
        guesses = []
        for planar_pose in self._branch_and_bound.placements(birds_eye_view, window, count):
            guesses += self.guesses_from_above(source, planar_pose)
        return guesses

    def guesses_at(self, source: MatchableCloud, T_map_source: Pose) -> list[Pose]:
        """Guesses of T_target_source that have the position and the heading of this pose."""
        planar_pose = flattened(self.T_level_cloud @ self.T_target_map @ T_map_source)
        return self.guesses_from_above(source, planar_pose)

    def guesses_by_features(self, source: MatchableCloud) -> list[Pose]:
        """Guesses of T_target_source that do not rely on knowing which way is up."""
        return []

    def points_around(self, T_target_source: Pose, rms_range: float) -> Array:
        # The place and the range are rounded, so that neighbouring queries share one answer.
        tile_size = 2.0 ** math.ceil(math.log2(rms_range)) / 2
        column = round(T_target_source[0, 3] / tile_size)
        row = round(T_target_source[1, 3] / tile_size)
        return self._cached_neighbourhood(column, row, tile_size)

    def _neighbourhood(self, column: int, row: int, tile_size: float) -> Array:
        # A tile is at least half as large as the RMS range, and the source is anywhere in it.
        radius = (2 * self.tuning.scan_radius + 1) * tile_size
        centre = (column * tile_size, row * tile_size)
        near = self._tree_from_above.query_ball_point(centre, radius, return_sorted=True)
        return np.asarray(self._sparse_points[np.array(near, int)])

    def _evidence(self, match: Match) -> Evidence:
        """A map has no one viewpoint, so the free-space test is made from the source's."""
        source = match.source
        assert source.visibility is not None
        nearby = source.device.upload(self.points_around(match.pose, source.rotation_scale))
        margin = THROUGH * source.spacing
        map_in_source = source.visibility.compare(nearby, inverse(match.pose), margin)
        source_in_map = self._count_in_free_space(match) or map_in_source
        return match.fit._replace(ours=source_in_map, theirs=map_in_source)

    def _count_in_free_space(self, match: Match) -> VisibilityCounts | None:
        """Where the source's points lie among the map's free space, if the map knows any."""
        return None

    def _sensor_positions(self) -> tuple[Array, float]:
        """Positions in the level frame, and a radius: a sensor can stand that near to one."""
        device = self.cloud.device
        spacing = self.tuning.cloud_position_spacing * self.cloud.spacing
        from_above = transform(self.T_level_cloud, self._sparse_points) * (1, 1, 0)
        positions = downsample(device, device.upload(from_above), spacing)
        return device.download(positions), 2 * spacing

    @functools.cached_property
    def _branch_and_bound(self) -> PlanSearch:
        cell = self.tuning.search_cell * self.cloud.spacing
        positions, radius = self._sensor_positions()
        return PlanSearch(self.cloud.device, self.birds_eye_view, cell, positions, radius)

    @functools.cached_property
    def _sparse_points(self) -> Array:
        if self.cloud.planar:
            return self.birds_eye_view
        return self.cloud.coarse.host

    @functools.cached_property
    def _tree_from_above(self) -> cKDTree:
        return cKDTree(self._sparse_points[:, :2])


class _CellKind(enum.IntEnum):
    UNKNOWN = 0
    CLEAR_OF_WALLS = 1
    AT_A_WALL = 2


class GridMatcher(MapMatcher):
    def __init__(self, device: Device, grid: GridMap, spacing: float) -> None:
        spacing = max(spacing, TUNING_2D.localiser.min_grid_spacing * grid.resolution)
        super().__init__(device, _wall_points(grid), spacing, planar=True)
        self._resolution = grid.resolution
        self._is_free = grid.cells == FREE
        self._has_free_space = bool(self._is_free.any())

        margin_cells = math.ceil(THROUGH * spacing / grid.resolution)
        is_at_a_wall = ndimage.maximum_filter(grid.cells == OCCUPIED, 2 * margin_cells + 1)
        self._kinds = np.full(grid.cells.shape, _CellKind.UNKNOWN, np.uint8)
        self._kinds[self._is_free] = _CellKind.CLEAR_OF_WALLS
        self._kinds[is_at_a_wall] = _CellKind.AT_A_WALL

        metres_to_cells = np.diag([1 / grid.resolution] * 3 + [1])
        T_corner_map = inverse(translation((*grid.origin, 0)))
        self._target_to_cells = metres_to_cells @ T_corner_map @ self.T_map_target

    def _count_in_free_space(self, match: Match) -> VisibilityCounts | None:
        if not self._has_free_space:
            return None
        in_cells = transform(self._target_to_cells @ match.pose, match.source.host)
        columns, rows, _ = in_cells.astype(int).T
        indices = np.ravel_multi_index((rows, columns), self._kinds.shape, mode="clip")
        counts = np.bincount(self._kinds.take(indices), minlength=len(_CellKind)).tolist()
        return VisibilityCounts(
            through=counts[_CellKind.CLEAR_OF_WALLS],
            on=counts[_CellKind.AT_A_WALL],
            behind=counts[_CellKind.UNKNOWN],
        )

    def _sensor_positions(self) -> tuple[Array, float]:
        if not self._has_free_space:
            return super()._sensor_positions()
        spacing = self.tuning.free_position_spacing * self.cloud.spacing
        stride = max(int(spacing / self._resolution), 1)
        rows, columns = np.nonzero(self._is_free[::stride, ::stride])
        centres = as_xyz(np.column_stack([columns, rows]) * stride + 0.5)
        positions = transform(np.linalg.inv(self._target_to_cells), centres)
        return positions, stride * self._resolution


class CloudMatcher(MapMatcher):
    def __init__(self, device: Device, points: Array, spacing: float) -> None:
        super().__init__(device, points, spacing, planar=False)
        self._feature_searches = 0

    def guesses_by_features(self, source: MatchableCloud) -> list[Pose]:
        """Features cost too much for a whole map, so each call takes the next tile of it."""
        tile_size = 2 * source.cloud.rotation_scale
        tile_of_point = np.round(self._sparse_points[:, :2] / tile_size)
        tiles, counts = np.unique(tile_of_point, axis=0, return_counts=True)
        tiles = tiles[counts > self.tuning.min_tile_share * np.quantile(counts, 0.9)]
        self._feature_searches += 1
        centre = tiles[self._feature_searches % len(tiles)] * tile_size

        device, points = self.cloud.device, self.cloud.host
        is_near = np.abs(points[:, :2] - centre).max(axis=1) < tile_size
        part = Cloud(device, device.upload(points[is_near]), self.cloud.spacing, planar=False)
        return region_features.placements(source.cloud, part, count=2)


def _wall_points(grid: GridMap) -> Array:
    """A point for each occupied cell that a laser can see, in the map frame.

    It is the centroid of such cells among its 3x3 neighbours, which smooths the grid's staircase.
    """
    is_occupied = grid.cells == OCCUPIED
    width = 2 * TUNING_2D.localiser.wall_depth + 1
    is_visible = is_occupied & ndimage.maximum_filter(~is_occupied, width)
    cells = np.argwhere(is_visible)

    padded = np.pad(is_visible, 1)
    offsets = np.array(list(itertools.product((-1, 0, 1), repeat=2)))
    has_neighbour = np.column_stack([padded[tuple((cells + 1 + offset).T)] for offset in offsets])
    mean_offsets = has_neighbour @ offsets / has_neighbour.sum(axis=1, keepdims=True)
    rows, columns = (cells + 0.5 + mean_offsets).T
    centres = np.column_stack([columns, rows, np.zeros(len(cells))])
    return np.asarray(centres * grid.resolution + (*grid.origin, 0))
