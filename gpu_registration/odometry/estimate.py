"""What odometry says about one scan."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ..geometry import Array, Pose, adjoint, in_own_axes, translation
from ..registration.optimiser import UNOBSERVED_VARIANCE, Equations


class Evidence(NamedTuple):
    """What the covariances are worked out from, when they are asked for."""

    equations: Equations | None
    noise: float
    step: float
    slack: Array
    """The covariance gathered so far wherever the pose was predicted and not observed."""
    offset: Array
    """The sensor's position in the base frame."""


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
    """Nothing explained the scan: the pose is a prediction, and the scan is not in the map."""
    recovered: bool
    """The prediction was wrong, and a wider search placed the scan."""
    degenerate: bool
    """Some motion, such as along a corridor, went unobserved and was predicted."""
    _evidence: Evidence = dataclasses.field(repr=False)

    @functools.cached_property
    def covariance(self) -> Array:
        """6x6, of `pose`, along the axes of odom: x, y, z, roll, pitch, yaw."""
        to_base = adjoint(translation(self.pose[:3, :3] @ self._evidence.offset))
        return _symmetric(to_base @ (self._match[0] + self._evidence.slack) @ to_base.T)

    @functools.cached_property
    def twist_covariance(self) -> Array:
        """6x6, of `twist`."""
        observed, unobserved = self._match
        covariance = in_own_axes(2 * observed / self._evidence.step**2 + unobserved, self.pose)
        to_base = adjoint(translation(self._evidence.offset))
        return _symmetric(to_base @ covariance @ to_base.T)

    @functools.cached_property
    def _match(self) -> tuple[Array, Array]:
        if self._evidence.equations is None:
            return 1e-6 * np.eye(6), np.eye(6)
        return self._evidence.equations.uncertainty(self._evidence.noise)


def _symmetric(covariance: Array) -> Array:
    """Also positive definite, and no larger than filters and RViz can take."""
    values, vectors = np.linalg.eigh(covariance)
    bounded = vectors * values.clip(1e-10, UNOBSERVED_VARIANCE) @ vectors.T
    return np.asarray((bounded + bounded.T) / 2)
