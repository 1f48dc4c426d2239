"""What the tracker was unsure of, in words for the user, with what would help."""

import dataclasses
from typing import NamedTuple

from ..tracking.status import TrackingStatus

_CAUSES = {
    TrackingStatus.UNOBSERVED: (
        "nothing in view fixes the motion in some direction, as in a bare corridor"
    ),
    TrackingStatus.UNSURE: "the scans fit poorly, or fit another pose nearby about as well",
    TrackingStatus.DISPUTED: "the scans and the wheels or the IMU disagree about the motion",
    TrackingStatus.AMBIGUOUS: "the scans fit more than one place",
    TrackingStatus.UNEXPLAINED: "nothing explains the scans",
    TrackingStatus.BLIND: "scans have no usable returns",
}
_AMPLE_RATE = 15.0  # scans a second, above which more would not help
_MAX_STRETCHES = 100  # that are listed for each status


class Sensors(NamedTuple):
    """What a robot has, whether or not it is of use."""

    has_wheels: bool
    has_imu: bool
    scan_rate: float
    """Scans a second."""


def cause(status: TrackingStatus) -> str:
    return _CAUSES[status]


def remedy(status: TrackingStatus, sensors: Sensors) -> str:
    """It asks for nothing that the robot already has."""
    if status is TrackingStatus.BLIND:
        return "check that the lidar is not covered, and min_range and max_range"
    if status is TrackingStatus.DISPUTED:
        return "that happens in a lift, when wheels spin, or when the lidar sees little but a load"

    remedies = []
    if not sensors.has_wheels:
        remedies.append("wheel odometry")
    if not sensors.has_imu:
        remedies.append("an IMU")
    if status is TrackingStatus.UNOBSERVED:
        remedies.append("a longer range")
    elif sensors.scan_rate < _AMPLE_RATE:
        remedies.append("more scans a second")
    if status is TrackingStatus.UNEXPLAINED:
        remedies.append("fewer moving things in view")
    else:
        remedies.append("more things in view that differ from place to place")
    *others, last = remedies
    return f"{', '.join(others)} or {last} would help" if others else f"{last} would help"


@dataclasses.dataclass
class Tally:
    scans: int = 0
    stretches: list[list[float]] = dataclasses.field(default_factory=list)
    """The first and the last stamp of each."""


class Doubts(dict[TrackingStatus, Tally]):
    """The scans of a run that were degenerate or lost, by status."""

    def __init__(self) -> None:
        super().__init__()
        self.latest = TrackingStatus.TRACKED
        self._stretch: list[float] = []

    def note(self, stamp: float, status: TrackingStatus) -> None:
        if status is not TrackingStatus.TRACKED:
            tally = self.setdefault(status, Tally())
            tally.scans += 1
            if status is not self.latest:
                self._stretch = [stamp, stamp]
                if len(tally.stretches) < _MAX_STRETCHES:
                    tally.stretches.append(self._stretch)
            self._stretch[1] = stamp
        self.latest = status
