"""Judging a pose. Overlap alone is not enough: a floor or one wall overlaps under many poses."""

import dataclasses
import functools

import numpy as np

from ..cloud.cloud import Cloud
from ..geometry import Array, Pose, inverse, separation
from .optimiser import UNOBSERVED_VARIANCE, WEAK, Equations

_LEAST_OVERLAP = 0.2
_LEAST_AGREEMENT = 0.5
_MOST_CONFLICT = 0.1


@dataclasses.dataclass(frozen=True, eq=False)
class Match:
    """A pose T_target_source, and the evidence for it."""

    source: Cloud
    target: Cloud
    pose: Pose
    iterations: int = 0
    rival: "Match | None" = None
    """The best of the other poses that a search found."""

    @functools.cached_property
    def equations(self) -> Equations:
        source, target = self.source, self.target
        spacing = max(source.spacing, target.spacing)
        sums = source.device.reduce(
            "assess_pairs",
            len(source),
            *(source.points, self.pose, target.points, *target.grid.arguments),
            *(3.5 * spacing, spacing / 2, 1 / source.lever, target.surfaces),
        )
        return Equations(sums, source.planar, source.lever)

    @property
    def overlap(self) -> float:
        return self.equations.agreeing / max(len(self.source), 1)

    @functools.cached_property
    def agreement(self) -> float:
        """Of the points near a surface, the share that lie on it, in the worst direction."""
        size, sums = 2 if self.source.planar else 3, self.equations.sums
        agreeing, near = (
            sums[:64].reshape(8, 8)[:size, :size],
            sums[72:].reshape(3, 3)[:size, :size],
        )
        slack = (WEAK * self.equations.paired + 1e-6) * np.eye(size)
        return float(np.linalg.eigvals(np.linalg.solve(near + slack, agreeing + slack)).real.min())

    @property
    def firmness(self) -> float:
        """The share of the agreeing points that resist the least resisted motion."""
        return float(self.equations.stiffness()[0][0]) / max(self.equations.weight, 1)

    @functools.cached_property
    def conflict(self) -> float:
        """The share of points that lie where the other cloud's sensor saw nothing in the way."""
        through = seen = 0.0
        sides = (
            (self.target, self.source, self.pose),
            (self.source, self.target, inverse(self.pose)),
        )
        for viewer, other, pose in sides:
            if viewer.view is not None:
                points = other.points if other.planar else other.coarse.points
                sighting = viewer.view.compare(points, pose, 2 * viewer.spacing)
                through, seen = through + sighting.through, seen + sighting.through + sighting.on
        return through / max(seen, 1)

    @property
    def score(self) -> float:
        """For choosing between poses of the same pair."""
        return self.overlap * (1 - min(2.5 * self.conflict, 0.9)) * self.agreement**0.25

    @property
    def fault(self) -> str:
        """Why the pose cannot be trusted; empty if it can."""
        smaller = min(len(self.source), len(self.target))
        if self.equations.agreeing < max(
            _LEAST_OVERLAP * smaller, 15 if self.source.planar else 40
        ):
            return f"too little overlap: {self.equations.agreeing:.0f} of {smaller} points agree"
        if self.firmness < WEAK:
            return "the shared surfaces leave the pose free to slide, like a plane or a corridor"
        if self.agreement < _LEAST_AGREEMENT + (0.15 if self.overlap < 0.35 else 0):
            return f"surfaces lie near each other, but only {self.agreement:.0%} coincide"
        if self.conflict > _MOST_CONFLICT and self.overlap < 0.9:
            return f"{self.conflict:.0%} of the points lie in space that the other scan saw free"
        if self.rival is not None and self.rival.score > 0.97 * self.score:
            return "another pose fits as well"
        return ""

    @property
    def is_astray(self) -> bool:
        """So poor that it is not worth going on from."""
        return self.overlap < 0.2 or self.agreement < 0.4

    @property
    def is_certain(self) -> bool:
        """So good that a wider search could not better it."""
        return (
            not self.fault and self.overlap > 0.7 and self.agreement > 0.75 and self.conflict < 0.03
        )

    @property
    def covariance(self) -> Array:
        observed, unobserved = self.equations.uncertainty(self.source.spacing / 20)
        return observed + UNOBSERVED_VARIANCE * unobserved


def is_apart(a: Pose, b: Pose, cloud: Cloud, spacings: float = 3.0) -> bool:
    """Whether two poses put `cloud` in different places."""
    distance, angle = separation(a, b)
    return distance + angle * cloud.lever > spacings * cloud.spacing


def best_of(matches: list[Match]) -> Match:
    """The match with the best score, knowing its nearest rival."""
    best, *others = sorted(matches, key=lambda match: -match.score)
    others += [best.rival] if best.rival else []
    rivals = [match for match in others if is_apart(match.pose, best.pose, best.source)]
    chosen = dataclasses.replace(best, rival=max(rivals, key=lambda m: m.score, default=None))
    vars(chosen).update({name: value for name, value in vars(best).items() if name != "rival"})
    return chosen
