"""Where in an opened map a query may lie: guesses by branch and bound, and by features in 3D."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from ...cloud.cloud import Cloud
from ...cloud.downsampling import downsample
from ...geometry import Array, Pose, flattened, transform, yaw_of
from ...registration import region_features
from ...registration.plan_search import PlanSearch
from ...registration.translation_search import Discs
from .grid_spaces import free_space, frontiers
from .hint import Hint
from .map_matcher import MapMatcher
from .matching import MatchableCloud, Query, birds_eye_view_of
from .tuning import SEARCH


class MapSearch(MatchableCloud):
    """Each guess is a T_map_query for the last of some queries. All that they show is sought."""

    def __init__(self, matcher: MapMatcher) -> None:
        super().__init__(matcher.cloud)
        self.matcher = matcher
        self._feature_searches = 0
        planar = self.cloud.planar
        self._proposal_count = SEARCH.planar_proposals if planar else SEARCH.spatial_proposals

    def guesses_anywhere(self, queries: Sequence[Query]) -> list[Pose]:
        if self._whole_map is None:
            return []
        view = birds_eye_view_of(queries)
        poses = self._whole_map.placements(view, None, self._proposal_count)
        if self._frontiers is not None:
            poses += self._frontiers.placements(view, None, SEARCH.frontier_proposals)
        return self._placed(queries[-1], poses)

    def look_alikes(self, queries: Sequence[Query], T_map_query: Pose) -> list[Pose]:
        """A far cheaper search. What repeats in a building is moved, or turned by right angles."""
        if self._whole_map is None:
            return []
        heading = yaw_of(self._from_above(T_map_query))
        rotations = [heading + quarter * math.pi / 2 for quarter in range(4)]
        view = birds_eye_view_of(queries)
        poses = self._whole_map.placements_under(view, rotations, self._proposal_count)
        return self._placed(queries[-1], poses)

    def guesses_near(self, queries: Sequence[Query], hint: Hint) -> list[Pose]:
        """The hinted position and heading themselves, and the best that are near them."""
        window = hint.window(queries[-1].pose)
        window = window._replace(pose=self._from_above(window.pose))
        poses = [window.pose]
        if self._whole_map is not None:
            view = birds_eye_view_of(queries)
            poses += self._whole_map.placements(view, window, SEARCH.window_proposals)
        return self._placed(queries[-1], poses)

    def guesses_by_features(self, query: Query) -> list[Pose]:
        """In 3D, those that do not rely on knowing which way is up.

        Features cost too much for a whole map, so each call takes the next tile of it.
        """
        if self.cloud.planar:
            return []
        source = query.source
        tile_size = 2 * source.cloud.rotation_scale
        tile_of_point = np.round(self.cloud.coarse.host[:, :2] / tile_size)
        tiles, counts = np.unique(tile_of_point, axis=0, return_counts=True)
        tiles = tiles[counts > SEARCH.min_tile_share * np.quantile(counts, 0.9)]
        self._feature_searches += 1
        centre = tiles[self._feature_searches % len(tiles)] * tile_size

        device, points = self.cloud.device, self.cloud.host
        is_near = np.abs(points[:, :2] - centre).max(axis=1) < tile_size
        part = Cloud(device, device.upload(points[is_near]), self.cloud.spacing, planar=False)
        return self._in_map(region_features.placements(source.cloud, part, count=2))

    def points_around(self, T_target_source: Pose, rms_range: float) -> Array:
        radius = SEARCH.scan_radius * rms_range
        centre = T_target_source[:2, 3]
        near = self._tree_from_above.query_ball_point(centre, radius, return_sorted=True)
        return np.asarray(self.cloud.coarse.host[np.array(near, int)])

    def _from_above(self, T_map_query: Pose) -> Pose:
        return flattened(self.T_level_cloud @ self.matcher.T_target_map @ T_map_query)

    def _in_map(self, poses: list[Pose]) -> list[Pose]:
        return [self.matcher.T_map_target @ T_target_source for T_target_source in poses]

    def _placed(self, query: Query, planar_poses: list[Pose]) -> list[Pose]:
        return [
            guess
            for planar_pose in planar_poses
            for guess in self._in_map(self.guesses_from_above(query.source, planar_pose))
        ]

    def _plan_search(self, allowed: Discs, unknown: Discs | None = None) -> PlanSearch:
        spacings = SEARCH.planar_cell if self.cloud.planar else SEARCH.spatial_cell
        cell = spacings * self.cloud.spacing
        return PlanSearch(self.cloud.device, self.birds_eye_view, cell, allowed, unknown)

    @functools.cached_property
    def _whole_map(self) -> PlanSearch | None:
        if not len(self.birds_eye_view):
            return None
        if self.cloud.planar and len((free := free_space(self.matcher.grid)).centres):
            return self._plan_search(self._in_target(free))
        return self._plan_search(self._space_near_surfaces())

    @functools.cached_property
    def _frontiers(self) -> PlanSearch | None:
        """A place at a frontier matches only a part of a scan.

        Among all places it would lose to any look-alike that is better mapped. So these places are
        searched by themselves, and there a point in unknown space counts half.
        """
        if not self.cloud.planar:
            return None
        inside, beyond = frontiers(self.matcher.grid)
        if not len(inside.centres):
            return None
        return self._plan_search(self._in_target(inside), self._in_target(beyond))

    def _in_target(self, discs: Discs) -> Discs:
        return discs._replace(centres=discs.centres - self.matcher.T_map_target[:2, 3])

    def _space_near_surfaces(self) -> Discs:
        """In the level frame. It serves where the map does not say where a sensor can stand."""
        device = self.cloud.device
        spacing = SEARCH.cloud_position_spacing * self.cloud.spacing
        from_above = transform(self.T_level_cloud, self.cloud.coarse.host) * (1, 1, 0)
        positions = downsample(device, device.upload(from_above), spacing)
        return Discs(device.download(positions), 2 * spacing)

    @functools.cached_property
    def _tree_from_above(self) -> cKDTree:
        return cKDTree(self.cloud.coarse.host[:, :2])
