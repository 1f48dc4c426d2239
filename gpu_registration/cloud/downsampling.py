"""Voxel thinning. It keeps real points, the first of each voxel, so they stay on their surface."""

import numpy as np

from ..compute.device import Buffer, Device, Downsampling, table_size
from ..geometry import Array

_USUAL = Downsampling(1.0)


def first_in_each_voxel(device: Device, points: Buffer, voxel: float) -> Buffer:
    """Their indices, in order. Points that are zero, not finite or out of range are left out."""
    count = len(points)
    keys, flags = device.empty(count, np.int64), device.zeros(count, np.int32)
    device.map("voxel_keys", count, points, 1 / voxel, _USUAL.near, _USUAL.far, keys)
    owners = device.zeros(table_size(1.05 * count), np.int32)
    device.map("flag_first_of_key", count, keys, owners, flags)
    return device.flagged(flags)


def cell_keys(points: Array, cell_size: float) -> Array:
    """For each point on the host, a number that names the square in which it lies from above."""
    columns, rows = np.floor(points[:, :2] / cell_size).astype(np.int64).T
    return np.asarray((columns << 32) + rows)


def within(device: Device, points: Buffer, origin: Array, near: float, far: float) -> Buffer:
    """The indices of the points whose range from `origin` lies between two limits."""
    flags = device.empty(len(points), np.int32)
    device.map("flag_by_range", len(points), points, origin.tolist(), near, far, flags)
    return device.flagged(flags)


def take(device: Device, points: Buffer, indices: Buffer) -> Buffer:
    taken = device.empty((len(indices), 3))
    device.map("take_points", len(indices), points, indices, taken)
    return taken


def downsample(device: Device, points: Buffer, voxel: float, far: float = _USUAL.far) -> Buffer:
    kept, _, (count, _) = device.downsampled(points, device.empty(0), Downsampling(voxel, far=far))
    return kept[:count]
