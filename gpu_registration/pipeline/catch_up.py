"""`odom` must not jump (REP 105), though the tracker's pose does when it recovers from a loss.

Such a correction goes into `map → odom` at once. The pose in odom is held back by as much, and then
catches up at a pace that a controller can follow.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..compute import algebra
from ..geometry import Array, Pose, error_between, separation, translation
from ..tracking.state import Tracked, TrackerState
from ..tracking.status import TrackingStatus


@dataclass(frozen=True, kw_only=True)
class CatchUpTuning:
    """How `pose` takes up a correction that is too large to have been motion."""

    min_jump: float = 0.15
    """Metres beyond what a body can do. Smaller corrections are the noise of doubtful scans."""
    min_jump_angle: float = 0.1
    """Radians, likewise."""
    speed: float = 0.4
    """m/s at which it is taken up. A controller follows that as it does a slipping wheel."""
    speed_share: float = 0.25
    """Of the robot's own speed, on top of that."""
    turn_rate: float = 1.0
    """rad/s. While the heading lags, all that is driven adds to the lag of the position."""


class CatchUp:
    def __init__(self, tuning: CatchUpTuning) -> None:
        self.lag: Array | None = None
        """The translation and rotation vector from the tracker's pose to the published one."""
        self._tuning = tuning
        self._last: Tracked | None = None
        self._pose: Pose = np.eye(4)

    def pose(self, state: TrackerState, tracked: Tracked, interval: float) -> Pose:
        """The pose to publish for a scan that came `interval` seconds after the last."""
        last = self._last
        self._last = tracked
        if last is None or (self.lag is None and not _may_jump(last, tracked)):
            self._pose = tracked.state.pose
            return self._pose

        if _may_jump(last, tracked) and self._is_jump(last, tracked, state, interval):
            continued = self._pose @ algebra.exp_se3(interval * tracked.state.twist)
            self.lag = error_between(tracked.state.pose, continued)
        elif self.lag is not None:
            step = algebra.between(last.state.pose, tracked.state.pose)
            lag = error_between(tracked.state.pose, self._pose @ step)
            self.lag = self._shortened(lag, tracked.state.twist, abs(interval))
        self._pose = tracked.state.pose
        if self.lag is not None:
            rotation = algebra.exp_se3([0, 0, 0, *self.lag[3:].tolist()])
            self._pose = self._pose @ translation(self.lag[:3]) @ rotation
        return self._pose

    def _is_jump(
        self, last: Tracked, tracked: Tracked, state: TrackerState, interval: float
    ) -> bool:
        """Whether the step is further from what its twist gives than any body can stray."""
        expected = last.state.pose @ algebra.exp_se3(interval * tracked.state.twist)
        distance, angle = separation(expected, tracked.state.pose)
        stray = algebra.max_twist_change(state.models.motion, abs(interval)) * abs(interval) / 2
        return bool(
            distance > self._tuning.min_jump + stray[:3].max()
            or angle > self._tuning.min_jump_angle + stray[3:].max()
        )

    def _shortened(self, lag: Array, twist: Array, seconds: float) -> Array | None:
        tuning = self._tuning
        speed = tuning.speed + tuning.speed_share * math.hypot(*twist[:3].tolist())
        linear = _shortened_by(lag[:3], speed * seconds)
        angular = _shortened_by(lag[3:], tuning.turn_rate * seconds)
        shortened = np.concatenate([linear, angular])
        return shortened if shortened.any() else None


def _may_jump(last: Tracked, tracked: Tracked) -> bool:
    """Between two sure poses, any step is the robot's own: the stamps may hide a gap."""
    return last.status is not TrackingStatus.TRACKED or tracked.status.is_unsure


def _shortened_by(vector: Array, length: float) -> Array:
    return vector * (1 - length / max(math.hypot(*vector.tolist()), length, 1e-12))
