"""What is expected of a scan before it is matched."""

import math
from typing import NamedTuple

import numpy as np

from ..cloud.scales import Scales
from ..geometry import Array, Pose
from .state import State

_ANYWHERE = 14.0  # nats: the local map has no more places to be than this says


class Prediction(NamedTuple):
    state: State
    most_change: Array
    """Of the twist, that any body could have made."""
    before: Pose
    """Where a scan was last placed."""
    deviations: list[float]
    """How far points may be from where they are expected, by each axis of the pose."""

    @classmethod
    def of(cls, state: State, most_change: Array, before: Pose, reach: float) -> "Prediction":
        variances = state.covariance.diagonal()[:6].tolist()
        deviations = [abs(v) ** 0.5 * (1 if k < 3 else reach) for k, v in enumerate(variances)]
        return cls(state, most_change, before, deviations)

    def holding(self, pose: Pose, twist: Array) -> "Prediction":
        """Of a pose near this one, and of exactly this twist."""
        variances = self.state.covariance.diagonal()[:12] * np.repeat([1, 1e-9], 6)
        return self._replace(state=State(pose, twist, np.diag(variances)))

    def plausibility(self, error: Array, scales: Scales) -> float:
        """The log of the chance that the pose is within a voxel of one that is `error` away.

        The tails are Cauchy's: robots do what nobody expected far more often than a Gaussian says.
        """
        surprise, spread, size2 = 1.0, 1.0, (scales.voxel / 2) ** 2
        for k, off in enumerate(error[:6].tolist()):
            variance, off = (
                self.deviations[k] ** 2 + size2,
                off * (1 if k < 3 else scales.typical_range),
            )
            surprise = surprise * (1 + off * off / (3 * variance))
            spread = spread * variance / size2
        return -math.log(surprise) - min(math.log(spread) / 2, _ANYWHERE)
