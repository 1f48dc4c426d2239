"""The iterated Kalman update of a state by a scan: its problems and answers (kernels/solver.h).

The prediction enters as a prior, so a direction that the scan does not fix keeps its prediction
and its variance. Points are placed by the twist at their own times, so a sweep measures that too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..cloud.visibility import VisibilityCounts
from ..geometry import Array, Pose
from .state import State

# The fields of a Problem, and how many numbers each has.
_FIELDS = {
    **{"pose": 12, "twist": 6, "start": 4, "controls": 11},
    **{"prior_pose": 12, "prior_twist": 6, "most_change": 6, "covariance": 144},
    **{"iterations": 1, "error": 12, "widening": 12, "posterior": 144},
    **{"support": 6, "near": 6, "directions": 36, "tallies": 8},
}
_ENDS = np.cumsum(list(_FIELDS.values())).tolist()
_AT = {
    name: slice(end - size, end) for (name, size), end in zip(_FIELDS.items(), _ENDS, strict=True)
}
_ANSWER = np.zeros(_ENDS[-1] - _AT["iterations"].start)


class Controls(NamedTuple):
    fine: float
    """The robust scale at the end, in metres."""
    precision: float
    """It stops at a step of this share of `fine`."""
    most_iterations: int
    lever: float
    half_sweep: float
    noise2: float
    """The variance of one point's residual."""
    independent: float
    """However many points there are, their errors average out no better than so many would."""
    weak: float = 0.05
    """A direction that less than this share of the points resists must not hear noisy normals."""
    few: float = 2.0
    """A direction that about this many points resist is only half heard."""
    firm: float = 2.5
    """It takes about this many to show that the prediction was far off along a direction."""
    unties: bool = False
    """An unobserved direction from the others. In 3D the tie takes a narrow view round a bend."""


def problems(
    prior: State,
    most_change: Array,
    controls: Controls,
    corner: Array,
    starts: Sequence[tuple[Pose, float]],
    strides: tuple[int, int, int],
) -> Array:
    """One for each start: a pose, and the robust scale to begin with. Poses are less `corner`."""
    at = (prior.pose - corner).ravel()[:12]
    first = at, prior.twist, np.array((0, *strides, *controls), float), at, prior.twist, most_change
    row = np.concatenate([*first, prior.covariance[:12, :12].ravel(), _ANSWER])
    rows = row[None] if len(starts) == 1 else np.tile(row, (len(starts), 1))
    for each, (pose, wide) in zip(rows, starts, strict=True):
        each[_AT["start"].start] = wide
        if pose is not prior.pose:
            each[:12] = (pose - corner).ravel()[:12]
    return rows


class Solution:
    def __init__(self, row: Array, prior: State, corner: Array) -> None:
        self._row, self._prior = row, prior
        self.pose = row[:16].reshape(4, 4) + corner
        self.pose[3] = 0, 0, 0, 1
        self.twist, self.error = row[_AT["twist"]], row[_AT["error"]]
        self.support: list[float] = row[_AT["support"]].tolist()
        """The weight of the agreeing points that resist each principal direction."""
        self.near: list[float] = row[_AT["near"]].tolist()
        """The same of all points near a surface, whether or not they lie on it."""
        self.directions = row[_AT["directions"]].reshape(6, 6)
        tallies = row[_AT["tallies"]].tolist()
        self.paired, self.agreeing, self.squared_error, self.cost, self.weight = tallies[:5]
        self.sighting = VisibilityCounts(*tallies[5:])
        """Of a solve with all points."""

    @property
    def misfit(self) -> float:
        """In nats, for comparing two solutions at the same place."""
        controls = Controls(*self._row[_AT["controls"]].tolist())
        return self.cost / controls.noise2 * min(controls.independent / (self.paired + 1), 1) / 2

    def weakest_shift(self) -> Array:
        """The direction of travel that the scan fixes least."""
        shifts, free = self.directions[:, :3], self._prior.covariance.diagonal()[:3] > 0
        lengths = np.linalg.norm(shifts * free, axis=1)
        weakest = np.where(lengths > 0.5, self.support, np.inf).argmin()
        return np.asarray(shifts[weakest] / lengths[weakest])

    def state(self) -> State:
        prior, row = self._prior, self._row
        posterior = row[_AT["posterior"]].reshape(12, 12)
        if not len(prior.inertial):
            return State(self.pose, self.twist, posterior)
        # What the scan does not see follows what it does, as far as the prior ties them. Where
        # that had to be widened, something else than the IMU's known errors was to blame.
        before, shared = prior.covariance[:12, :12], prior.covariance[:12, 12:]
        follows = np.linalg.solve(before + np.diag(1e-9 * before.diagonal() + 1e-18), shared).T
        covariance, tied = np.empty_like(prior.covariance), follows @ posterior
        own = prior.covariance[12:, 12:] + (tied - shared.T) @ follows.T
        covariance[:12, :12], covariance[12:, 12:] = posterior, (own + own.T) / 2
        covariance[12:, :12], covariance[:12, 12:] = tied, tied.T
        inertial = prior.inertial + follows @ (self.error / row[_AT["widening"]] ** 2)
        return State(self.pose, self.twist, covariance, inertial)
