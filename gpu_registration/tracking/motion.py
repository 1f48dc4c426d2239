"""How the twist changes from scan to scan. That is learnt, so one model serves a car and a hand.

Six-vectors here are lists of floats, which at this size are several times faster than NumPy.
"""

import math
from typing import NamedTuple

import numpy as np

from ..geometry import Array, Pose
from .state import TWIST, State, free_axes

_FIRST_AGILITY = [0.2] * 3 + [1.0] * 3  # (m/s)^2 and (rad/s)^2 a second: a brisk walker's
_FIRST_SPIN = 0.7  # rad/s, the deviation of an unknown one
_WALK = 1.0  # m/s; what goes faster mostly goes forward, which by REP 103 is along x
_FIRST_MEMORY = 0.8  # of a twist that was never seen for sure, that a scan's ageing leaves at least
_LEAST_SPIN = 0.3  # rad/s that anything may come to turn at
_LEAST_SPIN_AGILITY = 0.003
_HARDEST = np.repeat([10.0, 30.0], 3)  # m/s^2 and rad/s^2: a car's brakes, and a flick of the wrist
_BRIEFEST_JOLT = 0.05  # seconds; stamps are no better than this
_STEADY = 2.0  # seconds for which an unseen velocity is taken to hold
_LASTING = 10.0  # seconds for which a velocity may be far from the usual
_WITHIN_STEP = 0.5  # of a step's change of twist, that lies between its mean and its end
_MOST_SURPRISE = 10.0  # times the expected variance that one scan can teach
_RATE, _SLOW_RATE = 0.1, 0.01  # of learning, a scan: where the twist was seen for sure, and not
_CALM = 1.2  # the surprise at which agility stays; above 1, so that it fades while nothing is seen
_MAIN = 0.05  # of the squared speed, along an axis that counts as a direction of travel


class Motion(NamedTuple):
    agility: list[float]
    """The variance that each part of the twist gains in a second; 0 for one that cannot change."""
    vigour: list[float]
    """The mean square of the twist. However long the gap, the twist stays about that large."""
    velocity: list[float]
    """Along the usual direction of travel, as last seen for sure."""
    top_speed: float | None = None
    """The fastest that was seen for sure; None while none was."""

    @classmethod
    def unknown(cls, planar: bool) -> "Motion":
        return cls((free_axes(planar) * _FIRST_AGILITY).tolist(), [0.0] * 6, [0.0] * 3)

    def at_start(self, pose: Pose, reach: float) -> State:
        """With an unknown twist. What sees further tends to go faster."""
        speed = min(max(reach / 4, reach * reach / 40), 10.0)  # 1 m/s in a room, 10 m/s on a road
        across = min(speed, _WALK)
        deviations = np.array([speed, across, across, *[_FIRST_SPIN] * 3]) * np.sign(self.agility)
        return State(pose, np.zeros(6), np.diag(np.concatenate([np.zeros(6), deviations**2])))

    def aged(self, state: State, seconds: float, unseen: float = 0.0) -> State:
        """The same pose, with the mean twist of the next `seconds`; `unseen` ones have gone before.

        A spin or a sideways drift fades as fast as it has been seen to. The usual direction of
        travel holds, as it does along a corridor, but a blind sensor must not sail on for ever.
        """
        twist, vigour = state.twist.tolist(), self.vigour
        least_speed = _least_speed(vigour, seconds + unseen)
        steady = max(unseen, _STEADY) / max(unseen + seconds, _STEADY)
        fading, gained = [1.0] * len(state.covariance), [0.0] * len(state.covariance)
        for k, agility in enumerate(self.agility):
            if agility:
                room = 2 * (vigour[k] + (least_speed if k < 3 else _LEAST_SPIN) ** 2)
                kept = room / (room + agility * seconds)
                fading[6 + k] = max(kept, _FIRST_MEMORY) if self.top_speed is None else kept
                gained[6 + k] = agility * seconds * kept
                usual = self.velocity[k] if k < 3 else 0.0
                twist[k] = usual + kept * (twist[k] - usual)
                gained[6 + k] += ((1 - steady) * twist[k]) ** 2
                twist[k] *= steady
        if self.top_speed is not None:  # faint evidence, scan after scan, must not add up to a race
            most = 1.2 * self.top_speed + 0.1
            twist[:3] = [part * most / max(math.hypot(*twist[:3]), most) for part in twist[:3]]
        scale = np.array(fading)
        covariance = state.covariance * scale * scale[:, None]
        covariance.ravel()[:: len(scale) + 1] += gained
        return State(state.pose, np.array(twist), covariance, state.inertial)

    def carried(self, state: State, seconds: float) -> State:
        """On by `seconds` at the mean twist, from which the twist at that instant differs."""
        moved = state.after(seconds)
        diagonal = moved.covariance.ravel()[:: len(moved.covariance) + 1]
        variances, (u, v, w) = diagonal.tolist(), state.twist[:3].tolist()
        # A path whose heading is unsure may end anywhere around, and not only to either side.
        around = seconds**2 * (u * u + v * v + w * w + variances[6]) * min(variances[5] / 4, 1) ** 2
        for k, agility in enumerate(self.agility):
            variances[6 + k] += _WITHIN_STEP * min(agility * abs(seconds), variances[6 + k])
            variances[k] += around if agility and k < 3 else 0.0
        diagonal[:] = variances
        return moved

    def tethered(self, state: State, seconds: float) -> State:
        """An IMU's velocity that no scan checks drifts without end, and a robot's does not."""
        variance = (sum(self.vigour[:3]) + _WALK**2) * _LASTING / max(seconds, 1e-3)
        return state.given(slice(6, 9), self.velocity - state.twist[:3], variance * np.eye(3))

    def learnt(self, expected: State, found: State, is_sure: bool) -> "Motion":
        """From how far the twist was from what `aged` gave. An unobserved part teaches nothing."""
        variances = expected.covariance.diagonal()[TWIST] * (1 + _WITHIN_STEP)
        ratios = surprise(found, expected.twist, variances)
        twist, rate = found.twist.tolist(), _RATE / 2 if is_sure else _SLOW_RATE
        vigour = [
            max(old + rate * (part * part - old), is_sure * part * part)
            for old, part in zip(self.vigour, twist, strict=True)
        ]
        speed2 = vigour[0] + vigour[1] + vigour[2] + 1e-12
        least = [_least_agility(speed2)] * 3 + [_LEAST_SPIN_AGILITY] * 3
        agility = [
            old and max(old * (1 + _RATE * (ratios[k] - _CALM)), least[k])
            for k, old in enumerate(self.agility)
        ]
        rate = 1.0 if is_sure else 3 * rate
        velocity = [
            old + rate * (twist[k] * (vigour[k] > _MAIN * speed2) - old)
            for k, old in enumerate(self.velocity)
        ]
        top = max(self.top_speed or 0.0, math.hypot(*twist[:3])) if is_sure else self.top_speed
        return Motion(agility, vigour, velocity, top)


def _least_speed(vigour: list[float], seconds: float) -> float:
    """What even a robot at rest may come to go at, along any axis, in so long."""
    return 0.02 + 0.1 * math.sqrt(vigour[0] + vigour[1] + vigour[2]) + 0.15 * min(seconds, 3.0)


def _least_agility(speed2: float) -> float:
    """However smooth the ride has been: 0.15 m/s in a second for a Neato, 1.2 m/s for a car."""
    return 0.01 + 0.06 * math.sqrt(speed2) + 0.008 * speed2


def most_change(seconds: float) -> Array:
    """Of the twist, that any body can make in so long."""
    return _HARDEST * max(seconds, _BRIEFEST_JOLT)


def surprise(found: State, expected: Array, variance: Array) -> list[float]:
    """For each part of the twist, its squared error over the `variance` that was expected."""
    error = found.twist - expected
    ratios = (error * error + found.covariance.diagonal()[TWIST]) / (variance + 1e-12)
    return [min(ratio, _MOST_SURPRISE) for ratio in ratios.tolist()]
