"""Deciding which revisits an atlas keeps: adding them, dropping misplaced ones, and condensing."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..compute.device import Device
from ..geometry import Array
from .graph.atlas import Atlas
from .graph.constraint import Constraint
from .graph.revisits import RevisitCloud, RevisitScan
from .graph.submap import Submap
from .grid.condensing import condensed
from .grid.prior_map import PriorMap
from .grid.rays import RayScan
from .trajectory import Attachment
from .tuning import LEVELLING, REVISIT

_BYTES_PER_POINT = 12


class RevisitKeeper:
    """It replaces `atlas.revisits`. Its fields are values, so a shallow copy is enough."""

    def __init__(self, prior_map: PriorMap | None, expects_closures: bool) -> None:
        self.removals = 0
        """Counts the times that revisits were taken out. The grid then has to be drawn anew."""
        self.attachment: Attachment | None = None
        """The latest. New scans hang by it, so where the grid that is kept up to date has them."""
        self._prior_map = prior_map
        self._expects_closures = expects_closures
        self._unchecked_since = math.inf  # the travel from which only odometry has placed revisits
        self._condensed_points = 0
        self._new_points = 0
        self._allowed_points: float = REVISIT.min_growth

    def add_scans(self, atlas: Atlas, scans: Sequence[RayScan], travel: float) -> None:
        assert self.attachment is not None
        node, T_node_odom = self.attachment.node, self.attachment.T_node_odom
        added = [RevisitScan(node, T_node_odom, travel, scan) for scan in scans]
        atlas.revisits = atlas.revisits._replace(scans=(*atlas.revisits.scans, *added))
        self._new_points += REVISIT.points_per_scan * len(added)

    def add_submap(
        self, atlas: Atlas, submap: Submap, odometry: Constraint, closures: Sequence[Constraint]
    ) -> None:
        """Take a submap that the atlas has just placed. It is a revisit unless it became a node."""
        is_node = atlas.submaps[-1] is submap
        if not is_node:
            self.add_scans(atlas, submap.ray_scans, submap.travel)
        if not is_node and not submap.planar:
            cloud = RevisitCloud(
                node=odometry.node,
                T_node_anchor=odometry.pose,
                travel=submap.travel,
                cloud=submap.cloud.get(),
                spacing=submap.spacing,
            )
            atlas.revisits = atlas.revisits._replace(clouds=(*atlas.revisits.clouds, cloud))
            self._new_points += len(submap.points)

        previous_travel = submap.travel if self.attachment is None else self.attachment.travel
        if closures:
            # The graph has taken the closure in. What is left of it, odometry has slipped by.
            slip = submap.displacement(atlas.pose_of(odometry), atlas.pose_of(closures[0]))
            if slip > REVISIT.max_slip:
                self._unchecked_since = min(self._unchecked_since, previous_travel)
                self.drop_unchecked(atlas)
        # A submap that a break has cut short had no chance of a closure.
        is_whole = submap.travel - previous_travel > submap.step
        if is_node or closures:
            self._unchecked_since = math.inf
        elif self._expects_closures and is_whole:
            self._unchecked_since = min(self._unchecked_since, previous_travel)

    def drop_unchecked(self, atlas: Atlas) -> None:
        """Odometry has gone wrong, at some time since closures stopped bearing it out."""
        self._drop(atlas, lambda each: each.travel > self._unchecked_since)

    def drop_after_kidnapping(self, atlas: Atlas, travel: float, first_node: int) -> None:
        """Those on later nodes move to their true place with them, and the others cannot."""
        self._drop(atlas, lambda each: each.travel >= travel and each.node < first_node)

    def level(self, atlas: Atlas, replacements: Mapping[RayScan, RayScan], up: Array) -> None:
        """Replace scans, and drop those that are still far off level. `up` is in odom."""
        scans = (
            each._replace(scan=replacements.get(each.scan, each.scan))
            for each in atlas.revisits.scans
        )
        min_cosine = math.cos(LEVELLING.max_scan_tilt)
        level = tuple(each for each in scans if each.scan.pose[:3, 2] @ up >= min_cosine)
        atlas.revisits = atlas.revisits._replace(scans=level)
        self.removals += 1

    def condense_if_due(self, device: Device, atlas: Atlas, resolution: float) -> None:
        """Once they have grown by enough, cut them down to what shows in cells of this size."""
        if self._new_points <= self._allowed_points:
            return
        # The rest of the map is counted only now, since it may have grown too.
        self._allowed_points = max(REVISIT.min_growth, REVISIT.max_growth * self._size_of(atlas))
        if self._new_points <= self._allowed_points:
            return
        nodes = [each.node for each in atlas.revisits.scans]
        nodes += [each.node for each in atlas.revisits.clouds]
        for component in np.unique(atlas.components[nodes]).tolist():
            prior_map = self._prior_map if component == atlas.main_component else None
            atlas.revisits = condensed(device, atlas.content(component), resolution, prior_map)
        self._condensed_points = atlas.revisits.point_count()
        self._new_points = 0
        self.removals += 1

    def _size_of(self, atlas: Atlas) -> int:
        """In points, without the new revisits. Drawing and writing the map anew cost by this."""
        points = self._condensed_points
        for submap in atlas.submaps:
            points += REVISIT.points_per_scan * len(submap.ray_scans)
            points += 0 if submap.planar else len(submap.points)
        if self._prior_map is not None:
            points += self._prior_map.grid.cells.nbytes // _BYTES_PER_POINT
            points += 0 if self._prior_map.cloud is None else len(self._prior_map.cloud)
        return points

    def _drop(
        self, atlas: Atlas, is_misplaced: Callable[[RevisitScan | RevisitCloud], bool]
    ) -> None:
        before = atlas.revisits
        after = before.without(is_misplaced)
        if len(after.scans) < len(before.scans) or len(after.clouds) < len(before.clouds):
            atlas.revisits = after
            self.removals += 1
