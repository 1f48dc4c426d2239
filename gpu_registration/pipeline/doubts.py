"""What the tracker was unsure of, in words for the user, with what would help."""

import dataclasses

from ..tracking.fix import Doubt

_CAUSES = {
    Doubt.UNOBSERVED: "nothing in view fixes the motion in some direction, as in a bare corridor",
    Doubt.UNSURE: "the scans fit poorly, or fit another pose nearby about as well",
    Doubt.LOOK_ALIKE: "the scans fit more than one place",
    Doubt.UNEXPLAINED: "nothing explains the scans",
    Doubt.BLIND: "scans have no usable returns",
}
_REMEDIES = {
    Doubt.UNOBSERVED: "a longer range or a wider view",
    Doubt.UNSURE: "more scans a second or a wider view",
    Doubt.LOOK_ALIKE: "shorter gaps between scans",
    Doubt.UNEXPLAINED: "more scans a second, or fewer moving things in view",
}
_MOST_STRETCHES = 100  # that are listed of each kind


def cause(doubt: Doubt) -> str:
    return _CAUSES[doubt]


def remedy(doubt: Doubt, has_wheels: bool) -> str:
    if doubt is Doubt.BLIND:
        return "check that the lidar is not covered, and min_range and max_range"
    return f"{'' if has_wheels else 'wheel odometry, '}{_REMEDIES[doubt]} would help"


@dataclasses.dataclass
class Tally:
    scans: int = 0
    stretches: list[list[float]] = dataclasses.field(default_factory=list)
    """The first and the last stamp of each."""


class Doubts(dict[Doubt, Tally]):
    """The doubtful scans of a run, by cause."""

    _open: list[float] | None = None
    latest = Doubt.NONE

    def note(self, stamp: float, doubt: Doubt) -> None:
        if doubt:
            tally = self.setdefault(doubt, Tally())
            tally.scans += 1
            if doubt is not self.latest or self._open is None:
                self._open = [stamp, stamp]
                tally.stretches += [self._open][: _MOST_STRETCHES - len(tally.stretches)]
            self._open[1] = stamp
        self.latest = doubt
