"""The one judgement of a pose: its evidence, as odds that tracking, search and `register` share.

Only evidence that a wrong pose could not also give is counted. Overlap is not that, since floors
and corridor walls overlap at any shift. Counted are agreement along each direction of motion, how
firmly the weakest one is held, and contradiction: points in space that the other side saw free.
"""

import math
from typing import NamedTuple

from ..cloud.visibility import VisibilityCounts

MARGIN = 2.0
"""Nats by which a winner must lead its best distinct rival: odds of about seven to one."""
MIN_INFORMATION = 0.5
"""The support, in points on a clean surface facing it, below which a direction is unobserved."""
FIRM_INFORMATION = 3 * MIN_INFORMATION
"""The support along every direction, with which the motion is seen for sure."""


class _Weights(NamedTuple):
    """Nats for each unit of a kind of evidence."""

    base: float
    agreement: float
    firmness: float
    free_space_violation: float
    overlap: float


# Rounded from a logistic fit to right and wrong poses on real recordings (docs/methods.md).
_WEIGHTS = {True: _Weights(-5.3, 12.0, 2.1, 1.55, 2.5), False: _Weights(-31.0, 46.0, 0.5, 3.0, 6.0)}
_FEW = 40  # points, which say little
_CHANCE = 0.45  # of the agreement on clean surfaces that a wrong pose gives too
_USUAL_CONFLICT = 0.01  # share of points that edges and passers-by put in free space anyway


class Evidence(NamedTuple):
    planar: bool
    points: int
    agreeing: float
    """How many of the points lie on a surface."""
    weight: float
    """The same, each counted by how clean its surface is and how well it fits."""
    information: list[float]
    """For each principal direction of motion, the weight that resists it."""
    near: list[float]
    """What `information` would be if every point near a surface lay on it."""
    ours: VisibilityCounts
    """Where the points lie among what the other side saw."""
    theirs: VisibilityCounts | None = None
    """Where the other side's points lie among what the scan saw, if that has been looked at."""

    @property
    def overlap(self) -> float:
        return self.agreeing / max(self.points, 1)

    @property
    def is_degenerate(self) -> bool:
        return min(self.information) < MIN_INFORMATION

    @property
    def free_space_violation(self) -> float:
        """The share of either side's points that the other saw through, whichever is greater."""
        sightings = self.ours, self.theirs or self.ours
        return max(each.through / (each.through + each.on + _FEW) for each in sightings)

    @property
    def agreements(self) -> list[float]:
        """For each direction, how well the points near a surface lie on it.

        A direction that few points speak for is given the benefit of all the others.
        """
        few, overall = (
            0.002 * self.points + 0.5,
            (sum(self.information) + 0.5) / (sum(self.near) + 1),
        )
        pairs = zip(self.information, self.near, strict=True)
        return [(support + few * overall) / (near + few) for support, near in pairs]

    @property
    def log_odds(self) -> float:
        """The log of how much likelier this evidence is from a right pose than from a wrong one."""
        weights, agreements = _WEIGHTS[self.planar], self.agreements
        agreement = (min(agreements) + sum(agreements) / len(agreements)) / 2
        conflicts = (
            violation_share(self.ours) + _USUAL_CONFLICT,
            violation_share(self.theirs or self.ours),
        )
        return (
            weights.base
            + weights.agreement * (agreement - _CHANCE * self.weight / (self.agreeing + 1))
            + weights.firmness * math.log1p(min(self.information))
            + weights.overlap * math.log(self.overlap + 0.01)
            - weights.free_space_violation
            * math.log(conflicts[0] * (conflicts[1] + _USUAL_CONFLICT))
        )


def violation_share(sighting: VisibilityCounts) -> float:
    """The share of the points in view that lie in free space; a fifth where none is in view."""
    return (sighting.through + 1) / (sighting.through + sighting.on + 5)
