"""The lengths that odometry works with, derived from how far the sensor sees."""

import dataclasses

import numpy as np

from ..compute import algebra
from ..compute.device import Buffer, Device
from ..geometry import Array, Pose
from .cloud import Cloud

_ROOM = 3.0  # metres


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

    @property
    def spacing(self) -> float:
        """Of the points that go into the maps."""
        return self.voxel / 4

    @property
    def tolerance(self) -> float:
        """How far from a surface a point may lie and still agree with it."""
        return self.voxel * (0.35 if self.planar else 0.15)

    @property
    def keyframe_step(self) -> float:
        return self.voxel * (2 if self.planar else 1)

    @property
    def match_spacing(self) -> float:
        """Of clouds that are matched with each other, and not with the local map."""
        return self.voxel * (0.8 if self.planar else 1 / 3)

    @property
    def submap_step(self) -> float:
        return self.voxel * (6 if self.planar else 5)

    @property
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


def typical_range_of(points: Array) -> float:
    """A wall or a cart beside the sensor takes many beams, but does not make the world smaller."""
    ranges = np.sqrt(np.sort(np.einsum("ij,ij->i", points, points)))
    return float(max(ranges[3 * len(ranges) // 4], min(ranges[-1 - len(ranges) // 50] / 2, _ROOM)))
