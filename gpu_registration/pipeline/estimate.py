"""What odometry says about one scan."""

import dataclasses
import functools

import numpy as np

from ..compute import algebra
from ..compute.algebra import State
from ..geometry import Array, Pose, in_own_axes
from ..registration.match import HELD_VARIANCE, UNOBSERVED_VARIANCE


@dataclasses.dataclass
class Estimate:
    stamp: float
    pose: Pose
    """T_odom_base at `stamp`. After a loss it does not jump, but catches up with the scans.

    A step between two sure scans is followed at once, however long: the stamps may hide a gap.
    """
    map_pose: Pose
    """T_map_base: `pose` with the corrections of recovery and loop closure so far."""
    twist: Array
    """Linear, then angular velocity, in the base frame."""
    overlap: float
    """The share of the scan that agrees with the map."""
    lost: bool
    """No one place explains the scan: the pose is a prediction, and the scan is not in the map.

    The last scan of a long loss is kept instead, and begins a separate piece of map.
    """
    recovered: bool
    """The prediction was wrong, and a wider search placed the scan."""
    degenerate: bool
    """The scan left some motion open, as along a corridor, or fits another pose about as well.

    It is also set while `pose` catches up after a loss.
    """
    localised: bool
    """`map_pose` is verified in the map that was opened."""
    _state: State = dataclasses.field(repr=False)
    _drift: Array = dataclasses.field(repr=False)
    _lag: Array | None = dataclasses.field(default=None, repr=False)
    """By how much `pose` has yet to catch up with that of `_state`."""

    @functools.cached_property
    def covariance(self) -> Array:
        """6x6, of `pose`, along the axes of odom: x, y, z, roll, pitch, yaw.

        It is the uncertainty against the surroundings, plus all that doubtful stretches have left.
        It does not grow with the distance, so it suits the pose's steps and not its absolute value.
        """
        against_map = algebra.pose_covariance(self._state)
        if self._lag is not None:
            against_map = against_map + np.outer(self._lag, self._lag)
        return _bounded(in_own_axes(against_map, self._state.pose.T) + self._drift)

    @functools.cached_property
    def twist_covariance(self) -> Array:
        """6x6, of `twist`."""
        return _bounded(algebra.twist_covariance(self._state))


def _bounded(covariance: Array) -> Array:
    """Positive definite, and no larger than filters and RViz can take."""
    held = HELD_VARIANCE * (covariance.diagonal() == 0)
    values, vectors = np.linalg.eigh(covariance + np.diag(held))
    bounded = vectors * values.clip(1e-10, 0.999 * UNOBSERVED_VARIANCE) @ vectors.T
    return np.asarray((bounded + bounded.T) / 2)
