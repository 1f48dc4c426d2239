"""What every method returns."""

import dataclasses

from ..geometry import Array, Pose


@dataclasses.dataclass(frozen=True)
class Result:
    transform: Pose
    """4x4, also in 2D. Takes source points into the target's frame."""
    converged: bool
    """True only for a match that passed verification."""
    rmse: float
    """RMS distance of the agreeing source points from the target's surface, in metres."""
    overlap: float
    """The share of source points that agree with the target."""
    covariance: Array
    """6x6, of x, y, z, roll, pitch, yaw of the source's origin, along the target's axes."""
    iterations: int
    reason: str = ""
    """Why `converged` is False."""
