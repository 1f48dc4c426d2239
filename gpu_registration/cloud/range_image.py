"""A cloud as seen from a viewpoint, for pairing points by projection."""

import numpy as np

from ..compute.device import Buffer, Device
from ..geometry import Array, translation

_COLUMNS = 360
_EMPTY_BYTE = 0x7F  # A pixel of such bytes is further away than any point.


def range_image(device: Device, points: Buffer, viewpoint: Array) -> list[object]:
    """What a kernel takes to look up the nearest point in a direction (kernels/range_image.h)."""
    pixels = device.empty(_COLUMNS * _COLUMNS // 2, np.int64)
    device.fill(pixels, _EMPTY_BYTE)
    device.map("project_points", len(points), points, translation(-viewpoint), _COLUMNS, pixels)
    return [pixels, _COLUMNS, viewpoint.tolist()]
