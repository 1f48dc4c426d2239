"""What the map shows besides its nodes: the scans and clouds of later visits.

A submap of a place that is well covered becomes no node, and a scan between two keyframes is part
of no submap. Yet they are the newest word on what is there. So each hangs on a node, and moves
with it, until newer ones have superseded it: see grid/condensing.py.
"""

import types
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ...geometry import Array, Pose
from ..grid.rays import RayScan
from .submap import SubmapCloud


class RevisitScan(NamedTuple):
    node: int
    T_node_odom: Pose
    travel: float
    scan: RayScan


class RevisitCloud(NamedTuple):
    """The points of a 3D submap."""

    node: int
    T_node_anchor: Pose
    travel: float
    cloud: SubmapCloud
    spacing: float
    absence: Array | None = None
    """For each point, the nats of evidence that it has gone. None until it has been condensed."""


class Revisits(NamedTuple):
    scans: tuple[RevisitScan, ...] = ()
    """In the order in which they were added."""
    clouds: tuple[RevisitCloud, ...] = ()
    node_absence: Mapping[int, Array] = types.MappingProxyType({})
    """As `RevisitCloud.absence`, for the points of each node that has been condensed."""
    prior_absence: Array | None = None
    """Likewise for the cloud of the map that was opened."""

    def point_count(self) -> int:
        """Of rays and points together. Any rays that are yet to be made are made for this."""
        ray_count = sum(len(each.scan.rays) for each in self.scans)
        return ray_count + sum(len(each.cloud.points) for each in self.clouds)

    def without(self, is_dropped: Callable[[RevisitScan | RevisitCloud], bool]) -> "Revisits":
        return self._replace(
            scans=tuple(each for each in self.scans if not is_dropped(each)),
            clouds=tuple(each for each in self.clouds if not is_dropped(each)),
        )

    def of_nodes(self, numbers: Mapping[int, int]) -> "Revisits":
        """Those that hang on the given nodes, each of which gets a new number."""
        kept = self.without(lambda each: each.node not in numbers)
        absence = self.node_absence
        return Revisits(
            scans=tuple(each._replace(node=numbers[each.node]) for each in kept.scans),
            clouds=tuple(each._replace(node=numbers[each.node]) for each in kept.clouds),
            node_absence={numbers[node]: absence[node] for node in absence if node in numbers},
        )
