"""A ride in a closed lift, which the IMU feels and the scans cannot show.

The integral of the specific force, less the vertical velocity by the scans,

    S(t) = integral of |f| dt - v_up(t),

grows at the steady rate of gravity for as long as the two agree. What it has gained beyond that is
the vertical velocity of the surroundings themselves. The rate is measured just before, so neither
the accelerometer's bias nor its scale enters. The filter is not asked, since it would explain the
ride as a bias.
"""

import math
from typing import NamedTuple

import numpy as np

from ...geometry import Array
from ..tuning import LiftTuning
from .buffer import ACCEL, GYRO


class _Mark(NamedTuple):
    seconds: float
    force_integral: float
    v_up: float
    """By the scans."""
    position: Array


class _Ride(NamedTuple):
    start: _Mark
    gravity: float
    """The rate at which S grew before the start."""
    direction: float = 1.0
    """1 for up, and -1 for down."""

    def felt_velocity(self, now: _Mark) -> float:
        """The upward velocity that the IMU has gained since the start."""
        gained = now.force_integral - self.start.force_integral
        return gained - self.gravity * (now.seconds - self.start.seconds)


class Lift(NamedTuple):
    """The default is that of an IMU which has not been followed so far."""

    seconds: float = 0.0
    force_integral: float = 0.0
    marks: tuple[_Mark, ...] = ()
    """The latest, since the IMU was last tilted quickly."""
    ride: _Ride | None = None

    def after_step(
        self, values: Array, dt: float, *, v_up: float, position: Array, tuning: LiftTuning
    ) -> "Lift":
        """`values` are the IMU's means over a step of `dt` seconds, in SI units."""
        omega = values[GYRO]
        f = values[ACCEL]
        force = math.sqrt(f @ f)
        lift = self._replace(
            seconds=self.seconds + dt, force_integral=self.force_integral + force * dt
        )
        now = _Mark(lift.seconds, lift.force_integral, v_up, position)
        if self.ride is not None:
            return lift._replace(ride=None) if _has_ended(self.ride, now, tuning) else lift

        # An IMU that is swung about feels its own lever arm, and its bias turns with it.
        turn_rate_squared = (omega @ f) ** 2 / max(force**2, 1e-12)
        if omega @ omega - turn_rate_squared > tuning.max_tilt_rate**2:
            return Lift()
        if self.marks and now.seconds - self.marks[-1].seconds < tuning.mark_period:
            return lift
        oldest = now.seconds - tuning.start_time - tuning.max_reference_time
        marks = (*(mark for mark in self.marks if mark.seconds > oldest), now)
        ride = _ride_shown_by(marks, tuning)
        if ride is not None:  # what came after its start must not be taken for gravity
            marks = tuple(mark for mark in marks if mark.seconds <= ride.start.seconds)
        return lift._replace(marks=marks, ride=ride)

    def after_gap(self, dt: float, *, position: Array, tuning: LiftTuning) -> "Lift":
        """After a step without the IMU. A ride is taken to have gone on at its speed."""
        if self.ride is None:
            return Lift()
        gravity_alone = np.zeros(6)
        gravity_alone[ACCEL] = (0, 0, self.ride.gravity)
        return self.after_step(gravity_alone, dt, v_up=0.0, position=position, tuning=tuning)


def _ride_shown_by(marks: tuple[_Mark, ...], tuning: LiftTuning) -> _Ride | None:
    now = marks[-1]
    before = [mark for mark in marks if mark.seconds <= now.seconds - tuning.start_time]
    if len(before) < 3 or before[-1].seconds - before[0].seconds < tuning.min_reference_time:
        return None
    first, start = before[0], before[-1]
    if math.dist(start.position, now.position) > tuning.cabin_size / 2:
        return None
    gained = (start.force_integral - start.v_up) - (first.force_integral - first.v_up)
    ride = _Ride(start, gravity=gained / (start.seconds - first.seconds))
    velocity = ride.felt_velocity(now) - (now.v_up - start.v_up)
    if abs(velocity) < tuning.min_speed:
        return None
    if abs(velocity) < tuning.sigmas * _noise_sigma(before, now.seconds - start.seconds):
        return None
    return ride._replace(direction=math.copysign(1, velocity))


def _noise_sigma(before: list[_Mark], seconds: float) -> float:
    """The velocity that a shaken IMU gains by chance in `seconds`, by how it has wandered before.

    It is a random walk of density q, and gravity's rate comes from the same walk over T seconds:
        sigma^2 = q t (1 + t / T).
    The mean force over a step of dt has the variance q / dt. Differences of such means leave out a
    real acceleration, which changes slowly.
    """
    dt = np.diff([mark.seconds for mark in before])
    forces = np.diff([mark.force_integral for mark in before]) / dt
    q = np.mean(np.diff(forces) ** 2 / (1 / dt[1:] + 1 / dt[:-1]))
    T = dt.sum()
    return math.sqrt(q * seconds * (1 + seconds / T))


def _has_ended(ride: _Ride, now: _Mark, tuning: LiftTuning) -> bool:
    """The scans are not asked, since in a bare cabin they may follow the IMU for a while.

    The felt velocity drifts during a long ride, so leaving the cabin also ends one.
    """
    return (
        ride.direction * ride.felt_velocity(now) < tuning.min_speed / 2
        or math.dist(ride.start.position, now.position) > tuning.cabin_size
        or now.seconds - ride.start.seconds > tuning.max_ride_time
    )
