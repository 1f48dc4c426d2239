"""The submaps of an atlas as targets: which to match, and where branch and bound puts a query."""

import copy
import functools
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...cloud.cloud import Cloud
from ...compute.device import Device
from ...geometry import Array, Pose, flattened, in_own_axes, inverse, transform
from ...registration.ars import Prior
from ...registration.match import Match
from ...registration.plan_search import PlanSearch
from ...registration.translation_search import Discs
from ..covariance import diagonal_covariance
from ..graph.atlas import Atlas
from ..graph.constraint import Constraint
from ..graph.submap import Submap
from ..tuning import GRAPH, tuning_for
from .matching import MatchableCloud, Query, birds_eye_view_of


class SubmapPlace(NamedTuple):
    """Where a query lies, relative to an older submap."""

    node: int
    pose: Pose
    """T_node_query."""
    is_proposal: bool = False
    """It is from branch and bound, and so a cell or two off."""
    match: Match | None = None
    """Once ICP has found one there."""


class SubmapMatcher:
    """Its only state is caches of what follows from a submap alone, which copies can share."""

    def __init__(self, device: Device, atlas: Atlas, planar: bool) -> None:
        self._device = device
        self.atlas = atlas
        self._planar = planar
        self._tuning = tuning_for(planar).loop
        cache = functools.lru_cache(self._tuning.cached_submaps)
        self._matchable = cache(functools.partial(_matchable_cloud, device))
        self._views_from_above = weakref.WeakKeyDictionary[Submap, tuple[Array, Pose]]()

    def copy_for(self, atlas: Atlas) -> "SubmapMatcher":
        other = copy.copy(self)
        other.atlas = atlas
        return other

    def query_of(self, submap: Submap) -> Query:
        return Query(self._matchable(submap), submap.pose, submap.travel)

    def target(self, node: int) -> MatchableCloud:
        return self._matchable(self.atlas.submaps[node])

    def is_usable(self) -> Array:
        """For each node, whether it has points from this kind of sensor."""
        submaps = self.atlas.submaps
        return np.array([each.planar == self._planar and not each.is_empty for each in submaps])

    def is_strong(self, match: Match) -> bool:
        """Whether it fixes every direction, overlaps well, and shows no fault."""
        evidence = match.evidence
        return (
            min(evidence.information) > self._tuning.min_localisability * evidence.weight
            and match.overlap > self._tuning.min_overlap
            and not match.fault
        )

    def constraint(self, node: int, match: Match, submap: Submap) -> Constraint:
        sigma = self._tuning.submap_distortion_sigma * submap.spacing
        lever_arm = GRAPH.rotation_lever_arm * submap.step
        distortion = diagonal_covariance(sigma, sigma / lever_arm)
        return Constraint(node, match.pose, in_own_axes(match.covariance, match.pose) + distortion)

    def by_similar_view(self, nodes: Array, pose: Pose, step: float) -> Array:
        """The nodes, with those first that are near `pose` and face the same way."""
        poses = self.atlas.graph.poses[nodes]
        distances = np.linalg.norm(poses[:, :2, 3] - pose[:2, 3], axis=1)
        heading_cosines = poses[:, :3, 0] @ pose[:3, 0]
        # A right angle counts as much as a step.
        costs = distances + (1 - heading_cosines) * step
        return np.asarray(nodes[np.argsort(costs, kind="stable")])

    def search(
        self, queries: Sequence[Query], nodes: Array, windows: Sequence[Prior | None]
    ) -> list[SubmapPlace]:
        """Guesses for the last query, by branch and bound on the bird's-eye view of some nodes."""
        atlas, source = self.atlas, queries[-1].source
        T_map_level = {}
        parts = []
        for node in nodes.tolist():
            view, T_level_anchor = self._view_from_above(atlas.submaps[node])
            T_map_level[node] = flattened(atlas.graph.poses[node] @ inverse(T_level_anchor))
            parts.append(transform(T_map_level[node], view))
        if not any(map(len, parts)):
            return []

        step = atlas.submaps[nodes[-1]].step
        branch_and_bound = PlanSearch(
            self._device,
            np.concatenate(parts),
            self._tuning.search_cell * source.cloud.spacing,
            allowed=Discs(atlas.graph.poses[nodes, :3, 3], self._tuning.near_steps * step),
        )
        # A 2D submap overlaps those before it already. In 3D the last two are taken together.
        query_view = source.birds_eye_view if self._planar else birds_eye_view_of(queries[-2:])
        # The windows share the hypotheses with those that are open from earlier searches.
        count = tuning_for(self._planar).match.max_proposals // (1 + len(windows)) + 1

        guesses = []
        for window in windows:
            for planar_pose in branch_and_bound.placements(query_view, window, count):
                node = int(self.by_similar_view(nodes, planar_pose, step)[0])
                on_node = inverse(T_map_level[node]) @ planar_pose
                poses = self.target(node).guesses_from_above(source, on_node)
                guesses += [SubmapPlace(node, pose, is_proposal=True) for pose in poses]
        return guesses

    def best_neighbour(self, node: int, pose: Pose, max_travel: float) -> int:
        """Of the nodes that were mapped along with one, the best for a pose in the map."""
        atlas, tuning = self.atlas, self._tuning
        submap = atlas.submaps[node]

        def is_of_the_same_pass(other: int) -> bool:
            neighbour = atlas.submaps[other]
            return (
                atlas.components[other] == atlas.components[node]
                and abs(neighbour.travel - submap.travel) < tuning.recent_steps * submap.step
                and not neighbour.is_empty
                and neighbour.travel < max_travel
            )

        first = max(node - tuning.neighbour_nodes, 0)
        last = min(node + tuning.neighbour_nodes, len(atlas.submaps) - 1)
        neighbours = list(filter(is_of_the_same_pass, range(first, last + 1))) or [node]
        return int(self.by_similar_view(np.array(neighbours), pose, submap.step)[0])

    def _view_from_above(self, submap: Submap) -> tuple[Array, Pose]:
        """Its bird's-eye view and T_level_anchor. They are small, so all submaps keep them."""
        if submap not in self._views_from_above:
            matchable = self._matchable(submap)
            self._views_from_above[submap] = (matchable.birds_eye_view, matchable.T_level_cloud)
        return self._views_from_above[submap]


def _matchable_cloud(device: Device, submap: Submap) -> MatchableCloud:
    cloud = Cloud(
        device,
        device.upload(submap.points),
        submap.spacing,
        planar=submap.planar,
        viewpoint=np.zeros(3),
        seen=submap.anchor_point_count,
    )
    return MatchableCloud(cloud, up=submap.pose[2, :3])
