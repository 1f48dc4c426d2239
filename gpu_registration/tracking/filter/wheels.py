"""Wheel odometry as a measurement of the twist, trusted as far as it has agreed with the scans."""

import math
from typing import NamedTuple

import numpy as np

from ...cloud.scan import WheelPose
from ...compute import algebra
from ...compute.algebra import Measurement, MotionModel, State, WheelErrors, WheelTuning
from ...geometry import Array, Pose
from ..tuning import Tuning, WheelMountTuning
from .wheel_mount import WheelMount

_STILL = 1e-9  # m/s and rad/s that are only rounding


class Wheels(NamedTuple):
    errors: WheelErrors
    """What they get wrong on every step alike."""
    pose: Pose | None = None
    """By the wheels, at the last scan."""
    mount: WheelMount | None = None
    """Where that pose is not the base's, what has been learnt of how the two are linked."""
    mount_variance: Array = np.zeros(6)
    """What the error of that mount adds to the variance of `twist`."""
    age: float = 0.0
    """Seconds since `pose`, where the last scan followed it too closely to give a twist."""
    twist: Array | None = None
    """Over the latest step, without their known `errors`; None if it cannot be believed."""
    last_believed: Array = np.zeros(6)
    """The last twist that could be, as they measured it."""
    distrust: Array = np.ones(6)
    """Their variance along each axis, over that of sound wheels."""
    steps: int = 0
    """How many twists have been believed."""
    glitches: int = 0
    """Steps that no body could have made, as when a driver restarts and counts from zero."""

    def read(
        self,
        reading: WheelPose | None,
        interval: float,
        expected: State,
        motion: MotionModel,
        tuning: Tuning,
    ) -> "Wheels":
        """Take their `reading` at a scan that came `interval` seconds after the last."""
        if reading is None or self.pose is None or reading.is_of_base != (self.mount is None):
            return self.restarted(reading, tuning.wheel_mount)
        pose = reading.pose
        seconds = interval + self.age
        if seconds < tuning.wheels.min_step:
            return self._replace(age=seconds, twist=None)

        twist = algebra.twist_between(self.pose, pose) / seconds
        # A stand-in transform that never moves is no wheels.
        if not self.steps and not np.abs(twist).max() > _STILL:
            return self._replace(pose=pose, age=0.0, twist=None)
        mount_variance = self.mount_variance
        if self.mount is not None:
            mounted = algebra.mounted_twist(twist, self.mount.pose, self.mount.covariance)
            twist = mounted.twist
            mount_variance = mounted.variance
        is_possible = algebra.is_possible_twist(
            twist,
            last_twist=self.last_believed,
            expected=expected,
            max_change=algebra.max_twist_change(motion, seconds) + np.sqrt(mount_variance),
            tuning=tuning.wheels,
        )
        if not is_possible:
            return self._replace(pose=pose, age=0.0, twist=None, glitches=self.glitches + 1)
        return self._replace(
            pose=pose,
            mount_variance=mount_variance,
            age=0.0,
            twist=algebra.corrected_twist(twist, self.errors),
            last_believed=twist,
            steps=self.steps + 1,
        )

    def restarted(self, reading: WheelPose | None, tuning: WheelMountTuning) -> "Wheels":
        """At a reading that no step leads to."""
        wheels = self._replace(pose=None, age=0.0, twist=None)
        if reading is None:
            return wheels
        if reading.is_of_base:
            return wheels._replace(pose=reading.pose, mount=None, mount_variance=np.zeros(6))
        mount = self.mount or WheelMount.unknown(tuning)
        return wheels._replace(pose=reading.pose, mount=mount.interrupted())

    def with_mount_learnt(self, by_scans: Pose | None, tuning: WheelMountTuning) -> "Wheels":
        """`by_scans` is the base's pose, if the latest scan has fixed it without their help."""
        if self.mount is None or self.age:
            return self
        if by_scans is None or self.pose is None or self.twist is None:
            return self._replace(mount=self.mount.interrupted())
        return self._replace(mount=self.mount.after_step(self.pose, by_scans, tuning))

    @property
    def speed(self) -> float:
        return 0.0 if self.twist is None else math.hypot(*self.twist[:3].tolist())

    @property
    def has_mount(self) -> bool:
        """Whether it is given or has been fitted. Until then they would agree with anything."""
        return self.mount is None or self.mount.is_fitted

    def is_sound(self, max_distrust: float) -> bool:
        """Whether they have measured this step, and have agreed with the scans on the last."""
        return self.twist is not None and max(self.distrust.tolist()) <= max_distrust

    def measurement(self, expected_mean: Array, tuning: WheelTuning) -> Measurement:
        """Of the latest step, over which the prediction has the twist `expected_mean`."""
        assert self.twist is not None
        return algebra.wheel_measurement(
            self.twist,
            expected=expected_mean,
            distrust=self.distrust,
            mount_variance=self.mount_variance,
            tuning=tuning,
        )

    def adapted(self, found: State, tuning: WheelTuning) -> "Wheels":
        """After a scan has `found` the mean twist of the latest step."""
        assert self.twist is not None
        distrust = algebra.adapted_distrust(
            self.distrust,
            self.twist,
            found=found,
            mount_variance=self.mount_variance,
            tuning=tuning,
        )
        return self._replace(distrust=distrust)

    def with_errors_learnt(self, found: State, tuning: WheelTuning) -> "Wheels":
        """After a scan has firmly `found` the mean twist of the latest step."""
        errors = algebra.learnt_wheel_errors(
            self.errors,
            self.last_believed,
            found=found.twist,
            mount_variance=self.mount_variance,
            tuning=tuning,
        )
        return self._replace(errors=errors)
