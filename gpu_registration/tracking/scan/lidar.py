"""What the tracker has learnt of one lidar."""

from typing import NamedTuple

import numpy as np

from ...compute import algebra
from ...compute.algebra import State
from ...geometry import Array, Pose
from ..tuning import PointOrderTuning
from .baseline import ScoreBaseline
from .range_limit import RangeLimit


class TimedState(NamedTuple):
    time: float
    state: State


class Lidar(NamedTuple):
    name: str = ""
    baseline: ScoreBaseline = ScoreBaseline()
    noise: float = 0.0
    """The RMS residual of its last match; 0 before there is one."""
    range_limit: RangeLimit = RangeLimit()
    order_log_odds: float = 0.0
    """The scans' evidence that its points were taken at their times, and not in reverse order.

    Lasers that spin clockwise often list their beams the other way, and say nothing of it.
    """
    order: int = 1
    """1 for the times as given, and -1 for the reverse."""
    is_order_settled: bool = False
    last_mount: tuple[float, Pose] | None = None
    """The stamp and the mount of its last scan."""
    mount_correction: Array | None = None
    """The twist that moves its mount to where it agrees with the first lidar."""
    last_tracked: TimedState | None = None
    """The posterior of its last scan, if that was tracked with no doubt."""
    lost_scans: int = 0
    """In a row, while other lidars were tracked."""
    keyframe_count: int = 0
    keyframe_points: int = 0
    """How many map points its last keyframe had."""
    keyframe_pose: Pose | None = None
    """That of its last keyframe in the present local map."""
    keyframe_twist: Array = np.zeros(6)
    """The running mean of its keyframes' twists."""
    keyframe_twist_variance: Array = np.zeros(6)
    """Of its last keyframe's twist. The local map may be distorted by so much."""

    def for_new_map(self) -> "Lidar":
        """Without what held only for the last local map."""
        return Lidar(
            name=self.name,
            order_log_odds=self.order_log_odds,
            order=self.order,
            is_order_settled=self.is_order_settled,
            last_mount=self.last_mount,
            keyframe_points=self.keyframe_points,
        )

    def with_keyframe(
        self, state: State, *, points: int, furthest: float, voxel: float, tuning: PointOrderTuning
    ) -> "Lidar":
        pose = state.pose
        if self.keyframe_pose is None:
            moved = 0.0
            twist = state.twist
        else:
            moved = algebra.displacement(self.keyframe_pose, pose, 0.0)
            twist = algebra.running_means(self.keyframe_twist, state.twist, tuning.twist_rate)
        return self._replace(
            range_limit=self.range_limit.updated(furthest, moved, voxel),
            keyframe_count=self.keyframe_count + 1,
            keyframe_points=points,
            keyframe_pose=pose,
            keyframe_twist=twist,
            keyframe_twist_variance=algebra.twist_covariance(state).diagonal(),
        )

    def with_order_evidence(self, advantage: float, tuning: PointOrderTuning) -> "Lidar":
        """The present order fitted a scan better than the other by so many nats."""
        change = min(max(advantage, -tuning.max_change), tuning.max_change)
        evidence = self.order_log_odds + self.order * change
        log_odds = tuning.initial_log_odds + evidence
        return self._replace(
            order_log_odds=evidence,
            order=1 if log_odds > 0 else -1,
            is_order_settled=abs(log_odds) > tuning.settled_log_odds,
        )
