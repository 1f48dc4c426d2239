"""Cutting revisits down to what still shows, so that they take room by the area and not the time.

- Of their scans, a ray stays while it is among the newest to reach some cell. So what only an old
  visit saw is kept, and a cell keeps its rays of 18 scans at most.
- Of their clouds, a point stays if it is the one that its voxel shows. What their beams have said
  against other points is kept as a number for each of those.

The nodes' own scans and points are left as they are.
"""

import collections

import numpy as np

from ...compute.device import Device
from ...geometry import Array, inverse, transform
from ..graph.content import Content, PosedCloud
from ..graph.revisits import RevisitCloud, Revisits, RevisitScan
from ..graph.submap import SubmapCloud
from ..tuning import ABSENCE
from .merging import CloudMerger, Points
from .occupancy import Coverage, GridFull
from .prior_map import PriorMap
from .rays import RayScan


def condensed(
    device: Device, content: Content, resolution: float, prior_map: PriorMap | None
) -> Revisits:
    """All of the revisits, with those of this piece of map condensed."""
    origin = (0.0, 0.0) if prior_map is None else prior_map.grid.origin
    scans = None
    while scans is None:
        try:
            scans = _needed_scans(Coverage(device, resolution, origin), content)
        except GridFull:  # the grid that is shown cannot have cells this small either
            resolution *= 2
    revisits = _with_clouds_condensed(device, content, prior_map)
    return revisits._replace(scans=scans)


def _needed_scans(coverage: Coverage, content: Content) -> tuple[RevisitScan, ...]:
    newest_first = []
    for revisit in sorted(content.revisits.scans, key=lambda each: -each.scan.index):
        if not content.is_in_piece[revisit.node]:
            newest_first.append(revisit)
            continue
        scan = revisit.scan
        T_map_scan = content.poses[revisit.node] @ revisit.T_node_odom @ scan.pose
        rays = coverage.needed_rays(scan.rays, T_map_scan)
        if len(rays):
            newest_first.append(revisit._replace(scan=RayScan(rays, scan.pose, scan.index)))
    return tuple(reversed(newest_first))


def _with_clouds_condensed(
    device: Device, content: Content, prior_map: PriorMap | None
) -> Revisits:
    revisits = content.revisits
    if not any(each.absence is None and content.is_in_piece[each.node] for each in revisits.clouds):
        return revisits
    clouds = content.clouds()
    prior = None if prior_map is None else prior_map.cloud
    merger = CloudMerger(device, clouds, prior, None if prior is None else revisits.prior_absence)
    present, gone = merger.merged()
    starts = present.numbers.searchsorted(merger.first_numbers)

    prior_absence = revisits.prior_absence
    if prior is not None:
        prior_absence = np.full(len(prior), ABSENCE.gone, np.float32)
        prior_absence[present.numbers[: starts[0]]] = present.absence[: starts[0]]

    node_absence = dict(revisits.node_absence)
    voxel_absence = _VoxelAbsence(merger, present, gone)
    shown_by_node = collections.defaultdict(list)
    for index, cloud in enumerate(clouds):
        shown = present.taken(np.arange(starts[index], starts[index + 1]))
        if isinstance(cloud.source, int):
            node_absence[cloud.source] = voxel_absence.of(cloud)
        elif cloud.source is not None and len(shown.numbers):
            own = cloud.cloud.points[shown.numbers - merger.first_numbers[index]]
            part = cloud.source._replace(cloud=SubmapCloud(own, 0), absence=shown.absence)
            shown_by_node[part.node].append(part)

    of_other_pieces = [each for each in revisits.clouds if not content.is_in_piece[each.node]]
    return revisits._replace(
        clouds=(*of_other_pieces, *map(_as_one, shown_by_node.values())),
        node_absence=node_absence,
        prior_absence=prior_absence,
    )


class _VoxelAbsence:
    """A node keeps its points that downsampling hides, since it may yet move away from the others.

    So each takes the absence of the point that stood for its voxel.
    """

    def __init__(self, merger: CloudMerger, present: Points, gone: Points) -> None:
        self._merger = merger
        present_voxels = merger.voxels_of(present.positions)
        emptied = np.setdiff1d(merger.voxels_of(gone.positions), present_voxels)
        is_doubted = present.absence > 0
        # Voxels with no absence are left out. The last entry is beyond all others, to end a search.
        voxels = np.concatenate([emptied, present_voxels[is_doubted], [np.iinfo(np.int64).max]])
        absence = np.concatenate(
            [np.full(len(emptied), ABSENCE.gone), present.absence[is_doubted], [0]]
        )
        order = voxels.argsort(kind="stable")
        self._voxels = voxels[order]
        self._absence = absence[order].astype(np.float32)

    def of(self, cloud: PosedCloud) -> Array:
        voxels = self._merger.voxels_of(self._merger.positions_of(cloud))
        places = self._voxels.searchsorted(voxels)
        absence = self._absence[places] * (self._voxels[places] == voxels)
        if cloud.absence is not None:
            absence[cloud.absence >= ABSENCE.gone] = ABSENCE.gone
        return np.asarray(absence)


def _as_one(parts: list[RevisitCloud]) -> RevisitCloud:
    """Condensed clouds of one node, in the frame of the first."""
    first = parts[0]
    T_first_node = inverse(first.T_node_anchor)
    points = [transform(T_first_node @ each.T_node_anchor, each.cloud.points) for each in parts]
    return first._replace(
        cloud=SubmapCloud(np.concatenate(points).astype(np.float32), anchor_point_count=0),
        spacing=min(each.spacing for each in parts),
        absence=np.concatenate([each.absence for each in parts if each.absence is not None]),
    )
