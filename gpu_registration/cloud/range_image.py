"""A cloud as seen from a viewpoint, which tells what space was seen to be free."""

from typing import NamedTuple

import numpy as np

from ..compute.device import Buffer, Device
from ..geometry import Array, Pose, translation


class Sighting(NamedTuple):
    """How many points lie in space that was seen through, on what was seen, and behind it."""

    through: float
    on: float
    behind: float


class RangeImage:
    def __init__(
        self, device: Device, points: Buffer, viewpoint: Array, planar: bool, columns: int = 360
    ) -> None:
        self._device, self._planar = device, planar
        self.columns = columns
        self.T_view_cloud = translation(-viewpoint)
        self.pixels = device.empty(columns * (1 if planar else columns // 2), np.int64)
        device.fill(self.pixels, 0x7F)
        device.map("project_points", len(points), points, self.T_view_cloud, columns, self.pixels)
        self.arguments = [self.pixels, columns, viewpoint.tolist()]
        """What a kernel takes to look points up."""

    def compare(self, points: Buffer, T_cloud_points: Pose, margin: float) -> Sighting:
        pose, up = self.T_view_cloud @ T_cloud_points, 0 if self._planar else 2
        counts = self._device.reduce(
            "compare_with_image", len(points), points, pose, self.pixels, self.columns, up, margin
        )
        return Sighting(*counts.tolist())
