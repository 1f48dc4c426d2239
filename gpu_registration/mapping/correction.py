"""`map -> odom` as the back end gives it to other threads, and how far it can be relied on."""

from typing import NamedTuple

import numpy as np

from ..geometry import Array, Pose
from .keyframe import ScanPose

_NOT_VERIFIED = -1


class Correction(NamedTuple):
    """What other threads read: it is replaced whole."""

    T_map_odom: Pose = np.eye(4)
    verified_scan: int = _NOT_VERIFIED
    """The index of the scan at which an opened map bore this out; negative if none does."""
    covariance: Array | None = None
    """Of the pose in an opened map, along its own axes, once one has been found."""
    has_estimate: bool = False
    """The map is new; or the localiser has a pose to follow, verified or not, as from a hint."""
    max_travel: float = 0.0
    """The verification expires at this travel, in case the mapper lags or keeps failing."""

    @property
    def was_ever_localised(self) -> bool:
        return self.covariance is not None

    @property
    def is_verified(self) -> bool:
        return self.verified_scan != _NOT_VERIFIED

    @property
    def has_map_pose(self) -> bool:
        """Whether `T_map_odom` says anything of where the robot is in the map."""
        return self.was_ever_localised or self.has_estimate

    def unverified(self) -> "Correction":
        return self._replace(verified_scan=_NOT_VERIFIED)

    def covers(self, scan: ScanPose) -> bool:
        """Whether it was verified after the last break before that scan, and not far back."""
        return self.verified_scan >= scan.last_break and scan.travel <= self.max_travel
