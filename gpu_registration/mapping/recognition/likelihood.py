"""The likelihood of a scan at several poses in a map, on one scale.

Of the beams whose end the map knows, a pose has shares h of hits, m of misses and t that pass
through a wall (kernels/map_match.h). How much a place has changed is unknown beforehand, so the
first few misses cost the most:

    fit = w_h log(h + h_0) - w_m log(m + m_0) - w_t log(t + t_0)

With k the share of the beams that the map knows, the pose's *support* is

    support = k (fit - the fit at which a pose is contradicted)

Two poses are compared by their supports, and by how many hits hold each in its weakest direction,
but only on as much of the scan as both know. So unknown space is evidence for nothing, and no place
wins for being better mapped.

A place that is off the map may look alike too. So it loses only as far as a pose is *distinctive*:
it fits better, and in more directions, than places in other buildings do. A bare corridor does not.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from .tuning import LIKELIHOOD


class BeamTotals(NamedTuple):
    """The sum of a scan's `BeamOutcome`s, in kernels/map_match.h."""

    known: float
    hit: float
    miss: float
    through: float
    xx: float
    xy: float
    yy: float

    @property
    def localisability(self) -> float:
        """How many hits hold the pose in the level direction that the fewest do.

        It is the smaller eigenvalue of the sum of n n^T, less what the noise of the normals gives.
        """
        trace = self.xx + self.yy
        smaller = trace / 2 - math.hypot((self.xx - self.yy) / 2, self.xy)
        return max(smaller - LIKELIHOOD.normal_variance * trace, 0.0)


class ScanEvidence(NamedTuple):
    """What the map says of one scan at one pose."""

    known_share: float = 0.0
    support: float = 0.0
    """Nats; negative if the map contradicts the pose."""
    distinctiveness: float = 0.0
    """Nats against "off the map"."""
    localisability: float = 0.0
    unknown_beams: float = math.inf

    @classmethod
    def of(cls, totals: BeamTotals, beam_count: int) -> "ScanEvidence":
        tuning = LIKELIHOOD
        if totals.known == 0:
            return cls()
        known_share = totals.known / beam_count
        judged = totals.hit + totals.miss + totals.through
        fit = (
            tuning.hit_weight * math.log(totals.hit / judged + tuning.least_hit_share)
            - tuning.miss_weight * math.log(totals.miss / judged + tuning.least_miss_share)
            - tuning.through_weight * math.log(totals.through / judged + tuning.least_through_share)
        )
        support = known_share * (fit - tuning.contradicted_fit)
        localisability = totals.localisability
        structure = tuning.localisability_weight * math.log1p(localisability)
        gain = known_share * tuning.gain * (fit + structure - tuning.look_alike_fit)
        distinctiveness = min(max(gain, 0.0), tuning.max_gain) if support > 0 else 0.0
        return cls(known_share, support, distinctiveness, localisability, beam_count - totals.known)

    @property
    def is_on_the_map(self) -> bool:
        return self.known_share > LIKELIHOOD.min_known_share

    @property
    def bears_out(self) -> bool:
        """Whether the map shows a fair part of the scan, and does not contradict it."""
        return self.is_on_the_map and self.support > 0

    def advantage_over(self, other: "ScanEvidence") -> float:
        """The log-likelihood ratio of the two poses, on as much of the scan as both know."""
        advantage = self._support_on(other.known_share) - other._support_on(self.known_share)
        # Nor does a pose win because what would contradict it lies in unknown space.
        overall = self.support - other.support
        advantage = min(max(advantage, min(overall, 0.0)), max(overall, 0.0))
        structure = self._structure_beyond(other) - other._structure_beyond(self)
        return LIKELIHOOD.rival_gain * advantage + LIKELIHOOD.rival_structure_weight * structure

    def _structure_beyond(self, other: "ScanEvidence") -> float:
        """The log of how much better it is held, even if all the other's unknown beams held that."""
        if self.support <= 0:
            return 0.0
        most_of_other = other.localisability + other.unknown_beams
        return max(math.log1p(self.localisability) - math.log1p(most_of_other), 0.0)

    def _support_on(self, share: float) -> float:
        """A contradiction counts in full, whether or not the map knows the other pose."""
        if self.support <= 0 or share >= self.known_share:
            return self.support
        return self.support * share / self.known_share


class Weighing(NamedTuple):
    """The scale of one scan's scores. Each pose is compared with one reference."""

    reference: ScanEvidence
    is_off_map: bool
    """No pose was likelier than "off the map", so the reference is only the best there was."""

    @classmethod
    def against_leader(cls, leader: ScanEvidence) -> "Weighing":
        return cls(leader, is_off_map=False)

    @classmethod
    def against_best(cls, evidence: Iterable[ScanEvidence]) -> "Weighing":
        """If the map contradicts them all, the reference is a pose of which nothing is known."""
        best = max([ScanEvidence(), *evidence], key=lambda each: each.support)
        return cls(best, is_off_map=True)

    def score(self, evidence: ScanEvidence) -> float:
        """The log-likelihood ratio of a pose against "off the map"."""
        reference = self.reference
        if self.is_off_map and evidence.support > reference.support:
            reference = evidence
        reference_score = reference.distinctiveness + min(reference.support, 0.0)
        return reference_score + evidence.advantage_over(reference)
