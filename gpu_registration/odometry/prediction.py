"""Where the sensor should be next: from its velocity and the time gone by, or from the wheels."""

import collections
import statistics

import numpy as np

from ..geometry import Pose, exp, inverse, log

_LONGEST_COAST = 3.0  # seconds, or scans if those are further apart
_SMOOTHING = 0.1  # seconds: faster scanners average their velocity over about this long


class Clock:
    """Turns stamps into time steps that can be believed.

    Regular stamps are taken at their word, gaps included. Stamps that bunch up or step back were
    made on arrival, by a busy computer, and then the mean period is the better guess.
    """

    def __init__(self) -> None:
        self._last: float | None = None
        self._steps: collections.deque[float] = collections.deque(maxlen=31)

    def advance(self, stamp: float) -> float:
        last, self._last = self._last, stamp
        if last is None:
            return 0.1
        step = stamp - last
        if abs(step) < 30:
            self._steps.append(step)
        if not self._steps:
            return _LONGEST_COAST if step > 0 else 0.1
        ordered = sorted(self._steps)
        period = ordered[len(ordered) // 2]
        if ordered[len(ordered) // 8] > 0.4 * period > 0:
            return min(step, _LONGEST_COAST * max(period, 1)) if step > 0.4 * period else period
        mean = statistics.fmean(ordered)
        return mean if mean > 1e-4 else 0.1


class Motion:
    """The sensor's pose and twist, the twist in its own frame."""

    def __init__(self, pose: Pose) -> None:
        self.pose = pose
        self.twist = np.zeros(6)
        self.is_known = False
        self._wheel_pose: Pose | None = None

    def predictions(self, step: float, wheel_pose: Pose | None) -> list[Pose]:
        """Poses to try, the likeliest first."""
        poses = [self.pose @ exp((self.twist * step).tolist()), self.pose]
        if wheel_pose is not None and self._wheel_pose is not None:
            poses.insert(0, self.pose @ inverse(self._wheel_pose) @ wheel_pose)
        self._wheel_pose = wheel_pose
        return poses

    def twist_to(self, pose: Pose, step: float) -> Pose:
        """What the twist becomes if the sensor is found at `pose`."""
        measured = log(inverse(self.pose) @ pose) / step
        if not self.is_known or step >= _SMOOTHING:
            return measured
        return self.twist + (measured - self.twist) * (step / _SMOOTHING)
