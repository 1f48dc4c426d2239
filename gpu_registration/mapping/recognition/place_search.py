"""Searching the older submaps for the place that the last few show, anew as each comes."""

import copy
import math
from typing import NamedTuple

import numpy as np

from ...geometry import Array
from ...registration.ars import Prior
from ..graph.constraint import Constraint
from ..graph.submap import Submap
from ..tuning import LoopTuning
from .belief import Belief
from .graph_prior import GraphPrior, route_lengths_from
from .matching import Query
from .older_submaps import OlderSubmaps, SubmapBelief
from .schedule import DUE_AT_ONCE, SearchSchedule
from .submap_matcher import SubmapMatcher, SubmapPlace


class SuspectedKidnapping(NamedTuple):
    """A step at which the scans so changed that the robot may have been carried to a look-alike."""

    travel: float
    first_node: int
    """The nodes from this one on were added after it."""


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
        self._belief: SubmapBelief = Belief(tuning.belief)
        self._tracked = self._belief  # the same, before the latest submap reweighted it
        self._schedule = SearchSchedule()
        self._search_count = 0

    def copy_for(self, matcher: SubmapMatcher) -> "PlaceSearch":
        """The same search in a copy of its atlas. No field is changed in place."""
        other = copy.copy(self)
        other._matcher = matcher
        return other

    def move_to(self, matcher: SubmapMatcher) -> None:
        """To another device, without the queries, which lie on the old one."""
        self._matcher = matcher
        self._belief = self._tracked = Belief(self._tuning.belief)

    def add(self, query: Query, urgency: float) -> None:
        """Reweight the hypotheses by the newest submap. A search comes `urgency` views nearer."""
        places = self._older_submaps(query)
        self._tracked = self._belief.tracked(places, query)
        self._belief = self._tracked.weighed(places, novelty=self._novelty)
        self._schedule = self._schedule.after(urgency)

    @property
    def is_behind(self) -> bool:
        """Whether a submap has come since the last search."""
        return self._belief.scan is not None and self._schedule.waited > 0

    def make_due(self) -> None:
        self._schedule = self._schedule.after(DUE_AT_ONCE)

    def closure(
        self, submap: Submap, prior: GraphPrior, *, older: OlderNodes, start: Constraint
    ) -> Constraint | None:
        """For the submap that was added last, which `start` ties to the graph."""
        tuning = self._tuning
        belief = self._belief
        self._belief = _still_open(belief)

        # No hypothesis is taken before its rivals have been searched for.
        is_decisive = self._posterior(belief, submap, prior).margin > tuning.decisive_margin
        if not (self._schedule.is_due or is_decisive):
            return None
        route_lengths = self._route_lengths(start)
        nodes = self._nodes_to_search(submap, prior, older=older, route_lengths=route_lengths)
        windows = prior.search_windows(nodes, route_lengths, tuning.near_steps * submap.step)
        belief = self._with_proposals(self._tracked, nodes, windows)
        self._belief = _still_open(belief)
        self._schedule = self._schedule.after_search(tuning.back_off)
        self._search_count += 1

        posterior = self._posterior(belief, submap, prior)
        if posterior.margin <= tuning.decisive_margin:
            return None
        best = posterior.hypotheses[0].place
        if best.match is None or not self._matcher.is_strong(best.match):
            return None
        closure = self._matcher.constraint(best.node, best.match, submap)
        if prior.is_linked(best.node) and not prior.expects(closure):
            # The closure would overrule odometry, which needs more evidence.
            error = np.linalg.norm(self._matcher.atlas.pose_of(closure)[:3, 3] - prior.pose[:3, 3])
            could_be_drift = error < tuning.max_drift * route_lengths[best.node]
            if not could_be_drift and self.kidnapping is None:
                self._belief = belief.with_hypotheses(())
                return None
            if not self._is_unique(best):
                return None
        self._belief = belief.with_hypotheses(())
        return closure

    @property
    def _novelty(self) -> float:
        return 1 / self._tuning.query_stride

    def _older_submaps(self, latest: Query) -> OlderSubmaps:
        first, *_ = (*self._belief.remembered_scans, latest)
        return OlderSubmaps(self._matcher, max_travel=first.travel)

    def _with_proposals(
        self, tracked: SubmapBelief, nodes: Array, windows: list[Prior | None]
    ) -> SubmapBelief:
        assert tracked.scan is not None
        proposals = self._matcher.search([*tracked.remembered_scans, tracked.scan], nodes, windows)
        return tracked.weighed(self._older_submaps(tracked.scan), proposals, novelty=self._novelty)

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

    def _posterior(self, belief: SubmapBelief, submap: Submap, prior: GraphPrior) -> SubmapBelief:
        """A place is penalised as far as the graph does not expect it, up to a limit.

        The limit is halved if there is reason to doubt the graph: a suspected kidnapping, or no
        hypothesis where it expects one.
        """
        log_priors = [
            -math.inf
            if place.match is None
            else prior.log_prior(self._matcher.constraint(place.node, place.match, submap))
            for place in (each.place for each in belief.hypotheses)
        ]
        max_penalty = self._tuning.unexpected_penalty
        if self.kidnapping is not None or 0 not in log_priors:
            max_penalty /= 2
        return belief.with_hypotheses(
            each.weighing(each.log_weight + max(log_prior, -max_penalty))
            for each, log_prior in zip(belief.hypotheses, log_priors, strict=True)
        )

    def _is_unique(self, best: SubmapPlace) -> bool:
        """Whether the place looks like no other in the map, even one where the robot cannot be."""
        submaps, tuning, tracked = self._matcher.atlas.submaps, self._tuning, self._tracked
        assert tracked.scan is not None
        places = self._older_submaps(tracked.scan)
        max_travel = places.max_travel
        if self.kidnapping is None:  # the way just before the queries overlaps them
            max_travel -= tuning.recent_steps * submaps[best.node].step
        is_earlier = np.array([submap.travel < max_travel for submap in submaps])
        nodes = np.flatnonzero(self._matcher.is_usable() & is_earlier)

        # All are weighed by the same few submaps, however long the best has been known.
        queries = [*tracked.remembered_scans, tracked.scan]
        proposals = [best, *self._matcher.search(queries, nodes, windows=[None])]
        belief = tracked.with_hypotheses(()).weighed(places, proposals, novelty=self._novelty)
        if belief.margin <= tuning.decisive_margin:
            return False
        return not places.are_distinct(tracked.scan, belief.hypotheses[0].place, best)


def _still_open(belief: SubmapBelief) -> SubmapBelief:
    """Each hypothesis costs an ICP run a submap, so only those go on that the latest bears out."""
    borne_out = (each for each in belief.hypotheses if each.evidence.bears_out)
    return belief.with_hypotheses(borne_out).pruned()
