"""Wheel odometry as a measurement of the twist, trusted as far as it has agreed with the scans."""

import math
from typing import NamedTuple

import numpy as np

from ...compute import algebra
from ...compute.algebra import Measurement, MotionModel, State, WheelTuning
from ...geometry import Array, Pose

_STILL = 1e-9  # m/s and rad/s that are only rounding


class Wheels(NamedTuple):
    pose: Pose | None = None
    """The base's, by the wheels, at the last scan."""
    age: float = 0.0
    """Seconds since `pose`, where the last scan followed it too closely to give a twist."""
    twist: Array | None = None
    """What they measured over the latest step; None if nothing that can be believed."""
    last_believed: Array = np.zeros(6)
    """The last twist that could be."""
    distrust: Array = np.ones(6)
    """Their variance along each axis, over that of sound wheels."""
    steps: int = 0
    """How many twists have been believed."""
    glitches: int = 0
    """Steps that no body could have made, as when a driver restarts and counts from zero."""

    def read(
        self,
        pose: Pose | None,
        interval: float,
        expected: State,
        motion: MotionModel,
        tuning: WheelTuning,
    ) -> "Wheels":
        """Take their `pose` at a scan that came `interval` seconds after the last."""
        if pose is None or self.pose is None:
            return self._replace(pose=pose, age=0.0, twist=None)
        seconds = interval + self.age
        if seconds < tuning.min_step:
            return self._replace(age=seconds, twist=None)

        twist = algebra.twist_between(self.pose, pose) / seconds
        # A stand-in transform that never moves is no wheels.
        if not self.steps and not np.abs(twist).max() > _STILL:
            return self._replace(pose=pose, age=0.0, twist=None)
        is_possible = algebra.is_possible_twist(
            twist,
            last_twist=self.last_believed,
            expected=expected,
            max_change=algebra.max_twist_change(motion, seconds),
            tuning=tuning,
        )
        if not is_possible:
            return self._replace(pose=pose, age=0.0, twist=None, glitches=self.glitches + 1)
        return self._replace(
            pose=pose, age=0.0, twist=twist, last_believed=twist, steps=self.steps + 1
        )

    @property
    def speed(self) -> float:
        return 0.0 if self.twist is None else math.hypot(*self.twist[:3].tolist())

    def is_sound(self, max_distrust: float) -> bool:
        """Whether they have measured this step, and have agreed with the scans on the last."""
        return self.twist is not None and max(self.distrust.tolist()) <= max_distrust

    def measurement(self, expected_mean: Array, tuning: WheelTuning) -> Measurement:
        """Of the latest step, over which the prediction has the twist `expected_mean`."""
        assert self.twist is not None
        return algebra.wheel_measurement(
            self.twist, expected=expected_mean, distrust=self.distrust, tuning=tuning
        )

    def adapted(self, found: State, tuning: WheelTuning) -> "Wheels":
        """After a scan has `found` the mean twist of the latest step."""
        assert self.twist is not None
        distrust = algebra.adapted_distrust(self.distrust, self.twist, found=found, tuning=tuning)
        return self._replace(distrust=distrust)
