"""What is now wrong with a sensor that the others can do without, in words for the user."""

from typing import NamedTuple

from ..tracking.state import TrackerState

_LOST_SCANS = 3  # in a row, of one lidar among several
_MIN_SILENCE = 2.0  # seconds without a scan, after which a lidar has stopped
_SILENT_PERIODS = 3.0  # of its own, likewise, so that a slow scanner is not reported


class _Heard(NamedTuple):
    time: float
    period: float
    """Seconds between its last two scans; 0 after the first."""


class SensorTroubles:
    def __init__(self) -> None:
        self.current: dict[str, str] = {}
        """By subject. It is replaced whole, so any thread may read it."""
        self._time = 0.0
        self._heard: dict[str, _Heard] = {}

    def update(self, state: TrackerState, interval: float) -> None:
        """After a scan that came `interval` seconds after the last, of whichever lidar."""
        self._time += interval
        troubles = {}
        fault = state.models.imu.fault
        if fault is not None:
            troubles["imu"] = f"the IMU {fault.value}; the lidar goes on alone meanwhile"
        if state.other_lidars:
            self._note_scan(state)
            troubles |= self._lidar_troubles(state)
        self.current = troubles

    def _note_scan(self, state: TrackerState) -> None:
        """Only the lidars that the tracker still knows of are remembered."""
        first_heard = _Heard(self._time, period=0.0)
        last = self._heard.get(state.lidar.name, first_heard)
        self._heard = {name: self._heard.get(name, first_heard) for name in state.other_lidars}
        self._heard[state.lidar.name] = _Heard(self._time, period=self._time - last.time)

    def _lidar_troubles(self, state: TrackerState) -> dict[str, str]:
        troubles = {}
        for lidar in (state.lidar, *state.other_lidars.values()):
            time, period = self._heard[lidar.name]
            if self._time - time > max(_MIN_SILENCE, _SILENT_PERIODS * period):
                trouble = "has stopped"
            elif lidar.lost_scans >= _LOST_SCANS and not state.match_status.is_lost:
                trouble = "is covered, or its scans fit nowhere"
            else:
                continue
            subject = f"lidar {lidar.name}"
            troubles[subject] = f"the {subject} {trouble}; the others go on without it"
        return troubles
