"""An IMU as evidence: lined up with the lidar unasked, and fused only while the two agree."""

import math
from typing import NamedTuple

import numpy as np

from ..geometry import Array, inverse, log
from . import strapdown
from .alignment import FEWEST_MARKS, HEADED, Alignment, Mark, align
from .imu_log import GYRO, Fault, ImuLog
from .state import SPIN, State

_MOST_MARKS = 80
_MARK_PERIOD = 0.08  # seconds; over a shorter step the lidar's noise outweighs the motion
_REFIT = 20  # marks between two fits, at most
_LONGEST_SPAN = 5.0  # seconds that an IMU alone is worth more than the motion so far
# The variance that attitude and velocity gain in a second: at first, at least, and at most.
_NOISE = np.array([[1e-3, 0.05], [2e-4, 0.01], [0.05, 3.0]]).repeat(3, axis=1) ** 2
_RATE = 0.15  # of learning, a scan
_OFF = 0.03, 0.3  # radians, and share of the turn, by which a prediction is plainly wrong
_PATIENCE = 3.0  # such scans, less a quarter for each good one, before fusing stops


class Imu(NamedTuple):
    log: ImuLog
    marks: tuple[Mark, ...] = ()
    """The latest unbroken stretch of the lidar's path, while the IMU is not fully lined up."""
    due: int = 0
    """Marks until the next fit."""
    found: Alignment | None = None
    noise: Array = _NOISE[0]
    fault: Fault | None = None
    strikes: float = 0.0
    used: int = 0
    """Scans that it has predicted."""

    def inspected(self, start: float, end: float, state: State) -> tuple["Imu", Array | None]:
        """With any fault of a span; and the noise of that span, if it can be used."""
        found = self.found
        self.log.settle(end)
        if found is not None:
            offset = strapdown.offset_of(state) if len(state.inertial) else found.offset
            start, end = min(start, end) + offset, max(start, end) + offset
        if not (self.log.covers(start) and end - start < _LONGEST_SPAN):
            return self._replace(marks=()), None
        # Before its unit is known, a gyro has the benefit of the doubt.
        units = np.repeat([math.pi / 180, 1], 3) if found is None else found.units
        fault, measured = self.log.inspect(start, end, units)
        if fault is not None:
            return self._replace(fault=fault, marks=()), None
        return self, None if found is None or measured[0] == math.inf else self.noise + measured

    def measure_spin(self, state: State, start: float, end: float, noise: Array) -> State:
        """With half a mount: the mean spin about the one axis that it has turned about."""
        found, seconds = self.found, end - start
        assert found is not None
        if seconds < 0.01:
            return state
        ends = self.log.integrals(np.array([start, end]) + found.offset)[:, GYRO]
        spin = found.turn @ (ends[1] - ends[0]) * (found.units[0] / seconds) - found.bias
        along = np.outer(found.axis, found.axis)
        error = spin - state.twist[3:]
        variance = found.residual**2 + noise[0] / seconds + (0.05**2) * (error @ error)
        return state.given(SPIN, along @ error, variance * along + 1e4 * (np.eye(3) - along))

    def agreed(self, before: State, predicted: State, found: State) -> "Imu":
        """Learn from how far a scan was from where it was predicted."""
        error = np.concatenate([log(inverse(predicted.pose) @ found.pose)[3:], found.twist[:3]])
        error[3:] -= predicted.twist[:3]
        turned = math.hypot(*log(inverse(before.pose) @ found.pose)[3:].tolist())
        if math.hypot(*error[:3].tolist()) > _OFF[0] + _OFF[1] * turned:
            return self.struck()
        variances = predicted.covariance.diagonal()[3:9]
        ratios = (error * error + found.covariance.diagonal()[3:9] + 1e-18) / (variances + 1e-18)
        noise = (self.noise * (1 + _RATE * (np.minimum(ratios, 10) - 1))).clip(*_NOISE[1:])
        strikes = max(self.strikes - 0.25, 0)
        return self._replace(noise=noise, strikes=strikes, used=self.used + 1, fault=None)

    def struck(self) -> "Imu":
        if self.strikes + 1 < _PATIENCE:
            return self._replace(strikes=self.strikes + 1)
        return Imu(self.log, fault=Fault.DISAGREES, used=self.used)

    def marked(self, mark: Mark, state: State, eye: Array, planar: bool) -> tuple["Imu", State]:
        """Go on lining it up. Once that is done, the state takes in its unknowns."""
        marks = self.marks if self.marks and mark.time > self.marks[-1].time - 1 else ()
        if not self.log.covers(mark.time) or (marks and mark.time < marks[-1].time + _MARK_PERIOD):
            return self, state
        imu = self._replace(marks=(*marks[1 - _MOST_MARKS :], mark), due=self.due - 1)
        if len(imu.marks) < FEWEST_MARKS or imu.due > 0:
            return imu, state
        # The latest sweep's samples may be yet to come, if the IMU is late.
        found = align(self.log, imu.marks[:-1], planar)
        imu = imu._replace(due=min(len(imu.marks) ** 2 // 300, _REFIT))
        if not isinstance(found, Alignment):
            return imu if found is None else imu._replace(fault=found, found=None), state
        imu = imu._replace(found=found, fault=None)
        if found.heading_deviation > HEADED:
            return imu, state
        lever = self.log.mount[:3, 3] if found.is_given and self.log.mount is not None else eye
        return imu._replace(marks=()), strapdown.begun(state, found, lever)

    def up(self, state: State) -> Array | None:
        """In odom, once gravity is known."""
        found = self.found
        if found is None:
            return None
        gravity = strapdown.gravity_of(state) if len(state.inertial) else found.gravity
        up = -gravity / np.linalg.norm(gravity)
        # With half a mount, gravity is known only if it lies along the axis of the turns.
        is_known = len(state.inertial) or abs(up @ state.pose[:3, :3] @ found.axis) > 0.9995
        return up if is_known else None

    def findings(self, state: State) -> dict[str, object]:
        found, is_whole = self.found, bool(len(state.inertial))
        status = "lining up" if found is None else "fused" if is_whole else "gyro fused"
        figures: dict[str, object] = {
            "status": f"distrusted: it {self.fault.value}" if self.fault else status,
            "samples": self.log.count,
            "scans_predicted": self.used,
        }
        if found is not None:
            figures["gyro_unit"] = "rad/s" if found.units[0] == 1 else "deg/s"
            figures["accel_unit"] = (
                "m/s^2" if found.units[3] == 1 else "g" if found.units[3] > 1 else "mg"
            )
            figures["mount_from"] = "given" if found.is_given else "motion"
            figures["time_offset"] = round(found.offset + self.log.clock.offset, 4)
            figures |= strapdown.figures(state, found) if is_whole else {}
        return figures
