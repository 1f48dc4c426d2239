"""What the tracker has learnt of one lidar."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..cloud.scan import Scan
from ..geometry import Array, Pose, inverse, log
from .fix import Fix
from .state import State

_RATE = 0.15  # of learning, a scan
_LEAST_DROP = 3.0  # nats, or
_DROP_SPREADS = 3.0  # mean deviations, below the usual that make a fix doubtful
_TRUSTED_ORDER = 3.0  # nats for the times that a driver gives
_SETTLED_ORDER = 12.0  # nats, after which the other order is no longer tried
_MOST_A_SCAN = 5.0  # nats
_FASTEST_JOINT = 7.0  # m/s or rad/s; a mount that jumps faster is another lidar's


class Usual(NamedTuple):
    """How good its fixes are here. Among trees the best are worse than a wrong one indoors."""

    score: float = math.inf
    log_odds: float = math.inf
    spread: float = 0.0

    @property
    def least_score(self) -> float:
        return self.score - max(_LEAST_DROP, _DROP_SPREADS * self.spread)

    @property
    def least_odds(self) -> float:
        return self.log_odds - max(_LEAST_DROP, _DROP_SPREADS * self.spread)

    def is_jolted_by(self, fix: Fix) -> bool:
        return fix.log_odds < self.least_odds - _LEAST_DROP < math.inf

    def learnt(self, fix: Fix) -> "Usual":
        odds = fix.log_odds
        if self.score == math.inf:
            return Usual(odds, odds)
        return Usual(
            self.score + _RATE * (fix.score - self.score),
            self.log_odds + _RATE * (odds - self.log_odds),
            self.spread + _RATE / 2 * (abs(odds - self.log_odds) - self.spread),
        )


class Lidar(NamedTuple):
    usual: Usual = Usual()
    noise: float = 0.0
    """The RMS residual of its last fix."""
    points: int = 0
    """How many its last keyframe had, once thinned."""
    keyframes: int = 0
    in_order: float = _TRUSTED_ORDER
    """Log odds that its points were taken at their times, and not in the reverse order.

    Lasers that spin clockwise often list their beams the other way, and say nothing of it.
    """
    drawn: Pose | None = None
    """The pose of its last keyframe."""
    drawn_twist: Array = np.zeros(6)
    """The mean twist of its latest keyframes."""
    is_fresh: bool = False
    """Its last scan was a keyframe."""
    horizon: float = math.inf
    """The range of beams that hit nothing, if it reports those. Looked for once a keyframe."""
    mounted: tuple[float, Pose] | None = None
    """The stamp and the mount of its last scan."""

    @property
    def order(self) -> int:
        return 1 if self.in_order > 0 else -1

    @property
    def is_order_settled(self) -> bool:
        return abs(self.in_order) > _SETTLED_ORDER

    def forgetting(self) -> "Lidar":
        """Without what held only for the last local map."""
        return Lidar(points=self.points, in_order=self.in_order, mounted=self.mounted)

    def with_keyframe(self, state: State, points: int) -> "Lidar":
        rate = 1.0 if self.drawn is None else _RATE
        twist = self.drawn_twist + rate * (state.twist - self.drawn_twist)
        return self._replace(
            drawn=state.pose,
            drawn_twist=twist,
            is_fresh=True,
            points=points,
            keyframes=self.keyframes + 1,
        )

    def with_order_tried(self, advantage: float) -> "Lidar":
        """The present order fitted a scan better than the other by so many nats."""
        change = self.order * min(max(advantage, -_MOST_A_SCAN), _MOST_A_SCAN)
        return self._replace(in_order=self.in_order + change)

    def with_joint(self, scan: Scan) -> Scan:
        """Where only the mounts are given, a joint is taken to move on as it has since the last."""
        if scan.mount is None or scan.mount_twist is not None or self.mounted is None:
            return scan
        seconds, mount = scan.stamp - self.mounted[0], self.mounted[1]
        if not seconds > 0 or (mount == scan.mount).all():
            return scan
        twist = log(inverse(mount) @ scan.mount) / seconds
        is_joint = np.abs(twist).max() < _FASTEST_JOINT
        return dataclasses.replace(scan, mount_twist=twist) if is_joint else scan
