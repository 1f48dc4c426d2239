"""All that one piece of map shows, in the map frame and in the order in which it was seen."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ...geometry import Array, Pose, inverse
from ..grid.rays import RayScan
from .revisits import RevisitCloud, Revisits
from .submap import Submap, SubmapCloud

PosedSubmap: TypeAlias = tuple[Submap, Pose]
"""A submap with its T_map_anchor."""


class PosedCloud(NamedTuple):
    T_map_anchor: Pose
    travel: float
    cloud: SubmapCloud
    spacing: float
    absence: Array | None
    """None until it has been condensed, which is when its anchor's beams have had their say."""
    source: int | RevisitCloud | None
    """The node or the revisit that it is of. None for the unfinished submap."""


class Content(NamedTuple):
    """Making one costs next to nothing. The work is done when its scans or clouds are asked for."""

    submaps: Sequence[Submap] = ()
    poses: Array = np.zeros((0, 4, 4))
    """T_map_node."""
    is_in_piece: Array = np.zeros(0, bool)
    """For each node."""
    fixed_nodes: frozenset[int] = frozenset()
    """An opened map shows these already, but not the revisits that hang on them."""
    revisits: Revisits = Revisits()
    unfinished: PosedSubmap | None = None

    def scans(self) -> list[tuple[RayScan, Pose]]:
        """Each with its T_map_odom, the oldest first."""
        scans = []
        for _, submap, T_map_anchor in self._posed_submaps():
            T_map_odom = T_map_anchor @ inverse(submap.pose)
            scans += [(scan, T_map_odom) for scan in submap.ray_scans]
        for revisit in self.revisits.scans:
            if self.is_in_piece[revisit.node]:
                scans.append((revisit.scan, self.poses[revisit.node] @ revisit.T_node_odom))
        return sorted(scans, key=lambda posed: posed[0].index)

    def clouds(self) -> list[PosedCloud]:
        """The 3D ones: those that have been condensed, and then the others, the oldest first."""
        clouds = [
            PosedCloud(
                T_map_anchor=T_map_anchor,
                travel=submap.travel,
                cloud=submap.cloud.get(),
                spacing=submap.spacing,
                absence=None if node is None else self.revisits.node_absence.get(node),
                source=node,
            )
            for node, submap, T_map_anchor in self._posed_submaps()
            if not submap.planar
        ]
        clouds += [
            PosedCloud(
                T_map_anchor=self.poses[revisit.node] @ revisit.T_node_anchor,
                travel=revisit.travel,
                cloud=revisit.cloud,
                spacing=revisit.spacing,
                absence=revisit.absence,
                source=revisit,
            )
            for revisit in self.revisits.clouds
            if self.is_in_piece[revisit.node]
        ]
        return sorted(clouds, key=lambda each: (each.absence is None, each.travel))

    def _posed_submaps(self) -> Iterator[tuple[int | None, Submap, Pose]]:
        for node in np.flatnonzero(self.is_in_piece).tolist():
            if node not in self.fixed_nodes:
                yield node, self.submaps[node], self.poses[node]
        if self.unfinished is not None:
            yield None, *self.unfinished
