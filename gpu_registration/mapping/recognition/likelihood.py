"""The likelihood of a scan at several poses in a map, on one scale.

Of the beams whose end the map knows, a pose has shares h of hits, m of misses and t that pass
through a wall (kernels/map_match.h). How much a place has changed is unknown beforehand, so the
first few misses cost the most:

    fit = w_h log(h + h_0) - w_m log(m + m_0) - w_t log(t + t_0)

With k the share of the beams that the map knows, the pose's *support* is

    support = k (fit - the fit at which a pose is contradicted),

and less in proportion if the scan shows only a few metres of wall.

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
    conflict_share: float = 0.0
    """Of all beams: those that the map knows, and that are no hits."""
    localisability: float = 0.0
    unknown_beams: float = math.inf

    @classmethod
    def of(cls, totals: BeamTotals, beam_count: int, spacing: float) -> "ScanEvidence":
        """The beams end about `spacing` metres apart."""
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
        weight = known_share * min(beam_count * spacing / tuning.extent_of_a_view, 1.0)
        support = weight * (fit - tuning.contradicted_fit)

        localisability = totals.localisability
        structure = tuning.localisability_weight * math.log1p(localisability)
        gain = tuning.gain * (fit + structure - tuning.look_alike_fit)
        return cls(
            known_share=known_share,
            support=support,
            distinctiveness=weight * min(max(gain, 0.0), tuning.max_gain) if support > 0 else 0.0,
            conflict_share=(totals.known - totals.hit) / beam_count,
            localisability=localisability,
            unknown_beams=beam_count - totals.known,
        )

    @classmethod
    def of_score(cls, score: float) -> "ScanEvidence":
        """That of a wholly known pose whose log-likelihood ratio was found in some other way."""
        return cls(1.0, support=score / LIKELIHOOD.rival_gain, distinctiveness=max(score, 0.0))

    @property
    def is_on_the_map(self) -> bool:
        return self.known_share > LIKELIHOOD.min_known_share

    @property
    def bears_out(self) -> bool:
        """Whether the map shows a fair part of the scan, and does not contradict it."""
        return self.is_on_the_map and self.support > 0

    @property
    def most_against_off_map(self) -> float:
        """The limit of a new pose's score: its own gain, scaled up to a whole scan, and a little.

        A score is otherwise the reference's plus the advantage over it. One bare wall that happens
        to fit would then inherit all that a distinctive reference has gained.
        """
        return self.distinctiveness / self.known_share + LIKELIHOOD.max_borrowed_gain

    def advantage_over(self, other: "ScanEvidence") -> float:
        """The log-likelihood ratio of the two poses, on as much of the scan as both know."""
        advantage = self._support_on(other.known_share) - other._support_on(self.known_share)
        if advantage > 0:
            advantage *= other._share_of_conflicts_known_to(self)
        else:
            advantage *= self._share_of_conflicts_known_to(other)
        structure = self._structure_beyond(other) - other._structure_beyond(self)
        return LIKELIHOOD.rival_gain * advantage + LIKELIHOOD.rival_structure_weight * structure

    def _share_of_conflicts_known_to(self, other: "ScanEvidence") -> float:
        """The least share of this pose's conflicts that lie on beams which the other knows too.

        Say a crowd takes 30 % of the beams, and the other pose has 30 % in unknown space. Those may
        be the same beams, so its cleaner fit is no advantage, and the share is 0.
        """
        hidden = self.known_share - other.known_share
        if self.support <= 0 or hidden <= 0:
            return 1.0
        return 1 - hidden / max(self.conflict_share, hidden)

    def _structure_beyond(self, other: "ScanEvidence") -> float:
        """The log of how much more firmly it is held, were the other's unknown beams all hits."""
        if self.support <= 0:
            return 0.0
        most_of_other = other.localisability + other.unknown_beams
        return max(math.log1p(self.localisability) - math.log1p(most_of_other), 0.0)

    def _support_on(self, share: float) -> float:
        """A contradiction counts in full, whether or not the map knows the other pose."""
        if self.support <= 0 or share >= self.known_share:
            return self.support
        return self.support * share / self.known_share


def best_of(evidence: Iterable[ScanEvidence]) -> ScanEvidence:
    """If the map contradicts them all, it is that of a pose of which nothing is known."""
    return max([ScanEvidence(), *evidence], key=lambda each: each.support)


class Weighing(NamedTuple):
    """The scale of one scan's scores, which is set by the evidence of a reference pose."""

    reference: ScanEvidence
    is_off_map: bool
    """No pose was likelier than "off the map", so the reference is only the best there was."""

    def score(self, evidence: ScanEvidence) -> float:
        """The log-likelihood ratio of a pose against "off the map"."""
        reference = self.reference
        if self.is_off_map and evidence.support > reference.support:
            reference = evidence  # it would have been the best, had it been offered in time
        contradiction = LIKELIHOOD.rival_gain * min(reference.support, 0.0)
        reference_score = reference.distinctiveness + contradiction
        return reference_score + evidence.advantage_over(reference)
