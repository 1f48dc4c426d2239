"""Ray scans as the arrays of a record, whether they are of submaps or of revisits."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...geometry import Array
from ...mapping.grid.rays import KIND, RayScan
from .checked_record import MAX_INTEGER, CheckedRecord


def scan_arrays(scans: Sequence[RayScan]) -> dict[str, Array]:
    return {
        "views": np.array([len(scan.rays) for scan in scans], int),
        "view_poses": np.array([scan.pose for scan in scans]),
        "view_indices": np.array([scan.index for scan in scans], int),
        "rays": np.concatenate([np.zeros((0, 3), np.float32), *(scan.rays for scan in scans)]),
    }


def scans_of(record: CheckedRecord, count: int) -> Iterator[RayScan]:
    ray_counts = record.integers("views", (count,))
    rays = record.points("rays", sum(ray_counts.tolist()))
    record.require(np.all(rays[:, KIND] >= 0), "rays", "be of no negative kind")
    # Version 2 has no indices. Scans with the same index are drawn in the order of the file.
    indices = [0] * count
    if "view_indices" in record:
        indices = record.integers("view_indices", (count,), low=-MAX_INTEGER).tolist()
    rays_of_each_scan = np.split(rays, np.cumsum(ray_counts))
    return map(RayScan, rays_of_each_scan, record.poses("view_poses", (count,)), indices)
