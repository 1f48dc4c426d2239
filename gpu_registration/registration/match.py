"""A pose of one cloud on another, with the evidence for it."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ..cloud.cloud import Cloud
from ..cloud.visibility import VisibilityCounts
from ..compute import algebra
from ..geometry import ALL_AXES, PLANAR_AXES, Array, Pose, inverse
from .judgement import MARGIN, Evidence, violation_share

UNOBSERVED_VARIANCE = 100.0
"""Along a direction that nothing fixes: large, yet moderate enough for filters and RViz."""
HELD_VARIANCE = 1e-6
"""Of z, roll and pitch in 2D."""
THROUGH = 1.5
"""Spacings by which a beam must pass a point to have seen through it."""

_NEAR = 2.5  # spacings within which a point is near a surface
_ON = 0.6  # spacings within which it lies on it
_MIN_OVERLAP = 0.2  # of the smaller cloud
_MIN_AGREEMENT = 0.35  # along the worst direction; a pose with less is not worth going on from
_CERTAIN_OVERLAP = 0.7  # with this much, and `_CERTAIN_SCORE`, no search could do better
_CERTAIN_SCORE = 14.0  # nats
_INDEPENDENT_PAIRS = 50  # neighbouring pairs err alike, so no more than these count
_MIN_SIGMA = 1 / 20  # spacings: the least error that is assumed of a pair
_UNSEEN = VisibilityCounts(through=2, on=98)  # what is assumed of a cloud with no one viewpoint


class _Required(NamedTuple):
    """A pair has no prediction to bear it out, so it takes more than a tracked scan does."""

    agreeing: int
    """Points."""
    score: float
    """Nats."""


_PLANAR = _Required(agreeing=15, score=10.0)
_SPATIAL = _Required(agreeing=40, score=2.5)


@dataclasses.dataclass(frozen=True, eq=False)
class Match:
    """A pose T_target_source."""

    source: Cloud
    target: Cloud
    pose: Pose
    iterations: int = 0
    rival: "Match | None" = None
    """The best of the other poses that a search found."""

    @functools.cached_property
    def fit(self) -> Evidence:
        """The evidence of the surfaces alone."""
        fit = algebra.fit_of_pairs(self._sums, self.pose, self.source.planar)
        return Evidence.of(fit, len(self.source), ours=_UNSEEN, theirs=_UNSEEN)

    @functools.cached_property
    def evidence(self) -> Evidence:
        """With what each cloud's sensor saw of the other."""
        ours = _visibility(self.target, self.source, self.pose)
        theirs = _visibility(self.source, self.target, inverse(self.pose))
        assumed = max(_UNSEEN, ours or theirs or _UNSEEN, key=violation_share)
        return self.fit._replace(ours=ours or assumed, theirs=theirs or assumed)

    @property
    def overlap(self) -> float:
        return self.fit.overlap

    @property
    def rmse(self) -> float:
        return self.fit.rmse

    @property
    def score(self) -> float:
        return self.evidence.log_odds

    @property
    def fault(self) -> str:
        """Why the pose cannot be trusted; empty if it can."""
        evidence = self.evidence
        required = _PLANAR if evidence.planar else _SPATIAL
        smaller = min(len(self.source), len(self.target))
        if evidence.agreeing < max(_MIN_OVERLAP * smaller, required.agreeing):
            return f"too little overlap: {evidence.agreeing:.0f} of {smaller} points agree"
        if evidence.is_degenerate:
            return "the shared surfaces leave the pose free to slide, like a plane or a corridor"
        if self.score < required.score:
            free = max(map(violation_share, (evidence.ours, evidence.theirs or evidence.ours)))
            return (
                f"the evidence is thin: in the worst direction {evidence.min_agreement:.0%} of "
                f"nearby surfaces coincide, and {free:.0%} of the points lie in space seen free"
            )
        if self.rival is not None and self.rival.score > self.score - MARGIN / 2:
            return "another pose fits as well"
        return ""

    @property
    def is_astray(self) -> bool:
        """So poor that it is not worth going on from."""
        return self.overlap < _MIN_OVERLAP or self.fit.min_agreement < _MIN_AGREEMENT

    @property
    def is_certain(self) -> bool:
        """So good that a wider search could not better it."""
        return not self.fault and self.overlap > _CERTAIN_OVERLAP and self.score > _CERTAIN_SCORE

    @property
    def spread(self) -> Array:
        """The covariance along the observed directions alone, along the target's axes."""
        floor = np.full(6, HELD_VARIANCE)
        floor[PLANAR_AXES if self.source.planar else ALL_AXES] = 1e-12
        return self._uncertainty.covariance + np.diag(floor)

    @property
    def covariance(self) -> Array:
        return self.spread + UNOBSERVED_VARIANCE * self._uncertainty.unobserved

    @functools.cached_property
    def _sums(self) -> Array:
        source = self.source
        target = self.target
        spacing = max(source.spacing, target.spacing)
        return source.device.reduce(
            "assess_pairs",
            len(source),
            source.points,
            self.pose,
            target.points,
            *target.grid.arguments,
            _NEAR * spacing,
            _ON * spacing,
            1 / source.rotation_scale,
            target.surfaces,
        )

    @functools.cached_property
    def _uncertainty(self) -> algebra.PairUncertainty:
        return algebra.pair_uncertainty(
            self._sums,
            is_planar=self.source.planar,
            rotation_scale=self.source.rotation_scale,
            min_sigma=_MIN_SIGMA * self.source.spacing,
            independent_pairs=_INDEPENDENT_PAIRS,
        )


def _visibility(viewer: Cloud, other: Cloud, pose: Pose) -> VisibilityCounts | None:
    if viewer.visibility is None:
        return None
    points = other.points if other.planar else other.coarse.points
    return viewer.visibility.compare(points, pose, THROUGH * viewer.spacing)


def is_apart(a: Pose, b: Pose, cloud: Cloud, spacings: float = 3.0) -> bool:
    """Whether two poses put `cloud` in different places."""
    return algebra.displacement(a, b, cloud.rotation_scale) > spacings * cloud.spacing


def best_of(matches: list[Match]) -> Match:
    """The match with the best score, knowing its nearest rival."""
    best, *others = sorted(matches, key=lambda match: -match.score)
    if best.rival is not None:
        others.append(best.rival)
    rivals = [match for match in others if is_apart(match.pose, best.pose, best.source)]
    rival = max(rivals, key=lambda match: match.score, default=None)
    chosen = dataclasses.replace(best, rival=rival)
    # The copy keeps what has been computed for the original.
    vars(chosen).update({name: value for name, value in vars(best).items() if name != "rival"})
    return chosen
