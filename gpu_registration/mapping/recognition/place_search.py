"""Searching the older submaps for the place that the last few show, anew as each comes."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...geometry import Array, Pose, inverse
from ..graph.constraint import Constraint
from ..graph.submap import Submap
from ..tuning import LoopTuning
from .graph_prior import GraphPrior, route_lengths_from
from .hypotheses import (
    Hypothesis,
    InitialGuess,
    SearchSpace,
    best_first,
    rank_hypotheses,
    winning_margin,
)
from .matching import Query
from .submap_matcher import SubmapMatcher


class SuspectedKidnapping(NamedTuple):
    """A step at which the scans so changed that the robot may have been carried to a look-alike."""

    travel: float
    first_node: int
    """The nodes from this one on were added after it."""


class _OpenHypothesis(NamedTuple):
    """A place that was neither taken nor ruled out, and is scored again with the next submap."""

    node: int
    T_node_odom: Pose


class OlderNodes(NamedTuple):
    """For each node, how it relates to the new submap."""

    distance: Array
    """Metres from the predicted pose."""
    age: Array
    """Metres of travel since."""
    is_usable: Array
    would_be_a_loop: Array
    """It is usable, and the robot has come a long way round since."""


class PlaceSearch:
    """With a `kidnapping`, no route of the graph across that step is trusted."""

    def __init__(
        self,
        matcher: SubmapMatcher,
        tuning: LoopTuning,
        kidnapping: SuspectedKidnapping | None = None,
    ) -> None:
        self.kidnapping = kidnapping
        self._matcher = matcher
        self._tuning = tuning
        self._recent: tuple[Query, ...] = ()  # the latest submaps, of which some are the queries
        self._open_hypotheses: tuple[_OpenHypothesis, ...] = ()
        # Intervals are counted in queries.
        self._search_interval = 0.0
        self._since_search = 0.0
        self._search_count = 0

    def copy_for(self, matcher: SubmapMatcher) -> "PlaceSearch":
        """The same search in a copy of its atlas. No field is changed in place."""
        other = copy.copy(self)
        other._matcher = matcher
        return other

    def move_to(self, matcher: SubmapMatcher) -> None:
        """To another device, without the queries, which lie on the old one."""
        self._matcher = matcher
        self._recent = ()

    def add(self, query: Query, urgency: float) -> None:
        """Take the newest submap, which brings the next search nearer by `urgency` queries."""
        tuning = self._tuning
        self._recent = (*self._recent, query)[-tuning.queries * tuning.query_stride :]
        self._since_search += urgency

    @property
    def is_behind(self) -> bool:
        """Whether a submap has come since the last search."""
        return bool(self._recent) and self._since_search > 0

    def make_due(self) -> None:
        self._since_search = math.inf

    def closure(
        self, submap: Submap, prior: GraphPrior, *, older: OlderNodes, start: Constraint
    ) -> Constraint | None:
        """For the submap that was added last, which `start` ties to the graph."""
        if not (self._open_hypotheses or self._is_search_due):
            return None
        route_lengths = self._route_lengths(start)
        nodes = self._nodes_to_search(submap, prior, older=older, route_lengths=route_lengths)
        return self._closure_by_search(submap, prior, nodes=nodes, route_lengths=route_lengths)

    @property
    def _is_search_due(self) -> bool:
        return self._since_search >= self._search_interval

    def search_space(self) -> SearchSpace:
        first_query_travel = self._recent[0].travel if self._recent else math.inf
        return self._matcher.search_space(max_travel=first_query_travel)

    def _route_lengths(self, start: Constraint) -> Array:
        lengths = route_lengths_from(self._matcher.atlas, start.node)
        if self.kidnapping is not None:  # no route across it can be trusted
            lengths[: self.kidnapping.first_node] = np.inf
        return lengths

    def _nodes_to_search(
        self, submap: Submap, prior: GraphPrior, *, older: OlderNodes, route_lengths: Array
    ) -> Array:
        """The ends of long loops, or the nodes to which no route leads; the two take turns."""
        atlas, tuning = self._matcher.atlas, self._tuning
        has_route = np.isfinite(route_lengths)
        max_distance = tuning.near_steps * submap.step + tuning.max_drift * route_lengths
        is_far_round = route_lengths > 2 * tuning.recent_steps * submap.step
        is_loop_end = (
            older.would_be_a_loop & has_route & is_far_round & (older.distance < max_distance)
        )
        is_unlinked = older.is_usable & ~has_route

        is_on_main = atlas.components[prior.odometry.node] == atlas.main_component
        if is_on_main and self.kidnapping is None:
            primary, secondary = is_loop_end, is_unlinked
        else:
            primary, secondary = is_unlinked, is_loop_end
        is_secondary_turn = (self._search_count + 1) % tuning.secondary_search_period == 0
        return np.flatnonzero(secondary if is_secondary_turn and secondary.any() else primary)

    def _closure_by_search(
        self, submap: Submap, prior: GraphPrior, *, nodes: Array, route_lengths: Array
    ) -> Constraint | None:
        tuning = self._tuning
        space = self.search_space()
        queries = self._recent[:: -tuning.query_stride][::-1]

        def rank(guesses: Sequence[InitialGuess]) -> list[Hypothesis]:
            return self._with_log_priors(rank_hypotheses(space, queries, guesses), submap, prior)

        # Between two searches, only the open hypotheses are scored again. But none is taken before
        # its rivals have been searched for.
        guesses = [self._guess_from(each, space, submap) for each in self._open_hypotheses]
        ranked = [] if self._is_search_due else rank(guesses)
        if self._is_search_due or winning_margin(ranked) > tuning.decisive_margin:
            near = tuning.near_steps * submap.step
            windows = prior.search_windows(nodes, route_lengths, near)
            ranked = rank(guesses + self._matcher.search(queries, nodes, windows))
            self._schedule_next_search()

        # What is not taken now has another chance with the next submap.
        self._open_hypotheses = tuple(
            _OpenHypothesis(each.node, each.match.pose @ inverse(submap.pose))
            for each in ranked[: tuning.kept_hypotheses]
            if each.match.evidence.log_odds > tuning.null_score
        )
        if winning_margin(ranked) <= tuning.decisive_margin or not self._matcher.is_strong(
            ranked[0].match
        ):
            return None

        best = ranked[0]
        closure = self._matcher.constraint(best.node, best.match, submap)
        if prior.is_linked(best.node) and not prior.expects(closure):
            # The closure would overrule odometry, which needs more evidence.
            error = np.linalg.norm(best.pose[:3, 3] - prior.pose[:3, 3])
            could_be_drift = error < tuning.max_drift * route_lengths[best.node]
            if not could_be_drift and self.kidnapping is None:
                self._open_hypotheses = ()
                return None
            if not self._is_unique(best, queries):
                return None
        self._open_hypotheses = ()
        return closure

    def _schedule_next_search(self) -> None:
        tuning = self._tuning
        grown = tuning.search_interval_growth * self._search_interval
        self._search_interval = min(
            grown + tuning.search_interval_increment, tuning.max_search_interval
        )
        self._since_search = 0.0
        self._search_count += 1

    def _guess_from(
        self, hypothesis: _OpenHypothesis, space: SearchSpace, submap: Submap
    ) -> InitialGuess:
        """Where odometry has carried an open hypothesis, relative to the best node for there."""
        T_map_anchor = space.poses[hypothesis.node] @ hypothesis.T_node_odom @ submap.pose
        node = space.best_neighbour(hypothesis.node, T_map_anchor)
        return InitialGuess(node, inverse(space.poses[node]) @ T_map_anchor)

    def _with_log_priors(
        self, hypotheses: Sequence[Hypothesis], submap: Submap, prior: GraphPrior
    ) -> list[Hypothesis]:
        """A place is penalised as far as the graph does not expect it, up to a limit.

        The limit is halved if there is reason to doubt the graph: a suspected kidnapping, or no
        hypothesis where it expects one.
        """
        log_priors = [
            prior.log_prior(self._matcher.constraint(each.node, each.match, submap))
            for each in hypotheses
        ]
        max_penalty = self._tuning.unexpected_penalty
        is_any_expected = any(log_prior == 0 for log_prior in log_priors)
        if self.kidnapping is not None or not is_any_expected:
            max_penalty /= 2
        return best_first(
            hypothesis.with_log_prior(max(log_prior, -max_penalty))
            for hypothesis, log_prior in zip(hypotheses, log_priors, strict=True)
        )

    def _is_unique(self, best: Hypothesis, queries: Sequence[Query]) -> bool:
        """Whether the place looks like no other in the map, even one where the robot cannot be."""
        submaps, tuning = self._matcher.atlas.submaps, self._tuning
        max_travel = queries[0].travel
        if self.kidnapping is None:  # the way just before the queries overlaps them
            max_travel -= tuning.recent_steps * submaps[best.node].step
        is_earlier = np.array([submap.travel < max_travel for submap in submaps])
        nodes = np.flatnonzero(self._matcher.is_usable() & is_earlier)

        guesses = [InitialGuess(best.node, best.match.pose)]
        guesses += self._matcher.search(queries, nodes, windows=[None])
        ranked = rank_hypotheses(self.search_space(), queries, guesses)
        if winning_margin(ranked) <= tuning.decisive_margin:
            return False
        return not queries[-1].are_distinct(ranked[0].pose, best.pose)
