"""Wheel odometry as a measurement of the twist, trusted as far as it has agreed with the scans."""

from typing import NamedTuple

import numpy as np

from ..geometry import Array, Pose, inverse, log
from .motion import most_change, surprise
from .state import TWIST, State

# What sound wheels are off by: m/s and rad/s, and then for each m/s and each rad/s that they read.
_AT_REST = np.array([0.01, 0.01, 0.01, 0.05, 0.05, 0.01])
_PER_SPEED = np.array([0.05, 0.03, 0.05, 0.1, 0.1, 0.05])
_PER_SPIN = np.array([0.02, 0.02, 0.02, 0.1, 0.1, 0.1])
_RATE = 0.2  # of learning, a scan
_IGNORED = 200.0  # distrust from which on an error is no noise, as when the robot is carried
_MOST_DISTRUST = 1e4  # so that trust can be earned back
_BRIEFEST = 0.004  # seconds
_GATE = 4.0  # deviations of the twist, on top of what any body can do


class Wheels(NamedTuple):
    pose: Pose | None = None
    """The base's, by the wheels, at the last scan."""
    twist: Array | None = None
    """What they measured since the scan before; None if nothing that can be believed."""
    sound: Array = np.zeros(6)
    """The last twist that could be."""
    distrust: Array = np.ones(6)
    """Their variance along each axis, over that of sound wheels."""
    used: int = 0
    glitches: int = 0
    """Steps that no body could have made, as when a driver restarts and counts from zero."""
    age: float = 0.0
    """Of `pose`, where the last scan followed that one too closely to give a twist."""

    def read(self, pose: Pose | None, seconds: float, expected: State) -> "Wheels":
        if pose is None and self.pose is None:
            return self
        if pose is None or self.pose is None:
            return self._replace(pose=pose, twist=None, age=0.0)
        if (seconds := seconds + self.age) < _BRIEFEST:
            return self._replace(twist=None, age=seconds)
        twist = log(inverse(self.pose) @ pose) / seconds
        self = self._replace(age=0.0) if self.age else self
        possible = most_change(seconds) + _GATE * np.sqrt(expected.covariance.diagonal()[TWIST])
        if not (
            self.used or np.abs(twist).max() > 1e-9
        ):  # a stand-in that never moves is no wheels
            return self._replace(pose=pose, twist=None)
        if all((np.abs(twist - known) > possible).any() for known in (expected.twist, self.sound)):
            return self._replace(pose=pose, twist=None, glitches=self.glitches + 1)
        return Wheels(pose, twist, twist, self.distrust, self.used + 1, self.glitches)

    def update(self, state: State, mean: Array) -> State:
        """`mean` is the twist that was expected over the step."""
        if self.twist is None:
            return state
        variance = self._variance(self.twist) * np.where(self.distrust < _IGNORED, 1, 1e9)
        return state.given(TWIST, self.twist - mean, np.diag(variance))

    def learnt(self, mean: State) -> "Wheels":
        """From the `mean` twist of the step, as the scan has shown it."""
        if self.twist is None:
            return self
        ratio = np.array(surprise(mean, self.twist, self._variance(self.twist)))
        distrust = (self.distrust * (1 + _RATE * (ratio - 1))).clip(1, _MOST_DISTRUST)
        return self._replace(distrust=distrust)

    def _variance(self, twist: Array) -> Array:
        speed, spin = np.hypot.reduce(twist.reshape(2, 3), axis=1).tolist()
        return np.asarray(self.distrust * (_AT_REST + _PER_SPEED * speed + _PER_SPIN * spin) ** 2)
