"""What a sensor saw from where it stood, and so what space was free (kernels/visibility.h)."""

from typing import NamedTuple

import numpy as np

from ..compute.device import Buffer, Device
from ..geometry import Array, Pose, inverse

_SAMPLE = 400  # points, which give a share as well as all would
_RUN = 20  # as in kernels/visibility.h


class VisibilityCounts(NamedTuple):
    """How many points lie in space that was seen through, on what was seen, and behind it."""

    through: float = 0.0
    on: float = 0.0
    behind: float = 0.0


def stride_for(count: int) -> int:
    """Between the points of a sample."""
    return max(count // _SAMPLE - 1, 0) | 1


class VisibilityImages:
    """The latest `count` views. Pixels are a degree wide for a laser, and two degrees in 3D."""

    def __init__(self, device: Device, planar: bool, count: int = 1) -> None:
        self._device, self._count = device, count
        self._shape = (360, 1) if planar else (180, 90)
        self._pixels = self._shape[0] * self._shape[1]
        self._beams = device.empty((count * self._pixels, 2))
        self._from_world, self._latest, self._held = np.zeros((count, 4, 4)), -1, 0
        self._to_eyes: Buffer = None

    def add(self, points: Buffer, eye: Array, pose: Pose, spacing: float) -> None:
        """`points`, about `spacing` apart, were seen from `eye`. `pose` is that of their frame."""
        device, pixels, slot = self._device, self._pixels, (self._latest + 1) % self._count
        nearest, beams = device.empty(pixels, np.int32), self._beams[slot * pixels :][:pixels]
        device.fill(nearest, 0x7F)
        returns = device.empty((len(points), 4), np.int32)
        device.map(
            "locate_returns", len(points), points, eye.tolist(), spacing, *self._shape, returns
        )
        device.map("mark_returns", len(points), returns, self._shape[0], nearest)
        device.map("gather_beams", pixels // _RUN, nearest, *self._shape, beams)
        self._latest, self._held, self._eye = slot, max(self._held, slot + 1), eye.tolist()
        at = pose.copy()
        at[:3, 3] += pose[:3, :3] @ eye
        self._from_world[slot] = self._to_latest = inverse(at)
        # Measured from the latest eye, so that float32 serves however far the robot has come.
        self._to_eyes = device.upload(self._from_world[: self._held, :3] @ at)

    def compare(self, points: Buffer, pose: Pose, margin: float) -> VisibilityCounts:
        """Where `points`, whose frame has `pose`, lie among what was seen."""
        stride = stride_for(len(points))
        arguments = points, stride, *self.arguments(pose), margin
        counts = self._device.reduce("compare_with_sights", len(points) // stride, *arguments)
        return VisibilityCounts(*(stride * counts).tolist())

    def arguments(self, pose: Pose) -> tuple[object, ...]:
        """What a kernel takes to look up points whose frame has `pose`."""
        return self._to_latest @ pose, self._to_eyes, self._latest, self._beams, *self._shape

    def carried(self, points: Buffer, margin: float, close: float, telling: float) -> Buffer:
        """The indices of those of the latest view's `points` that travel with the sensor."""
        flags = self._device.empty(len(points), np.int32)
        self._device.map(
            "flag_carried",
            len(points),
            *(points, max(len(points) // (3 * _SAMPLE), 1), self._eye, self._to_eyes),
            *(self._latest, self._beams, *self._shape, margin, close, telling, flags),
        )
        return self._device.flagged(flags)

    def unseen(self, points: Buffer, margin: float) -> Buffer:
        """The indices of the points on nothing that was seen, by two views from one place."""
        flags = self._device.empty(len(points), np.int32)
        arguments = self._eye, self._beams, *self._shape, self._held - 1, margin, flags
        self._device.map("flag_unseen", len(points), points, *arguments)
        return self._device.flagged(flags)
