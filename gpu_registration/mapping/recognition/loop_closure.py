"""Finding the older submaps that a new one revisits. One false loop ruins a map, so this is strict.

There are two ways. Where the graph says to within a few spacings where an older submap lies, ICP
finds the closure. Anywhere else, branch and bound proposes places, which are scored over the last
few submaps, and what the graph says is only a prior.
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...compute.device import Device
from ...geometry import Array, Pose, inverse
from ..covariance import diagonal_covariance
from ..graph.atlas import Atlas
from ..graph.constraint import Constraint
from ..graph.submap import Submap
from ..tuning import GRAPH, tuning_for
from .graph_prior import GraphPrior, route_lengths_from
from .hint import Hint
from .hypotheses import (
    Hypothesis,
    InitialGuess,
    SearchSpace,
    best_first,
    rank_hypotheses,
    winning_margin,
)
from .matching import JudgedMatch, Query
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


class _OlderNodes(NamedTuple):
    """For each node, how it relates to the new submap."""

    distance: Array
    """Metres from the predicted pose."""
    age: Array
    """Metres of travel since."""
    is_usable: Array
    would_be_a_loop: Array
    """It is usable, and the robot has come a long way round since."""


class LoopCloser:
    def __init__(self, device: Device, atlas: Atlas, planar: bool) -> None:
        self.kidnapping: SuspectedKidnapping | None = None
        self._atlas = atlas
        self._planar = planar
        self._tuning = tuning_for(planar).loop
        self._matcher = SubmapMatcher(device, atlas, planar)
        self._recent: tuple[Query, ...] = ()  # the latest submaps, of which some are the queries
        self._open_hypotheses: tuple[_OpenHypothesis, ...] = ()
        # Intervals are counted in queries.
        self._search_interval = 0.0
        self._since_search = 0.0
        self._search_count = 0

    def copy_for(self, atlas: Atlas) -> "LoopCloser":
        """The same closer for a copy of its atlas. No field is changed in place."""
        other = copy.copy(self)
        other._atlas = atlas
        other._matcher = self._matcher.copy_for(atlas)
        return other

    def move_to(self, device: Device) -> None:
        self._matcher = SubmapMatcher(device, self._atlas, self._planar)
        self._recent = ()

    def forget(self, kidnapping: SuspectedKidnapping | None = None) -> None:
        """The robot has been moved, or with `kidnapping` may have been. Queries start anew."""
        self.kidnapping = kidnapping
        self._recent = ()
        self._open_hypotheses = ()
        self._search_interval = 0.0

    def find_closures(
        self, submap: Submap, odometry: Constraint, *, is_last: bool
    ) -> list[Constraint]:
        """Verified constraints from older nodes to a new submap, with any from a search first.

        A submap that `is_last` has no later chance, and so is searched for at once.
        """
        tuning = self._tuning
        if self.kidnapping is not None:
            if submap.travel - self.kidnapping.travel > tuning.recent_steps * submap.step:
                self.kidnapping = None
        query = self._add_query(submap)
        prior = GraphPrior(self._atlas, odometry, tuning)
        older = self._older_nodes(submap, prior)

        closures = []
        for node in self._nearby_nodes(submap, prior, older):
            predicted = prior.relative_to(node)
            if not self._is_within_icp_basin(query, predicted):
                self._since_search += 1  # a loop is likely, so the search comes sooner
            elif closure := self._closure_by_icp(submap, prior, predicted):
                closures.append(closure)

        slowdown = tuning.search_slowdown if closures else 1.0
        self._since_search += 1 / tuning.query_stride / slowdown
        if is_last:
            self._search_interval = 0.0
        if self._open_hypotheses or self._is_search_due:
            route_lengths = self._route_lengths(closures[0] if closures else odometry)
            nodes = self._nodes_to_search(submap, prior, older=older, route_lengths=route_lengths)
            if found := self._closure_by_search(
                submap, prior, nodes=nodes, route_lengths=route_lengths
            ):
                closures.insert(0, found)
        return closures

    def pass_over(self, submap: Submap) -> None:
        """There is no time to search for this submap. It counts in the next search instead."""
        self._add_query(submap)
        self._since_search += 1 / self._tuning.query_stride

    def closure_at_hint(self, submap: Submap, hint: Hint) -> Constraint | None:
        """The constraint from the main component to `submap` that bears a hint out."""
        atlas = self._atlas
        window = hint.window(submap.pose)
        distances = np.linalg.norm(atlas.graph.poses[:, :2, 3] - window.pose[:2, 3], axis=1)
        is_near = distances < window.distance + 2 * self._tuning.near_steps * submap.step
        is_shown = atlas.components == atlas.main_component
        nodes = np.flatnonzero(is_near & is_shown & self._matcher.is_usable())

        queries = [self._matcher.query_of(submap)]
        guesses = self._matcher.search(queries, nodes, [window])
        ranked = rank_hypotheses(self._search_space(), queries, guesses)
        best = hint.confirmed_by(ranked, submap.pose)
        return None if best is None else self._constraint(best.node, best.match, submap)

    def _add_query(self, submap: Submap) -> Query:
        tuning = self._tuning
        query = self._matcher.query_of(submap)
        self._recent = (*self._recent, query)[-tuning.queries * tuning.query_stride :]
        return query

    def _older_nodes(self, submap: Submap, prior: GraphPrior) -> _OlderNodes:
        atlas, tuning = self._atlas, self._tuning
        distance = np.linalg.norm(atlas.graph.poses[:, :3, 3] - prior.pose[:3, 3], axis=1)
        age = submap.travel - np.array([older.travel for older in atlas.submaps])
        is_usable = self._matcher.is_usable()
        min_age = tuning.recent_steps * submap.step + tuning.detour_factor * distance
        return _OlderNodes(
            distance=distance,
            age=age,
            is_usable=is_usable,
            would_be_a_loop=is_usable & (age > min_age),
        )

    def _is_strong(self, match: JudgedMatch) -> bool:
        """Whether it fixes every direction, overlaps well, and shows no fault."""
        evidence = match.evidence
        return (
            min(evidence.information) > self._tuning.min_localisability * evidence.weight
            and match.match.overlap > self._tuning.min_overlap
            and not match.match.fault
        )

    def _constraint(self, node: int, match: JudgedMatch, submap: Submap) -> Constraint:
        sigma = self._tuning.submap_distortion_sigma * submap.spacing
        lever_arm = GRAPH.rotation_lever_arm * submap.step
        distortion = diagonal_covariance(sigma, sigma / lever_arm)
        return Constraint(node, match.pose, match.covariance + distortion)

    # Closures that the graph predicts

    def _nearby_nodes(self, submap: Submap, prior: GraphPrior, older: _OlderNodes) -> list[int]:
        """A node of each of two earlier passes: the nearest, and the least surely linked."""
        is_near = older.distance < self._tuning.near_steps * submap.step
        is_linked = np.isfinite(prior.route_variances)
        candidates = np.flatnonzero(older.would_be_a_loop & is_near & is_linked)

        pass_length = self._tuning.recent_steps * submap.step
        best_of_each_pass: list[int] = []
        for node in self._matcher.by_similar_view(candidates, prior.pose, submap.step).tolist():
            gaps = (abs(older.age[node] - older.age[other]) for other in best_of_each_pass)
            if all(gap > pass_length for gap in gaps):
                best_of_each_pass.append(node)
        if len(best_of_each_pass) < 2:
            return best_of_each_pass
        nearest, *others = best_of_each_pass
        return [nearest, max(others, key=lambda node: prior.route_variances[node])]

    def _is_within_icp_basin(self, query: Query, predicted: Constraint) -> bool:
        x, y, z, _roll, _pitch, yaw = predicted.covariance.diagonal()
        cloud = query.source.cloud
        sigma_of_a_point = math.sqrt(x + y + z) + math.sqrt(yaw) * cloud.rotation_scale
        return sigma_of_a_point <= self._tuning.icp_basin * cloud.spacing

    def _closure_by_icp(
        self, submap: Submap, prior: GraphPrior, predicted: Constraint
    ) -> Constraint | None:
        source = self._matcher.query_of(submap).source
        target = self._matcher.target(predicted.node)
        match = target.register(source, predicted.pose, self._tuning.icp_kernel_scale)
        if match is None or not self._is_strong(match):
            return None
        closure = self._constraint(predicted.node, match, submap)
        return closure if prior.expects(closure) else None

    # Closures by search

    @property
    def _is_search_due(self) -> bool:
        return self._since_search >= self._search_interval

    def _search_space(self) -> SearchSpace:
        first_query_travel = self._recent[0].travel if self._recent else math.inf
        return self._matcher.search_space(max_travel=first_query_travel)

    def _route_lengths(self, start: Constraint) -> Array:
        lengths = route_lengths_from(self._atlas, start.node)
        if self.kidnapping is not None:  # no route across it can be trusted
            lengths[: self.kidnapping.first_node] = np.inf
        return lengths

    def _nodes_to_search(
        self, submap: Submap, prior: GraphPrior, *, older: _OlderNodes, route_lengths: Array
    ) -> Array:
        """The ends of long loops, or the nodes to which no route leads; the two take turns."""
        atlas, tuning = self._atlas, self._tuning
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
        space = self._search_space()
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
        if winning_margin(ranked) <= tuning.decisive_margin or not self._is_strong(ranked[0].match):
            return None

        best = ranked[0]
        closure = self._constraint(best.node, best.match, submap)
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
        """A place that the graph does not expect is penalised.

        The penalty is halved if there is reason to doubt the graph: a suspected kidnapping, or no
        hypothesis where it expects one.
        """
        is_expected = [
            prior.expects(self._constraint(each.node, each.match, submap)) for each in hypotheses
        ]
        penalty = self._tuning.unexpected_penalty
        if self.kidnapping is not None or not any(is_expected):
            penalty /= 2
        return best_first(
            hypothesis if expected else hypothesis.with_log_prior(-penalty)
            for hypothesis, expected in zip(hypotheses, is_expected, strict=True)
        )

    def _is_unique(self, best: Hypothesis, queries: Sequence[Query]) -> bool:
        """Whether the place looks like no other in the map, even one where the robot cannot be."""
        submaps, tuning = self._atlas.submaps, self._tuning
        max_travel = queries[0].travel
        if self.kidnapping is None:  # the way just before the queries overlaps them
            max_travel -= tuning.recent_steps * submaps[best.node].step
        is_earlier = np.array([submap.travel < max_travel for submap in submaps])
        nodes = np.flatnonzero(self._matcher.is_usable() & is_earlier)

        guesses = [InitialGuess(best.node, best.match.pose)]
        guesses += self._matcher.search(queries, nodes, windows=[None])
        ranked = rank_hypotheses(self._search_space(), queries, guesses)
        if winning_margin(ranked) <= tuning.decisive_margin:
            return False
        return not queries[-1].are_distinct(ranked[0].pose, best.pose)
