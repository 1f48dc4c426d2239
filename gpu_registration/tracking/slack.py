"""The uncertainty that keyframes drawn in doubt leave in odom for good."""

from typing import NamedTuple

import numpy as np

from ..geometry import Array, Pose, in_own_axes
from .state import POSE

_NONE = np.zeros((6, 6))


class Slack(NamedTuple):
    """Covariances of a pose, along the axes of odom."""

    earlier: Array = _NONE
    stretch: Array = _NONE
    """Summed over the doubtful keyframes since the last sure one, and their number."""
    keyframes: int = 0

    @property
    def total(self) -> Array:
        """Along one stretch the same error of speed goes on, so deviations add, not variances."""
        return self.earlier + self.keyframes * self.stretch if self.keyframes else self.earlier

    def gathered(self, of_state: Array, pose: Pose) -> "Slack":
        covariance = in_own_axes(of_state[POSE, POSE], pose.T)
        return Slack(self.earlier, self.stretch + covariance, self.keyframes + 1)

    def settled(self) -> "Slack":
        return Slack(self.total) if self.keyframes else self

    def before_stretch(self) -> "Slack":
        return Slack(self.earlier)
