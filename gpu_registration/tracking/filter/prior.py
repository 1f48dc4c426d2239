"""What is expected of a scan before it is matched."""

import math
from typing import NamedTuple

import numpy as np

from ...compute import algebra
from ...compute.algebra import MotionModel, State
from ...geometry import Array, Pose, separation
from ..tuning import SensorLimitTuning


class Span(NamedTuple):
    """From the middle of the last sweep to that of this one."""

    seconds: float
    """As far as stamps can be believed. Negative where another lidar's sweep has overtaken it."""
    interval: float
    """The same from stamp to stamp."""
    start: float
    end: float
    """Both by the stamps as they came, which is how an IMU's samples are found."""
    coasted: float
    """Seconds before it in which no scan was registered."""


class SweepPath(NamedTuple):
    """How the base moved within a sweep, by an IMU."""

    departures: Array
    """From a constant twist: (n, 3, 4) poses, evenly spread from the sweep's start to its end."""
    stamp_correction: Pose
    """From where a constant twist puts the base at the scan's stamp, to where it was."""


class Prior(NamedTuple):
    state: State
    motion: MotionModel
    seconds: float
    """Since a scan was last registered."""
    last_pose_and_expected_twist: State
    """That twist is the motion model's alone."""
    wheel_speed: float = 0.0
    """m/s by the wheels, whether or not they are trusted."""
    has_sound_wheels: bool = False
    is_corroborated: bool = False
    """Sound wheels and an IMU have each measured this step, and agree."""
    uses_imu: bool = False
    """An IMU has had a part in `state`, if only by its turn rate."""
    twist_above_mean: Array | None = None
    """The twist at the span's end less its mean over the span, where an IMU tells them apart."""
    sweep_path: SweepPath | None = None

    @property
    def is_imu_predicted(self) -> bool:
        """Whether `state` is by strapdown. A silent IMU leaves its states in the filter."""
        return self.uses_imu and self.state.has_imu_states

    def rules_out(
        self, pose: Pose, last_pose: Pose, margin: float, tuning: SensorLimitTuning
    ) -> bool:
        """Whether wheels or an IMU cannot be as wrong as `pose` would make them.

        They may have missed or invented the whole step from `last_pose`, but no more. `margin` is
        the metres by which any match may be off.
        """
        if not (self.has_sound_wheels or self.is_imu_predicted):
            return False
        step, turn = separation(last_pose, self.state.pose)
        expected = self.last_pose_and_expected_twist.twist * self.seconds
        sigmas = tuning.sigmas * np.sqrt(np.abs(algebra.pose_covariance(self.state).diagonal()))
        max_distance = margin + max(step, math.hypot(*expected[:3])) + math.hypot(*sigmas[:3])
        max_distance += tuning.carry_speed * self.seconds
        max_angle = tuning.min_angle + max(turn, math.hypot(*expected[3:]))
        max_angle += math.hypot(*sigmas[3:])
        if not self.is_imu_predicted:
            max_angle += tuning.carry_turn_rate * self.seconds
        distance, angle = separation(self.state.pose, pose)
        return bool(distance > max_distance or angle > max_angle)
