"""The state: a value that each step takes, and gives a new one of."""

from typing import NamedTuple

import numpy as np

from ..geometry import PLANAR_AXES, Array, Pose, exp

POSE, TWIST, SPIN = slice(0, 6), slice(6, 12), slice(9, 12)
_IDENTITY = np.eye(12)


class State(NamedTuple):
    pose: Pose
    """T_odom_base."""
    twist: Array
    """Linear, then angular velocity, along the base's axes."""
    covariance: Array
    """Of pose and twist along the base's axes. The pose's is relative to the local map.

    An axis that cannot move, as the height of a laser, has a variance of exactly zero.
    """
    inertial: Array = np.zeros(0)
    """With an IMU: its two biases, gravity in odom, a correction of its mount, its place, and how
    late it is. `covariance` then goes on with those."""

    def after(self, seconds: float) -> "State":
        """Where the twist leads in so long, or came from."""
        move = exp((self.twist * seconds).tolist())
        (a, b, c, x), (d, e, f, y), (g, h, i, z), _ = move.tolist()
        # How an error of attitude shifts the pose: -R^T [t]x.
        j, k, m = g * y - d * z, a * z - g * x, d * x - a * y
        n, o, p = h * y - e * z, b * z - h * x, e * x - b * y
        q, r, s = i * y - f * z, c * z - i * x, f * x - c * y
        t, u, carry = seconds, seconds / 2, _IDENTITY.copy()
        # fmt: off
        carry.ravel()[:72] = (
            a, d, g, j, k, m, t, 0, 0, u * j, u * k, u * m,
            b, e, h, n, o, p, 0, t, 0, u * n, u * o, u * p,
            c, f, i, q, r, s, 0, 0, t, u * q, u * r, u * s,
            0, 0, 0, a, d, g, 0, 0, 0, t, 0, 0,
            0, 0, 0, b, e, h, 0, 0, 0, 0, t, 0,
            0, 0, 0, c, f, i, 0, 0, 0, 0, 0, t,
        )
        # fmt: on
        if not len(self.inertial):
            return State(self.pose @ move, self.twist, carry @ self.covariance @ carry.T)
        covariance = self.covariance.copy()
        covariance[:12] = carry @ covariance[:12]
        covariance[:, :12] = covariance[:, :12] @ carry.T
        return State(self.pose @ move, self.twist, covariance, self.inertial)

    def given(self, part: slice, error: Array, noise: Array) -> "State":
        """The Kalman update: a `part` was measured to be `error` away, with covariance `noise`."""
        shared = self.covariance[part]
        gain = np.linalg.solve(shared[:, part] + noise, shared).T
        change = gain @ error
        pose = self.pose @ exp(change[POSE].tolist())
        covariance, inertial = self.covariance - gain @ shared, self.inertial + change[12:]
        return State(pose, self.twist + change[TWIST], covariance, inertial)

    def without_imu(self) -> "State":
        return State(self.pose, self.twist, self.covariance[:12, :12].copy())

    def anchored(self, slack: float = 0.0) -> "State":
        """Once the local map has been drawn from here, the pose is within `slack` metres of it."""
        scale = np.ones(len(self.covariance))
        scale[POSE] = min(slack / (self.covariance[:3, :3].trace() + 1e-18) ** 0.5, 1)
        return self._replace(covariance=self.covariance * scale * scale[:, None])


def free_axes(planar: bool) -> Array:
    """1 for each of the six axes along which the sensor can move."""
    free = np.zeros(6)
    free[PLANAR_AXES if planar else slice(None)] = 1
    return free
