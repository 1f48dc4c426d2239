"""A place: a scan, a submap or a whole map, made ready to be matched with another."""

import functools
from typing import NamedTuple

import numpy as np

from ...cloud.cloud import Cloud
from ...geometry import Array, Pose, inverse, transform, translation
from ...registration import icp, region_features, top_view
from ...registration.judgement import Evidence
from ...registration.match import Match, is_apart

_UP = np.array([0.0, 0.0, 1.0])


class Fit(NamedTuple):
    match: Match
    evidence: Evidence

    @property
    def pose(self) -> Pose:
        return self.match.pose

    @property
    def free_space_violation(self) -> float:
        return self.evidence.free_space_violation


class Place:
    def __init__(self, cloud: Cloud, up: Array = _UP) -> None:
        self.cloud, self._up = cloud, up

    @functools.cached_property
    def tilt(self) -> Pose:
        """From its own frame to a level one."""
        return np.eye(4) if self.cloud.planar else top_view.levelling(self.cloud.sparse, self._up)

    @functools.cached_property
    def plan(self) -> Array:
        """From above, in the level frame."""
        cloud = self.cloud
        return (
            cloud.downsampled(cloud.spacing).host
            if cloud.planar
            else top_view.plan_of(cloud.sparse, self.tilt)
        )

    def lifted(self, other: "Place", flat: Pose) -> list[Pose]:
        """Poses of `other` here, from that of its plan on ours."""
        if self.cloud.planar:
            return [flat]
        theirs = transform(flat @ other.tilt, other.cloud.coarse.host)
        ours = transform(
            self.tilt, self.around(inverse(self.tilt) @ flat, other.cloud.rotation_scale)
        )
        lifts = top_view.heights(theirs, ours, 3 * other.cloud.spacing, 2)
        return [inverse(self.tilt) @ translation((0, 0, z)) @ flat @ other.tilt for z in lifts]

    def by_features(self, other: "Place") -> list[Pose]:
        """Poses of `other` here, whichever way is up."""
        return (
            []
            if self.cloud.planar
            else region_features.placements(other.cloud, self.cloud, count=2)
        )

    def around(self, pose: Pose, lever: float) -> Array:
        """A thin sample of what lies within sight of `pose`, at any height."""
        return self.cloud.coarse.host

    def fit(self, other: "Place", guess: Pose, wide: float) -> Fit | None:
        """None where ICP from `guess` finds nothing worth judging."""
        source, target = other.cloud, self.cloud
        if not source.planar and wide > 1:
            coarse = source.coarse, target.sparse
            guess = icp.refine(*coarse, guess, wide=wide / 2, max_iterations=15, precision=0.1).pose
            if Match(*coarse, guess).is_astray:
                return None
        wide = wide if source.planar else 1
        found = icp.refine(source, target, guess, wide=wide, max_iterations=20, precision=0.05)
        match = Match(source, target, found.pose)
        return Fit(match, self._evidence(match)) if match.overlap > 0.1 else None

    def judged(self, other: "Place", pose: Pose) -> Fit:
        """At that very pose."""
        match = Match(other.cloud, self.cloud, pose)
        return Fit(match, self._evidence(match))

    def _evidence(self, match: Match) -> Evidence:
        return match.evidence


class Glimpse(NamedTuple):
    """A place that the robot has just been in."""

    place: Place
    pose: Pose
    """In odom."""
    travel: float

    def is_apart(self, a: Pose, b: Pose) -> bool:
        """Whether two poses of it are different answers."""
        return is_apart(a, b, self.place.cloud)
