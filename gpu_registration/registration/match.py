"""A pose of one cloud on another, with the evidence for it."""

import dataclasses
import functools

import numpy as np

from ..cloud.cloud import Cloud
from ..cloud.visibility import VisibilityCounts
from ..compute.algebra import Fit
from ..geometry import ALL_AXES, PLANAR_AXES, Array, Pose, inverse, separation
from .judgement import MARGIN, Evidence, violation_share
from .optimiser import UNOBSERVED_VARIANCE, WEAK, Equations

_LEAST_OVERLAP = 0.2  # of the smaller cloud, and
_FEWEST_AGREEING = {True: 15, False: 40}  # points, in 2D and in 3D
_NEAR, _ON, THROUGH = 2.5, 0.6, 1.5  # spacings: near a surface, on it, and clear of it
# Nats. A pair has no prediction to bear it out, so it takes more than a tracked scan does.
_ENOUGH = {True: 10.0, False: 2.5}
_CERTAIN = 14.0
_UNSEEN = VisibilityCounts(through=2, on=98)  # what is assumed of a cloud that has no one viewpoint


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
    def equations(self) -> Equations:
        source, target = self.source, self.target
        spacing = max(source.spacing, target.spacing)
        sums = source.device.reduce(
            "assess_pairs",
            len(source),
            *(source.points, self.pose, target.points, *target.grid.arguments),
            *(_NEAR * spacing, _ON * spacing, 1 / source.rotation_scale, target.surfaces),
        )
        return Equations(sums, source.planar, source.rotation_scale)

    @functools.cached_property
    def fit(self) -> Evidence:
        """The evidence of the surfaces alone."""
        equations, axes = self.equations, PLANAR_AXES if self.source.planar else ALL_AXES
        support, directions = equations.stiffness()
        moments = equations.sums[72:].reshape(6, 8)[axes][:, axes]
        near = np.einsum("ak,ab,bk->k", directions, moments, directions)
        real = (1 - WEAK * equations.weight / np.maximum(support, 1e-9)).clip(
            0
        )  # normals are noisy
        information, attainable = np.zeros((2, 6))
        information[axes], attainable[axes] = support * real * 3, near * real * 3
        fit = Fit(
            is_planar=self.source.planar,
            information=information,
            attainable=attainable,
            agreeing=equations.agreeing,
            weight=equations.weight,
            squared_error=equations.rmse**2 * max(equations.agreeing, 1),
        )
        return Evidence.of(fit, len(self.source), _UNSEEN, _UNSEEN)

    @functools.cached_property
    def evidence(self) -> Evidence:
        ours = _sighting(self.target, self.source, self.pose)
        theirs = _sighting(self.source, self.target, inverse(self.pose))
        assumed = max(_UNSEEN, ours or theirs or _UNSEEN, key=violation_share)
        return self.fit._replace(ours=ours or assumed, theirs=theirs or assumed)

    @property
    def overlap(self) -> float:
        return self.equations.agreeing / max(len(self.source), 1)

    @property
    def score(self) -> float:
        return self.evidence.log_odds

    @property
    def fault(self) -> str:
        """Why the pose cannot be trusted; empty if it can."""
        evidence, smaller = self.evidence, min(len(self.source), len(self.target))
        if evidence.agreeing < max(_LEAST_OVERLAP * smaller, _FEWEST_AGREEING[evidence.planar]):
            return f"too little overlap: {evidence.agreeing:.0f} of {smaller} points agree"
        if evidence.is_degenerate:
            return "the shared surfaces leave the pose free to slide, like a plane or a corridor"
        if self.score < _ENOUGH[evidence.planar]:
            free = max(
                violation_share(evidence.ours), violation_share(evidence.theirs or evidence.ours)
            )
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
        return self.overlap < _LEAST_OVERLAP or self.fit.min_agreement < 0.35

    @property
    def is_certain(self) -> bool:
        """So good that a wider search could not better it."""
        return not self.fault and self.overlap > 0.7 and self.score > _CERTAIN

    @property
    def spread(self) -> Array:
        """The covariance along the observed directions alone."""
        return self.equations.uncertainty(self.source.spacing / 20)[0]

    @property
    def covariance(self) -> Array:
        observed, unobserved = self.equations.uncertainty(self.source.spacing / 20)
        return observed + UNOBSERVED_VARIANCE * unobserved


def _sighting(viewer: Cloud, other: Cloud, pose: Pose) -> VisibilityCounts | None:
    if viewer.visibility is None:
        return None
    points = other.points if other.planar else other.coarse.points
    return viewer.visibility.compare(points, pose, THROUGH * viewer.spacing)


def is_apart(a: Pose, b: Pose, cloud: Cloud, spacings: float = 3.0) -> bool:
    """Whether two poses put `cloud` in different places."""
    distance, angle = separation(a, b)
    return distance + angle * cloud.rotation_scale > spacings * cloud.spacing


def best_of(matches: list[Match]) -> Match:
    """The match with the best score, knowing its nearest rival."""
    best, *others = sorted(matches, key=lambda match: -match.score)
    others += [best.rival] if best.rival else []
    rivals = [match for match in others if is_apart(match.pose, best.pose, best.source)]
    chosen = dataclasses.replace(best, rival=max(rivals, key=lambda m: m.score, default=None))
    vars(chosen).update({name: value for name, value in vars(best).items() if name != "rival"})
    return chosen
