"""The lengths that odometry works with, derived from how far the sensor sees."""

import dataclasses
import functools

import numpy as np

from ..compute import algebra
from ..compute.device import Buffer, Device
from ..geometry import Array, Pose
from .cloud import Cloud
from .scan import as_xyz

_ROOM = 3.0  # metres; what is close beside the sensor does not make its world smaller than a room


@dataclasses.dataclass(frozen=True)
class Scales:
    planar: bool
    typical_range: float
    """The range within which three quarters of the returns lie."""
    voxel: float
    """Of the local map."""

    @classmethod
    def derive(cls, planar: bool, reach: float, voxel_size: float) -> "Scales":
        """The least voxels are set by range noise, which does not shrink with the room."""
        voxel = min(max(reach / 30, 0.15), 0.3) if planar else min(max(reach / 10, 0.2), 1.2)
        return cls(planar, reach, voxel_size * (2 if planar else 4) or voxel)

    @functools.cached_property
    def spacing(self) -> float:
        """Of the points that go into the maps."""
        return self.voxel / 4

    @functools.cached_property
    def tolerance(self) -> float:
        """How far from a surface a point may lie and still agree with it."""
        return self.voxel * (0.35 if self.planar else 0.15)

    @functools.cached_property
    def keyframe_step(self) -> float:
        return self.voxel * (2 if self.planar else 1)

    @functools.cached_property
    def match_spacing(self) -> float:
        """Of clouds that are matched with each other, and not with the local map."""
        return self.voxel * (0.8 if self.planar else 1 / 3)

    @functools.cached_property
    def submap_step(self) -> float:
        return self.voxel * (6 if self.planar else 5)

    @functools.cached_property
    def map_resolution(self) -> float:
        """The coarsest of a few round sizes that suits the voxel."""
        return max(size for size in (0.05, 0.1, 0.2) if size <= max(self.voxel / 4, 0.05))

    def displacement(self, a: Pose, b: Pose, range_share: float = 1.0) -> float:
        """How far apart two poses put a point, at so large a share of the typical range."""
        return algebra.displacement(a, b, self.typical_range * range_share)

    def cloud(self, device: Device, points: Buffer) -> Cloud:
        """For matching with other clouds."""
        spacing = self.match_spacing
        return Cloud(device, points, spacing, self.planar, np.zeros(3)).downsampled(spacing)


def typical_range_of(points: Array, max_points: int = 2048) -> float:
    """The range within which three quarters of the returns lie; 0 if there are none."""
    return algebra.typical_range(as_xyz(points), max_points, _ROOM)
