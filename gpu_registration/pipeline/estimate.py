"""What odometry says about one scan."""

import dataclasses
import functools

import numpy as np

from ..geometry import Array, Pose, in_own_axes
from ..registration.optimiser import HELD_VARIANCE, UNOBSERVED_VARIANCE
from ..tracking.state import POSE, TWIST


@dataclasses.dataclass
class Estimate:
    stamp: float
    pose: Pose
    """T_odom_base at `stamp`. It never jumps."""
    map_pose: Pose
    """T_map_base: `pose` with the corrections of loop closure so far."""
    twist: Array
    """Linear, then angular velocity, in the base frame."""
    overlap: float
    """The share of the scan that agrees with the map."""
    lost: bool
    """No one place explains the scan: the pose is a prediction, and the scan is not in the map."""
    recovered: bool
    """The prediction was wrong, and a wider search placed the scan."""
    degenerate: bool
    """The scan left some motion open, as along a corridor, or fits another pose about as well."""
    localised: bool
    """`map_pose` is verified in the map that was opened."""
    _covariance: Array = dataclasses.field(repr=False)
    _slack: Array = dataclasses.field(repr=False)

    @functools.cached_property
    def covariance(self) -> Array:
        """6x6, of `pose`, along the axes of odom: x, y, z, roll, pitch, yaw.

        It is the uncertainty against the surroundings, plus all that doubtful stretches have left.
        """
        return _bounded(in_own_axes(self._covariance[POSE, POSE], self.pose.T) + self._slack)

    @functools.cached_property
    def twist_covariance(self) -> Array:
        """6x6, of `twist`."""
        return _bounded(self._covariance[TWIST, TWIST])


def _bounded(covariance: Array) -> Array:
    """Positive definite, and no larger than filters and RViz can take."""
    held = HELD_VARIANCE * (covariance.diagonal() == 0)
    values, vectors = np.linalg.eigh(covariance + np.diag(held))
    bounded = vectors * values.clip(1e-10, 0.999 * UNOBSERVED_VARIANCE) @ vectors.T
    return np.asarray((bounded + bounded.T) / 2)
