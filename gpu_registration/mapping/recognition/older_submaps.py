"""The older submaps of an atlas as the map of a belief, whose scans are the newest submaps."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from ...geometry import Pose, inverse
from ..tuning import tuning_for
from .belief import Belief
from .likelihood import ScanEvidence
from .matching import Query
from .submap_matcher import SubmapMatcher, SubmapPlace

SubmapBelief: TypeAlias = Belief[Query, SubmapPlace]


class OlderSubmaps(NamedTuple):
    matcher: SubmapMatcher
    max_travel: float
    """Submaps from this travel on are the queries themselves, and so are no targets."""

    def pose_of(self, place: SubmapPlace) -> Pose:
        """T_map_query."""
        return self.matcher.atlas.graph.poses[place.node] @ place.pose

    def moved(self, place: SubmapPlace, start: Query, end: Query) -> SubmapPlace:
        T_map_end = self.pose_of(place) @ inverse(start.pose) @ end.pose
        node = self.matcher.best_neighbour(place.node, T_map_end, self.max_travel)
        return SubmapPlace(node, inverse(self.matcher.atlas.graph.poses[node]) @ T_map_end)

    def are_distinct(self, query: Query, a: SubmapPlace, b: SubmapPlace) -> bool:
        return query.are_distinct(self.pose_of(a), self.pose_of(b))

    def match(
        self, query: Query, places: Sequence[SubmapPlace]
    ) -> list[tuple[SubmapPlace, ScanEvidence]]:
        return [self._matched(query, place) for place in places]

    def _matched(self, query: Query, place: SubmapPlace) -> tuple[SubmapPlace, ScanEvidence]:
        """Both submaps are the same sensor's own, so the judgement of two clouds serves.

        score = its log odds - those that a place reaches which only looks like the right one
        """
        tuning = tuning_for(query.source.cloud.planar)
        kernel_scale = tuning.match.proposal_kernel_scale if place.is_proposal else 1.0
        match = self.matcher.target(place.node).register(query.source, place.pose, kernel_scale)
        if match and not place.is_proposal and query.are_distinct(match.pose, place.pose):
            match = None  # ICP has slid to another place, which says nothing for this one

        score = tuning.loop.min_score
        if match is not None:
            score = max(match.score - tuning.loop.null_score, score)
        evidence = ScanEvidence.of_score(score)
        if match is None or score <= 0:
            return place, evidence
        return SubmapPlace(place.node, match.pose, match=match), evidence
