"""The back end: placed scans in; grid, cloud map, closed loops and corrected trajectory out."""

import logging
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..cloud.scales import Scales
from ..cloud.scan import as_xyz
from ..cloud.thinning import thin
from ..compute.device import Device
from ..geometry import Array, Pose, inverse, transform, translation
from ..settings import Settings
from .atlas import Atlas, Submap, Tie, View
from .loop_closure import LoopCloser
from .occupancy import EMPTY, LONGEST_RAY, GridFull, GridMap, OccupancyGrid
from .rays import Persistence, ground_rays, laser_rays
from .submaps import Placed, SubmapBuilder, drift
from .trajectory import PoseLog, Trajectory

_log = logging.getLogger(__name__)
_SET_BY_HAND = np.diag([0.5, 0.5, 0.5, 0.05, 0.05, 0.25]) ** 2


class Observation(NamedTuple):
    """A placed scan that is worth drawing."""

    points: Array
    clear_to: Array | None
    pose: Pose
    """Of the sensor's place, with the base's axes."""
    height: float | None
    """Of the sensor above the floor, where that is known."""
    scales: Scales
    travel: float
    slack: Array
    is_keyframe: bool
    is_restart: bool
    up: Array | None = None
    """In odom, once an IMU has shown it."""


class Mapper:
    """Not thread-safe: a pipeline calls it from one thread."""

    def __init__(self, device: Device, settings: Settings) -> None:
        self.device, self.settings = device, settings
        self.T_map_odom = np.eye(4)
        self.log = PoseLog()
        self.atlas: Atlas | None = None
        self.closing_seconds, self.closure_count = 0.0, 0
        self.changes = 0
        """Counts what has changed the maps."""
        self._resolution = settings.map_resolution
        self._grid: OccupancyGrid | None = None  # None while it needs redrawing
        self._closer: LoopCloser | None = None
        self._builder, self._persistence = SubmapBuilder(True), Persistence(1.0)  # until a scan
        self._anchor: Observation | None = None  # of the last submap
        self._keyframe: Observation | None = None

    @property
    def is_3d(self) -> bool:
        return self._keyframe is not None and not self._keyframe.scales.planar

    def add(self, seen: Observation, hurried: bool = False) -> None:
        """Take in a scan. A mapper that is `hurried` does not look for loops."""
        if self._keyframe is None:
            self._builder = SubmapBuilder(seen.scales.planar)
            self._resolution = self._resolution or seen.scales.map_resolution
            self._grid = OccupancyGrid(self.device, self._resolution)
            self._persistence = Persistence(3 * self._resolution)
        if seen.is_restart:
            self._close_submap(search=False)
            self._builder.forget()
        view = self._view(seen)
        if not seen.is_keyframe:
            view = View(self._persistence.lasting(*view), view.pose)
        self._draw(view)
        self._builder.add_view(view, seen.is_keyframe)
        self.changes += 1
        if seen.is_keyframe:
            self._builder.add(Placed(seen.points, seen.pose))
            self._keyframe = seen
            if self._anchor is None or seen.travel - self._anchor.travel > seen.scales.submap_step:
                self._close_submap(search=not hurried)

    def finish(self) -> None:
        """Look for a loop at the very end, and settle the graph."""
        self._close_submap(search=True, is_last=True)
        if self.atlas is not None and self.atlas.settle():
            self._follow(self.atlas, moved=True)

    def set_pose(self, T_map_odom: Pose) -> None:
        """Move the robot on the map. The map moves too, until the robot has left its start."""
        atlas, anchor = self.atlas, self._anchor
        if atlas is None or anchor is None:
            self.T_map_odom = T_map_odom
            return
        pose, alone = T_map_odom @ anchor.pose, len(atlas.submaps) == 1
        if alone:
            atlas.graph.poses[0] = pose @ inverse(atlas.tie.pose)
        else:
            distances = np.linalg.norm(atlas.graph.poses[:, :3, 3] - pose[:3, 3], axis=1)
            node = int(distances.argmin())
            atlas.tie = Tie(node, inverse(atlas.graph.poses[node]) @ pose, _SET_BY_HAND)
        self._follow(atlas, moved=alone)

    def move_to(self, device: Device) -> None:
        self.device, self._grid, self._closer = device, None, None

    def grid(self) -> GridMap:
        if self.atlas is None:
            return EMPTY
        while self._grid is None:
            self._grid = OccupancyGrid(self.device, self._resolution)
            for submap, pose in self.atlas.placed():
                correction = pose @ inverse(submap.pose)
                for view in submap.views:
                    self._draw(view, correction)
            for view in self._builder.views:
                self._draw(view)
        return self._grid.snapshot()

    def cloud(self) -> Array:
        """The submaps' points in the map frame, one a voxel."""
        parts, spacing = [np.zeros((0, 3), np.float32)], 1.0
        for submap, pose in self._placed():
            spacing = submap.spacing if len(parts) == 1 else min(spacing, submap.spacing)
            parts.append(as_xyz(transform(pose, submap.points)))
            if sum(map(len, parts[1:])) > max(len(parts[0]), 1 << 20):
                parts = [self._thinned(parts, spacing), parts[0][:0]]
        return self._thinned(parts, spacing)

    def trajectory(self, last_keyframes: int | None = None) -> Trajectory:
        nodes = self.atlas.graph.poses if self.atlas else np.zeros((0, 4, 4))
        return self.log.corrected(nodes, last_keyframes)

    def closures(self) -> Array:
        """The two ends of each closed loop, (n, 2, 3)."""
        if self.atlas is None:
            return np.zeros((0, 2, 3))
        ends = np.array([(e.first, e.second) for e in self.atlas.closures()], int).reshape(-1, 2)
        return np.asarray(self.atlas.graph.poses[:, :3, 3][ends])

    def _view(self, seen: Observation) -> View:
        limit = LONGEST_RAY * self._resolution
        if seen.scales.planar:
            return View(laser_rays(seen.points, seen.clear_to, limit), seen.pose)
        place, limit = translation(seen.pose[:3, 3]), min(limit, 5 * seen.scales.reach)
        level = inverse(place) @ seen.pose
        rays = ground_rays(self.device, seen.points, level, seen.height, limit, self.settings)
        return View(rays, place)

    def _draw(self, view: View, correction: Pose | None = None) -> None:
        if self._grid is None:
            return
        try:
            self._grid.draw(
                view.rays, (self.T_map_odom if correction is None else correction) @ view.pose
            )
        except GridFull:
            self._grid, self._resolution = None, 2 * self._resolution
            _log.warning("the map has outgrown its grid; cells are now %g m", self._resolution)

    def _close_submap(self, search: bool, is_last: bool = False) -> None:
        last, previous, atlas = self._keyframe, self._anchor, self.atlas
        if last is None or not self._builder.fresh:
            return
        submap, moved = self._builder.peek(self.device, last.scales, last.travel), False
        if atlas is None or previous is None:
            atlas = self.atlas = Atlas(last.scales.planar, submap, self.T_map_odom)
        else:
            started = time.perf_counter()
            travel, slack = last.travel - previous.travel, last.slack - previous.slack
            step = inverse(previous.pose) @ last.pose
            predicted = atlas.tie.then(step, drift(last.scales, travel, slack, last.pose))
            closures = []
            if search and self.settings.loop_closure:
                self._closer = self._closer or LoopCloser(self.device, last.scales.planar)
                closures = self._closer.search(atlas, submap, predicted, is_last)
            moved = atlas.add(submap, predicted, closures)
            self.closing_seconds += time.perf_counter() - started
        self._anchor = last
        self._builder.next()
        self._follow(atlas, moved)

    def _follow(self, atlas: Atlas, moved: bool) -> None:
        """Take the correction from the latest submap."""
        assert self._anchor is not None
        T_node_odom = atlas.tie.pose @ inverse(self._anchor.pose)
        self.T_map_odom = atlas.graph.poses[atlas.tie.node] @ T_node_odom
        self.log.add_tie(self._anchor.travel, atlas.tie.node, T_node_odom)
        self.closure_count = len(atlas.closures()) if self.settings.loop_closure else 0
        if moved:
            self._grid, self.changes = None, self.changes + 1

    def _placed(self) -> Iterator[tuple[Submap, Pose]]:
        if self.atlas is not None:
            yield from self.atlas.placed()
        if self._keyframe is not None and self._builder.fresh:
            submap = self._builder.peek(self.device, self._keyframe.scales, self._keyframe.travel)
            yield submap, self.T_map_odom @ submap.pose

    def _thinned(self, parts: list[Array], spacing: float) -> Array:
        device = self.device
        return device.download(thin(device, device.upload(np.concatenate(parts)), spacing))
