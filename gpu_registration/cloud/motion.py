"""Moving points: all alike, or each by the time it was taken."""

from ..compute.device import Buffer, Device
from ..geometry import Array, Pose


def move(device: Device, points: Buffer, pose: Pose) -> Buffer:
    moved = device.empty((len(points), 3))
    device.map("move_points", len(points), points, pose, moved)
    return moved


def deskew(device: Device, points: Buffer, times: Buffer, instant: float, twist: Array) -> Buffer:
    """The points as seen at `instant` by a sensor that moved with a constant `twist`."""
    straightened = device.empty((len(points), 3))
    velocity, spin = twist[:3].tolist(), twist[3:].tolist()
    device.map("deskew_points", len(points), points, times, instant, velocity, spin, straightened)
    return straightened
