"""Ray scans as the arrays of a record, whether they are of submaps or of revisits."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...geometry import Array
from ...mapping.grid.rays import RayScan
from .records import Record


def scan_arrays(scans: Sequence[RayScan]) -> dict[str, Array]:
    return {
        "views": np.array([len(scan.rays) for scan in scans], int),
        "view_poses": np.array([scan.pose for scan in scans]),
        "view_indices": np.array([scan.index for scan in scans], int),
        "rays": np.concatenate([np.zeros((0, 3), np.float32), *(scan.rays for scan in scans)]),
    }


def scans_of(record: Record) -> Iterator[RayScan]:
    counts = record["views"]
    rays_of_each_scan = np.split(record["rays"], np.cumsum(counts))
    # Version 2 has no indices. Scans with the same index are drawn in the order of the file.
    indices = record.get("view_indices", np.zeros(len(counts), int))
    return map(RayScan, rays_of_each_scan, record["view_poses"], indices.tolist())
