"""Where in this map is this? Localisation, large loops and joining pieces all ask here.

Branch and bound proposes poses for the plan of what was just seen. Each is then followed back along
the robot's trail, and every glimpse on it adds its odds. So rivals that one scan cannot tell apart
are told apart by motion, and none is favoured for having been proposed first.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...geometry import Array, Pose, flattened, inverse, transform
from .matching import Fit, Glimpse, Place

MOST_RIVALS = {True: 16, False: 5}  # in 2D and in 3D
_WORST = -8.0  # nats that one glimpse can cost: it may have seen a lorry, or beyond the map
_HOPELESS = -12.0  # nats in all, at which following stops


class Spot(NamedTuple):
    """A pose of a glimpse, relative to one of a map's places."""

    node: int
    pose: Pose


class Candidate(NamedTuple):
    node: int
    fit: Fit
    """Of the latest glimpse."""
    pose: Pose
    """The same in the map frame."""
    score: float
    """The log of its odds against the robot being somewhere that the map does not show."""


class Places(NamedTuple):
    """A map, as the finder sees it."""

    place: Callable[[int], Place]
    poses: Array
    nearest: Callable[[int, Pose], int]
    """Of the nodes that were mapped together with one, the best for a pose in the map."""
    bar: float
    """The odds that a glimpse reaches in a place that only looks like its own."""
    is_partial: bool = False
    """The robot may only just have come into it, so a trail counts as far back as it fits."""


def plan_of(trail: Sequence[Glimpse]) -> Array:
    """All that was seen, in the level frame of the last glimpse."""
    last = trail[-1]
    to_last = last.place.tilt @ inverse(last.pose)
    parts = [
        transform(flattened(to_last @ each.pose @ inverse(each.place.tilt)), each.place.plan)
        for each in reversed(trail)
    ]
    points, cloud = np.concatenate(parts), last.place.cloud
    cells = np.floor(points[:, :2] / (cloud.spacing * (1 if cloud.planar else 2))).astype(np.int64)
    return np.asarray(points[np.unique(cells @ (1 << 32, 1), return_index=True)[1]])


def ranked(places: Places, trail: Sequence[Glimpse], spots: Iterable[Spot]) -> list[Candidate]:
    """The distinct places that `spots` lead to, the best first."""
    last, found = trail[-1], list[Candidate]()

    def is_new(pose: Pose) -> bool:
        return all(last.is_apart(pose, other.pose) for other in found)

    for node, guess in spots:
        if is_new(places.poses[node] @ guess) and (
            fit := places.place(node).fit(last.place, guess, 2)
        ):
            if is_new(pose := places.poses[node] @ fit.pose):
                found.append(Candidate(node, fit, pose, _followed(places, trail, node, fit)))
    return sorted(found, key=lambda each: -each.score)


def lead(candidates: Sequence[Candidate], luck: float = 0.0) -> float:
    """Nats by which the first beats all others together, and the score that `luck` can give."""
    if not candidates:
        return -math.inf
    return candidates[0].score - float(
        np.logaddexp.reduce([luck, *(c.score for c in candidates[1:])])
    )


def worth(fit: Fit | None, bar: float) -> float:
    """The nats that one glimpse adds."""
    return _WORST if fit is None else max(fit.evidence.log_odds - bar, _WORST)


def _followed(places: Places, trail: Sequence[Glimpse], node: int, fit: Fit) -> float:
    score = best = worth(fit, places.bar)
    T_map_odom = places.poses[node] @ fit.pose @ inverse(trail[-1].pose)
    for glimpse in trail[-2::-1]:
        if score < _HOPELESS or (places.is_partial and score < max(best + _WORST / 2, 0)):
            break
        pose = T_map_odom @ glimpse.pose
        node = places.nearest(node, pose)
        guess = inverse(places.poses[node]) @ pose
        found = places.place(node).fit(glimpse.place, guess, 1)
        found = None if found is None or glimpse.is_apart(found.pose, guess) else found
        score += worth(found, places.bar)
        best = max(best, score)
        if found is not None and found.evidence.log_odds > places.bar:
            T_map_odom = places.poses[node] @ found.pose @ inverse(glimpse.pose)
    return best if places.is_partial else score
