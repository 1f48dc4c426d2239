"""What the tracker was unsure of, in words for the user, with what would help."""

import dataclasses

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
_REMEDIES = {
    TrackingStatus.UNOBSERVED: "a longer range or a wider view",
    TrackingStatus.UNSURE: "more scans a second or a wider view",
    TrackingStatus.AMBIGUOUS: "shorter gaps between scans",
    TrackingStatus.UNEXPLAINED: "more scans a second, or fewer moving things in view",
}
_MAX_STRETCHES = 100  # that are listed for each status


def cause(status: TrackingStatus) -> str:
    return _CAUSES[status]


def remedy(status: TrackingStatus, has_wheels: bool) -> str:
    if status is TrackingStatus.BLIND:
        return "check that the lidar is not covered, and min_range and max_range"
    if status is TrackingStatus.DISPUTED:
        return "that happens in a lift, when wheels spin, or when the lidar sees little but a load"
    wheels = "" if has_wheels else "wheel odometry, "
    return f"{wheels}{_REMEDIES[status]} would help"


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
