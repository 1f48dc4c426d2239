"""From the last state to a prediction: by the motion so far, by wheels, and by an IMU."""

from typing import NamedTuple

from ..geometry import Array, Pose, exp, interpolate
from ..sensors.time_base import stamps_hold
from . import strapdown
from .alignment import Mark
from .imu import Imu
from .motion import Motion
from .state import State
from .sweep import Sweep
from .wheels import Wheels


class Span(NamedTuple):
    """From the middle of the last sweep to that of this one."""

    seconds: float
    """As far as stamps can be believed. Negative where another lidar's sweep has overtaken it."""
    start: float
    end: float
    """By the stamps."""
    unseen: float
    """Seconds before it in which no scan was placed."""


class Forecast(NamedTuple):
    state: State
    sweep: Sweep
    """Bent, where an IMU tells how the twist changed within it."""
    usual: State
    """With the twist that the motion so far alone leads to expect."""
    is_felt: bool = False
    """An IMU has had a say."""
    lead: Array | None = None
    """Of the twist at the end of the span over the mean twist, where an IMU tells;"""
    bend: Pose | None = None
    """and from where that twist puts the base at the stamp to where it was."""


class Predictor(NamedTuple):
    motion: Motion
    imu: Imu
    wheels: Wheels = Wheels()

    def forecast(
        self, state: State, sweep: Sweep, span: Span, wheels: tuple[Pose | None, float]
    ) -> tuple["Predictor", Forecast]:
        """`wheels` is their pose at the scan's stamp, and the seconds since the last stamp."""
        seconds, start, end, unseen = span
        motion, imu, noise = self.motion, self.imu, None
        usual = motion.aged(state, abs(seconds), unseen)
        if imu.log.is_heard and stamps_hold(end - start, seconds):
            imu, noise = imu.inspected(min(start, end - sweep.half), end + sweep.half, state)
        after = Predictor(motion, imu, self.wheels.read(*wheels, usual))
        if noise is None:
            return after, after.unaided(usual, sweep, seconds)
        if not len(state.inertial):
            spun = after.unaided(imu.measure_spin(usual, start, end, noise), sweep, seconds)
            return after, spun._replace(usual=usual, is_felt=True)
        assert imu.found is not None
        times = start, end, sweep.half
        felt, (path, mean) = strapdown.propagated(state, imu.log, imu.found, times, noise)
        twist, bend = felt.twist, None
        if sweep.half and sweep.order:
            at = min(max((1 - sweep.middle / sweep.half) / 2, 0), 1 - 1e-9) * (len(path) - 1)
            nearest = interpolate(path[int(at)], path[int(at) + 1], at % 1)
            bend = exp((twist * min(max(sweep.middle, -sweep.half), sweep.half)).tolist()) @ nearest
            sweep = sweep.bent(path[:: sweep.order], twist * sweep.order)
        felt = after.wheels.update(felt, mean)
        felt = motion.tethered(felt, abs(seconds)) if unseen else felt
        return after, Forecast(felt, sweep, usual, True, twist - mean, bend)

    def unaided(self, usual: State, sweep: Sweep, seconds: float) -> Forecast:
        """Without the IMU."""
        state = self.motion.carried(self.wheels.update(usual, usual.twist), seconds)
        return Forecast(state, sweep, usual)

    def learnt(self, forecast: Forecast, found: State, is_seen: bool) -> "Predictor":
        """From a state that a scan has shown. `is_seen`: it has shown all of the twist for sure."""
        mean = found if forecast.lead is None else found._replace(twist=found.twist - forecast.lead)
        is_seen = is_seen or self.wheels.twist is not None
        motion = self.motion.learnt(forecast.usual, found, is_seen)
        imu = (
            self.imu.agreed(forecast.usual, forecast.state, found) if forecast.is_felt else self.imu
        )
        return Predictor(motion, imu, self.wheels.learnt(mean))

    def lined_up(
        self, state: State, time: float, sweep: Sweep, is_sure: bool, planar: bool
    ) -> tuple["Predictor", State]:
        """An IMU's unknowns join the state once roughly known, and leave it with the IMU."""
        imu = self.imu
        if len(state.inertial):
            return self, state if imu.found else state.without_imu()
        if not is_sure:
            return self._replace(imu=imu._replace(marks=())), state
        imu, state = imu.marked(Mark(time, sweep.half, state.pose), state, sweep.eye, planar)
        return self._replace(imu=imu), state

    def restarted(self, wheel_pose: Pose | None) -> "Predictor":
        """For a new local map, in which an IMU's unknowns are found anew."""
        imu = Imu(self.imu.log, fault=self.imu.fault, used=self.imu.used)
        return Predictor(self.motion, imu, self.wheels._replace(pose=wheel_pose, twist=None))
