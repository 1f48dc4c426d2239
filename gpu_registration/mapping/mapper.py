"""The back end: placed scans in; the pose in the map, the maps and a corrected trajectory out."""

import math
from typing import NamedTuple

import numpy as np

from ..compute.device import Device
from ..geometry import Array, Pose, inverse, separation, translation, turn_upright
from ..settings import Settings
from .builder import Builder
from .graph.atlas import View
from .grid.occupancy import EMPTY, LONGEST_RAY, GridMap
from .grid.rays import Persistence, ground_rays, laser_rays
from .grid.renderer import Canvas
from .keyframe import Continuity, Keyframe
from .recognition.hint import Hint
from .recognition.localiser import Localiser
from .stored import StoredMap
from .trajectory import PoseLog, Trajectory

_YOUNG = 300  # keyframes, during which a map follows what an IMU says of gravity
_TILTED, _ASKEW = math.radians(0.5), math.radians(2)  # by which the map, and a view, may be off


class Correction(NamedTuple):
    """What other threads read: it is replaced whole."""

    T_map_odom: Pose = np.eye(4)
    verified_scan: int = -1
    """The index of the scan at which an opened map bore this out; negative if none does."""
    covariance: Array | None = None
    """Of the pose in an opened map, along its own axes, once one has been found."""


class Mapper:
    """Not thread-safe: a pipeline calls it from one thread."""

    def __init__(self, device: Device, settings: Settings, opened: StoredMap | None = None) -> None:
        self.device, self.settings, self.opened = device, settings, opened
        self.correction, self.log = Correction(), PoseLog()
        self.builder: Builder | None = None
        """From the first scan on, unless a map is only localised in."""
        self._base = base = opened.base if opened else None
        self.localiser = base and Localiser(device, base)
        self.changes = self.closure_count = self.stray_pieces = self._moves = 0
        """The first counts what has changed the maps."""
        resolution = base.grid.resolution if base else settings.map_resolution
        self._canvas, self._persistence = Canvas(device, resolution, base), Persistence(1.0)
        self._last: Keyframe | None = None
        self._young: list[tuple[Keyframe, View]] | None = []
        self._is_level = False

    @property
    def has_scans(self) -> bool:
        return self._last is not None

    @property
    def is_3d(self) -> bool:
        is_drawn = (
            self.builder is not None and self._last is not None and not self._last.scales.planar
        )
        return is_drawn or (self._base is not None and self._base.cloud is not None)

    @property
    def closing_seconds(self) -> float:
        return self.builder.closing_seconds if self.builder else 0.0

    def add(self, seen: Keyframe, hurried: bool = False) -> None:
        """Take in a scan. A mapper that is `hurried` does not search."""
        if self._last is None:
            self._begin(seen)
        elif seen.continuity is Continuity.RESTART:
            self._break_off()
        elif (
            seen.continuity is Continuity.SUSPECTED_KIDNAPPING
            and self.builder is not None
            and self.localiser is None
        ):
            self.builder.note_jolt(seen.travel)
            self._follow(self.builder)
            self.log.break_off()
        self._last, builder = seen, self.builder
        if builder and self.opened is None and not seen.scales.planar:
            self._level(builder, seen)
        view, fix = self._view(seen), None
        if self.localiser is not None:
            fix = self._localise(self.localiser, seen, view, hurried)
        if builder is not None:
            if seen.is_intermediate:
                view.rays = self._persistence.lasting(view.rays, view.pose)
            elif self._young is not None:
                self._young = [*self._young, (seen, view)] if len(self._young) < _YOUNG else None
            builder.add(seen, view, hurried, fix)
            self._follow(builder)
            if builder.is_on_main:
                self._canvas.draw(view, builder.T_map_odom)
                self.changes += 1

    def finish(self) -> None:
        if self.builder is not None:
            self.builder.finish()
            self._follow(self.builder)

    def set_pose(self, T_map_odom: Pose) -> None:
        """A hint. Until the robot has left its start in a new map, it sets the origin instead."""
        builder = self.builder
        if self.localiser is not None:
            self.localiser.hint = Hint(T_map_odom)
        elif builder is None:
            self.correction = Correction(T_map_odom)
        else:
            if builder.has_moved:
                self.log.break_off()
                builder.take_hint(Hint(T_map_odom))
            else:
                builder.turn(T_map_odom @ inverse(builder.T_map_odom))
            self._follow(builder)

    def relocalise(self) -> None:
        if self.localiser is not None:
            self.localiser.forget()
            self.correction = self.correction._replace(verified_scan=-1)

    def move_to(self, device: Device) -> None:
        self.device = self._canvas.device = device
        self._canvas.wipe()
        for part in (self.builder, self.localiser):
            if part is not None:
                part.move_to(device)

    def grid(self) -> GridMap:
        if self.builder is None:
            return self._base.grid if self._base else EMPTY
        return self._canvas.grid(self.builder.shown())

    def cloud(self) -> Array:
        return self._canvas.cloud(self.builder.shown() if self.builder else ())

    def stored(self) -> StoredMap:
        """It shares nothing that later scans change."""
        if self.builder is None:
            return self.opened or StoredMap(None)
        atlas = self.builder.atlas
        graph = atlas.graph.poses.copy(), tuple(atlas.graph.edges.values())
        return StoredMap(
            self._base, tuple(atlas.submaps), *graph, atlas.settled, self._canvas.resolution
        )

    def trajectory(self, last: int | None = None, keyframes: bool = False) -> Trajectory:
        nodes = self.builder.atlas.graph.poses if self.builder else np.eye(4)[None]
        return self.log.corrected(nodes, last, keyframes)

    def closures(self) -> Array:
        """The two ends of each closed loop, (n, 2, 3)."""
        if self.builder is None:
            return np.zeros((0, 2, 3))
        atlas = self.builder.atlas
        ends = np.array([(e.first, e.second) for e in atlas.closures()], int).reshape(-1, 2)
        return np.asarray(atlas.graph.poses[:, :3, 3][ends])

    def _begin(self, seen: Keyframe) -> None:
        canvas, settings = self._canvas, self.settings
        canvas.resolution = canvas.resolution or seen.scales.map_resolution
        self._persistence = Persistence(3 * canvas.resolution)
        if seen.scales.planar or self.opened is not None:
            self._young = None  # only a new 3D map is levelled
        if self.opened is None or settings.map_mode == "extend":
            self.builder = Builder(
                self.device, seen.scales.planar, settings.loop_closure, self.opened
            )
            self.builder.T_map_odom = self.correction.T_map_odom

    def _break_off(self) -> None:
        if self.builder is not None:
            self.builder.break_off()
            self._follow(self.builder)
        self.log.break_off()

    def _level(self, builder: Builder, seen: Keyframe) -> None:
        """While the map is young, or when gravity first shows, turn the map to be level."""
        if seen.up is None or (self._young is None and self._is_level):
            return
        self._is_level, up = True, builder.T_map_odom[:3, :3] @ seen.up
        if up[2] < math.cos(_TILTED):
            about = translation(builder.atlas.graph.poses[:1, :3, 3].sum(axis=0))
            builder.turn(about @ turn_upright(up) @ inverse(about))
            self._follow(builder)
            for earlier, view in self._young or ():
                if view.pose[:3, 2] @ seen.up < math.cos(_ASKEW):
                    vars(view).update(vars(self._view(earlier)))

    def _localise(
        self, localiser: Localiser, seen: Keyframe, view: View, hurried: bool
    ) -> tuple[Pose, Array] | None:
        was_sure, builder = localiser.is_sure, self.builder
        localiser.add(seen, view, hurried)
        if not localiser.is_sure or (found := localiser.T_map_odom) is None:
            self.correction = self.correction._replace(verified_scan=-1)
            if was_sure and builder is None:
                self.log.break_off()
            return None
        jump = separation(found @ seen.pose, self.correction.T_map_odom @ seen.pose)[0]
        if jump > 4 * seen.scales.submap_step and (
            was_sure if builder is None else builder.is_on_main
        ):
            self._break_off()  # odometry has gone wrong unawares
        self.correction = Correction(found, seen.scan_index, localiser.covariance)
        if builder is None and (not seen.is_intermediate or not was_sure):
            self.log.add_tie(seen.travel, 0, found)
        return found, localiser.covariance

    def _follow(self, builder: Builder) -> None:
        if builder.ties:
            atlas = builder.atlas
            self.closure_count = len(atlas.closures()) if self.settings.loop_closure else 0
            self.stray_pieces = len(np.unique(atlas.pieces)) - 1
        while builder.ties:
            self.log.add_tie(*builder.ties.pop(0))
        if self.correction.verified_scan < 0:
            self.correction = self.correction._replace(T_map_odom=builder.T_map_odom)
        if builder.moves != self._moves:
            self._moves, self.changes = builder.moves, self.changes + 1
            self._canvas.wipe()

    def _view(self, seen: Keyframe) -> View:
        limit = LONGEST_RAY * self._canvas.resolution
        if seen.scales.planar:
            return View(laser_rays(seen.points, seen.clear_to, limit), seen.pose)
        # The view is level in the map; or, before there is any, as far as an IMU can tell.
        is_placed = self.opened is None or self.correction.covariance is not None
        up = self.correction.T_map_odom[2, :3] if is_placed or seen.up is None else seen.up
        place = translation(seen.pose[:3, 3]) @ turn_upright(up).T
        level, limit = inverse(place) @ seen.pose, min(limit, 5 * seen.scales.typical_range)
        return View(
            ground_rays(self.device, seen.points, level, seen.height, limit, self.settings), place
        )
