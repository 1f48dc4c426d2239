"""Where the robot is in a map, as a few weighted hypotheses and one for "off the map".

The localiser keeps one for an opened map, and loop closure one for the older submaps.

A scan has a score s at each hypothesis (likelihood.py), and a novelty n from 0 to 1. Its evidence
adds to the log weight w. But the robot may also have arrived there just now, from off the map or by
being carried away from the leader. Then this scan is all the evidence, and counts in full. As in
Viterbi's algorithm, the likeliest of the three histories is kept:

    w <- max(w + n s,
             w_off - proposal penalty + s,
             w_leader - kidnapping penalty + s - s_leader)

Only a scan that bears a pose out can be its arrival. `BeliefTuning` has three smaller priors,
against poses in unknown space and against a lead that rests on one view.

"Off the map" has s = 0. So no weight sinks for good, and a rival needs a bounded amount of evidence
to overtake the leader, however long that has led: this is Page's CUSUM test (1954), for each rival.
A hypothesis that search offers late is weighed by the last few scans too, so that none is favoured
for having been offered first.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

from .likelihood import ScanEvidence, Weighing, best_of
from .tuning import BeliefTuning

Scan = TypeVar("Scan")
Place = TypeVar("Place")
_Scan = TypeVar("_Scan", contravariant=True)


class PlaceMatcher(Protocol[_Scan, Place]):
    """What a belief needs of a map. A place is where one scan was taken in it."""

    def moved(self, place: Place, start: _Scan, end: _Scan) -> Place:
        """Where odometry leads from one scan to another, which may be an earlier one."""

    def match(self, scan: _Scan, places: Sequence[Place]) -> list[tuple[Place, ScanEvidence]]:
        """Each place as the scan corrects it, and the evidence there."""

    def are_distinct(self, scan: _Scan, a: Place, b: Place) -> bool: ...


@dataclass(frozen=True, slots=True)
class Hypothesis(Generic[Place]):
    place: Place
    """Of the latest scan."""
    evidence: ScanEvidence
    """Of the same."""
    log_weight: float = -math.inf
    """It has none until a scan has borne it out."""
    is_followed: bool = False
    """It gives `map -> odom`, and so is never dropped."""

    def weighing(self, log_weight: float) -> "Hypothesis[Place]":
        return Hypothesis(self.place, self.evidence, log_weight, self.is_followed)


@dataclass(frozen=True, slots=True)
class _WeighedScan(Generic[Scan]):
    scan: Scan
    weighing: Weighing
    log_prior_of_entering: float
    """Of a place that the robot had come to just then, from off the map."""
    log_prior_of_carrying: float
    """The same from the leader's place."""
    novelty: float
    """Of all scans since the one that was remembered before it."""

    def log_weight_on_arrival(self, evidence: ScanEvidence, tuning: BeliefTuning) -> float:
        if not evidence.bears_out:
            return -math.inf
        penalty = tuning.frontier_penalty * (1 - evidence.known_share) ** 2
        score = self.weighing.score(evidence)
        entered = self.log_prior_of_entering + min(score, evidence.most_against_off_map)
        return max(entered, self.log_prior_of_carrying + score) - penalty


@dataclass(frozen=True, slots=True)
class Belief(Generic[Scan, Place]):
    """A value. Log weights are not normalised, so that those of all scans are on one scale."""

    tuning: BeliefTuning
    hypotheses: tuple[Hypothesis[Place], ...] = ()
    """The heaviest first."""
    off_map_log_weight: float = 0.0
    scan: Scan | None = None
    """The latest."""
    _remembered: tuple[_WeighedScan[Scan], ...] = ()
    _unremembered_novelty: float = 0.0

    @property
    def margin(self) -> float:
        """The log odds of the first hypothesis against all the rest together."""
        if not self.hypotheses:
            return -math.inf
        leader, *rivals = (each.log_weight for each in self.hypotheses)
        return leader - _log_sum([self.off_map_log_weight, *rivals])

    @property
    def probabilities(self) -> list[float]:
        """Of the hypotheses. What is left is that of "off the map"."""
        log_weights = [each.log_weight for each in self.hypotheses]
        total = _log_sum([self.off_map_log_weight, *log_weights])
        return [math.exp(log_weight - total) for log_weight in log_weights]

    @property
    def remembered_scans(self) -> list[Scan]:
        """The last few that showed something new, the oldest first."""
        return [each.scan for each in self._remembered]

    def with_hypotheses(self, hypotheses: Iterable[Hypothesis[Place]]) -> "Belief[Scan, Place]":
        ordered = sorted(hypotheses, key=lambda each: -each.log_weight)
        return replace(self, hypotheses=tuple(ordered))

    def with_log_priors(self, log_prior: Callable[[Place], float]) -> "Belief[Scan, Place]":
        return self.with_hypotheses(
            each.weighing(each.log_weight + log_prior(each.place)) for each in self.hypotheses
        )

    def with_off_map_log_prior(self, log_prior: float) -> "Belief[Scan, Place]":
        return replace(self, off_map_log_weight=self.off_map_log_weight + log_prior)

    def without_history(self) -> "Belief[Scan, Place]":
        """Odometry may not lead back to the earlier scans."""
        return replace(self, _remembered=(), _unremembered_novelty=0.0)

    def tracked(self, matcher: PlaceMatcher[Scan, Place], scan: Scan) -> "Belief[Scan, Place]":
        """Every hypothesis moved on to a new scan, and matched with it. `weighed` comes next."""
        last = scan if self.scan is None else self.scan
        matches = matcher.match(scan, [matcher.moved(h.place, last, scan) for h in self.hypotheses])
        hypotheses = tuple(
            Hypothesis(place, evidence, old.log_weight, old.is_followed)
            for old, (place, evidence) in zip(self.hypotheses, matches, strict=True)
        )
        return replace(self, hypotheses=hypotheses, scan=scan)

    def weighed(
        self,
        matcher: PlaceMatcher[Scan, Place],
        proposals: Sequence[Place] = (),
        *,
        novelty: float,
        kidnapping_penalty: float = math.inf,
        log_prior: Callable[[Place], float] = lambda _: 0.0,
    ) -> "Belief[Scan, Place]":
        """By the latest scan, and with those of the `proposals` that it bears out.

        `log_prior` is for those proposals.
        """
        assert self.scan is not None
        new = self._new_hypotheses(matcher, self.scan, proposals)
        weighing = self._weighing(new)

        off_map = self.off_map_log_weight + novelty * self._off_map_bonus()
        scores = [weighing.score(each.evidence) - self._penalty(each) for each in self.hypotheses]
        stayed = [
            each.log_weight + novelty * score
            for each, score in zip(self.hypotheses, scores, strict=True)
        ]
        leader_log_weight, leader_score = max([(off_map, 0.0), *zip(stayed, scores, strict=True)])
        carried = leader_log_weight - kidnapping_penalty - leader_score
        latest = _WeighedScan(
            scan=self.scan,
            weighing=weighing,
            log_prior_of_entering=off_map - self.tuning.proposal_penalty,
            log_prior_of_carrying=carried,
            novelty=self._unremembered_novelty + novelty,
        )
        hypotheses = [
            each.weighing(max(log_weight, latest.log_weight_on_arrival(each.evidence, self.tuning)))
            for each, log_weight in zip(self.hypotheses, stayed, strict=True)
        ]
        for each in self._replayed(matcher, new, latest):
            hypotheses.append(each.weighing(each.log_weight + log_prior(each.place)))
        hypotheses.sort(key=lambda each: -each.log_weight)

        remembered, unremembered_novelty = self._remembered, latest.novelty
        if latest.novelty >= self.tuning.replay_novelty:
            remembered = (*remembered, latest)[-self.tuning.replayed_scans :]
            unremembered_novelty = 0.0
        return Belief(
            tuning=self.tuning,
            hypotheses=_distinct(matcher, self.scan, hypotheses),
            off_map_log_weight=max(off_map, carried),
            scan=self.scan,
            _remembered=remembered,
            _unremembered_novelty=unremembered_novelty,
        )

    def pruned(self) -> "Belief[Scan, Place]":
        """Without the hopeless. Search can offer them again."""
        heaviest = max([self.off_map_log_weight, *(h.log_weight for h in self.hypotheses[:1])])
        least = heaviest - self.tuning.dropping_margin
        kept = tuple(
            each
            for rank, each in enumerate(self.hypotheses)
            if each.is_followed or (each.log_weight > least and rank < self.tuning.max_hypotheses)
        )
        return self if len(kept) == len(self.hypotheses) else replace(self, hypotheses=kept)

    def _new_hypotheses(
        self, matcher: PlaceMatcher[Scan, Place], scan: Scan, proposals: Sequence[Place]
    ) -> list[Hypothesis[Place]]:
        def is_new(place: Place, others: Iterable[Hypothesis[Place]]) -> bool:
            return all(matcher.are_distinct(scan, place, other.place) for other in others)

        new: list[Hypothesis[Place]] = []
        unknown = [place for place in proposals if is_new(place, self.hypotheses)]
        for place, evidence in matcher.match(scan, unknown):
            if evidence.bears_out and is_new(place, (*self.hypotheses, *new)):
                new.append(Hypothesis(place, evidence))
        return new

    def _weighing(self, new: Sequence[Hypothesis[Place]]) -> Weighing:
        """The leader is the reference. If the map shows little of it, the best pose is."""
        if not self.hypotheses or self.hypotheses[0].log_weight <= self.off_map_log_weight:
            return Weighing(best_of(h.evidence for h in (*self.hypotheses, *new)), is_off_map=True)
        reference = self.hypotheses[0].evidence
        if not reference.is_on_the_map:
            reference = best_of(each.evidence for each in self.hypotheses)
        return Weighing(reference, is_off_map=False)

    def _off_map_bonus(self) -> float:
        """A leader that nothing has singled out for long may owe its lead to one lucky view."""
        if not self.hypotheses:
            return 0.0
        leader = self.hypotheses[0]
        is_exempt = leader.is_followed or leader.evidence.distinctiveness > 0
        is_leading = leader.log_weight > self.off_map_log_weight
        return self.tuning.plainness_penalty if is_leading and not is_exempt else 0.0

    def _penalty(self, hypothesis: Hypothesis[Place]) -> float:
        """Nothing contradicts a rival in unknown space, which would thus live on for ever."""
        is_exempt = hypothesis.evidence.is_on_the_map or hypothesis.is_followed
        return 0.0 if is_exempt else self.tuning.unknown_penalty

    def _replayed(
        self,
        matcher: PlaceMatcher[Scan, Place],
        new: Sequence[Hypothesis[Place]],
        latest: _WeighedScan[Scan],
    ) -> list[Hypothesis[Place]]:
        """Each with the weight of its likeliest arrival, at any of the remembered scans.

        w = max over scans j of (w on arrival at j + the sum of n s over the later scans)
        """
        log_weights = [latest.log_weight_on_arrival(each.evidence, self.tuning) for each in new]
        later_scores = [latest.novelty * latest.weighing.score(each.evidence) for each in new]
        places = {index: each.place for index, each in enumerate(new)}
        later = latest
        for earlier in reversed(self._remembered):
            if not places:
                break
            moved = [matcher.moved(place, later.scan, earlier.scan) for place in places.values()]
            matches = zip(places, matcher.match(earlier.scan, moved), strict=True)
            places = {}
            for index, (place, evidence) in matches:
                on_arrival = earlier.log_weight_on_arrival(evidence, self.tuning)
                log_weights[index] = max(log_weights[index], on_arrival + later_scores[index])
                later_scores[index] += earlier.novelty * earlier.weighing.score(evidence)
                if evidence.support > self.tuning.min_replayed_support:
                    places[index] = place
            later = earlier
        return [each.weighing(weight) for each, weight in zip(new, log_weights, strict=True)]


def _distinct(
    matcher: PlaceMatcher[Scan, Place], scan: Scan, heaviest_first: Sequence[Hypothesis[Place]]
) -> tuple[Hypothesis[Place], ...]:
    """Of two that have come to one place, the heavier stays."""
    kept: list[Hypothesis[Place]] = []
    for hypothesis in heaviest_first:
        for index, other in enumerate(kept):
            if not matcher.are_distinct(scan, hypothesis.place, other.place):
                is_followed = other.is_followed or hypothesis.is_followed
                kept[index] = replace(other, is_followed=is_followed)
                break
        else:
            kept.append(hypothesis)
    return tuple(kept)


def _log_sum(log_weights: Sequence[float]) -> float:
    """log(sum(exp(w))), of which at least one is finite."""
    largest = max(log_weights)
    return largest + math.log(sum(math.exp(each - largest) for each in log_weights))
