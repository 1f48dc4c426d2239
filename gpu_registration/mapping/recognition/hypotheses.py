"""Scoring the places where the robot may be.

Branch and bound proposes poses for the latest query. Each is refined, and then carried back by
odometry along the query sequence, which covers the robot's last few metres. The score is the sum of
the queries' log-likelihood ratios,

    score = sum over queries of max(log odds of its match - null score, min_query_score),

where the null score is what a place reaches that only looks like the right one. So motion tells
apart the rivals that one scan cannot, and none is favoured for having been proposed first.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...geometry import Array, Pose, flattened, inverse, transform
from ..tuning import MatchTuning, tuning_for
from .matching import JudgedMatch, MatchableCloud, Query


class InitialGuess(NamedTuple):
    node: int
    pose: Pose
    """T_node_query."""


class Hypothesis(NamedTuple):
    node: int
    match: JudgedMatch
    """Of the latest query with that node's cloud."""
    pose: Pose
    """T_map_query."""
    score: float
    """The log of its odds against the robot being somewhere that the map does not show."""

    def with_log_prior(self, log_prior: float) -> "Hypothesis":
        return self._replace(score=self.score + log_prior)


class SearchSpace(NamedTuple):
    """A map as clouds that lie at nodes. An opened map is one such cloud, and an atlas many."""

    target: Callable[[int], MatchableCloud]
    poses: Array
    """T_map_node."""
    best_neighbour: Callable[[int, Pose], int]
    """Of the nodes that were mapped along with one, the best for a pose in the map."""
    null_score: float
    may_have_just_entered: bool = False
    """Earlier queries may lie outside the map, so they count only as far back as they fit."""


def birds_eye_view_of(queries: Sequence[Query]) -> Array:
    """All that the queries show, in the level frame of the last of them."""
    latest = queries[-1]
    T_level_odom = latest.source.T_level_cloud @ inverse(latest.pose)
    parts = []
    for query in reversed(queries):
        between_levels = T_level_odom @ query.pose @ inverse(query.source.T_level_cloud)
        parts.append(transform(flattened(between_levels), query.source.birds_eye_view))
    points = np.concatenate(parts)

    cell_size = _tuning_of(latest).query_view_cell * latest.source.cloud.spacing
    columns, rows = np.floor(points[:, :2] / cell_size).astype(np.int64).T
    _, first_of_cell = np.unique((columns << 32) + rows, return_index=True)
    return np.asarray(points[first_of_cell])


def rank_hypotheses(
    space: SearchSpace, queries: Sequence[Query], guesses: Iterable[InitialGuess]
) -> list[Hypothesis]:
    """The distinct places that guesses for the last query lead to, the best first."""
    latest = queries[-1]
    kernel_scale = _tuning_of(latest).proposal_kernel_scale
    hypotheses: list[Hypothesis] = []

    def is_new(T_map_query: Pose) -> bool:
        return all(latest.are_distinct(T_map_query, other.pose) for other in hypotheses)

    for node, guess in guesses:
        if not is_new(space.poses[node] @ guess):
            continue
        match = space.target(node).register(latest.source, guess, kernel_scale)
        if match is None:
            continue
        pose = space.poses[node] @ match.pose
        if is_new(pose):
            score = _sequence_score(space, queries, node=node, latest_match=match)
            hypotheses.append(Hypothesis(node=node, match=match, pose=pose, score=score))
    return best_first(hypotheses)


def best_first(hypotheses: Iterable[Hypothesis]) -> list[Hypothesis]:
    return sorted(hypotheses, key=lambda hypothesis: -hypothesis.score)


def winning_margin(ranked: Sequence[Hypothesis], null_hypothesis: float = 0.0) -> float:
    """The log odds of the first against all others together, and against "none of these".

    margin = score_1 - log(exp(null_hypothesis) + sum over i > 1 of exp(score_i))
    """
    if not ranked:
        return -math.inf
    best, *rivals = (hypothesis.score for hypothesis in ranked)
    return best - float(np.logaddexp.reduce([null_hypothesis, *rivals]))


def log_likelihood_ratio(
    match: JudgedMatch | None, null_score: float, tuning: MatchTuning
) -> float:
    """The nats that one query adds to a hypothesis."""
    if match is None:
        return tuning.min_query_score
    return max(match.evidence.log_odds - null_score, tuning.min_query_score)


def _sequence_score(
    space: SearchSpace, queries: Sequence[Query], *, node: int, latest_match: JudgedMatch
) -> float:
    *earlier, latest = queries
    tuning = _tuning_of(latest)
    score = log_likelihood_ratio(latest_match, space.null_score, tuning)
    peak_score = score
    T_map_odom = space.poses[node] @ latest_match.pose @ inverse(latest.pose)

    for query in reversed(earlier):
        if score < tuning.hopeless_score:
            break
        has_left_the_map = score < max(peak_score + tuning.min_query_score / 2, 0)
        if space.may_have_just_entered and has_left_the_map:
            break

        T_map_query = T_map_odom @ query.pose
        node = space.best_neighbour(node, T_map_query)
        guess = inverse(space.poses[node]) @ T_map_query
        match = space.target(node).register(query.source, guess, kernel_scale=1.0)
        if match is not None and query.are_distinct(match.pose, guess):
            match = None  # ICP has slid to another place, which says nothing for this one

        ratio = log_likelihood_ratio(match, space.null_score, tuning)
        score += ratio
        peak_score = max(peak_score, score)
        if match is not None and ratio > 0:  # a good match takes out odometry's drift so far
            T_map_odom = space.poses[node] @ match.pose @ inverse(query.pose)
    return peak_score if space.may_have_just_entered else score


def _tuning_of(query: Query) -> MatchTuning:
    return tuning_for(query.source.cloud.planar).match
