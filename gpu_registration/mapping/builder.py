"""Building a map: keyframes to submaps, submaps to the atlas, and closures to the graph."""

import dataclasses
import logging
import time
from collections.abc import Iterator

import numpy as np

from ..compute.device import Device
from ..geometry import Array, Pose, inverse, separation
from .graph.atlas import Atlas, Submap, Tie, View
from .graph.submap import Placed, SubmapBuilder
from .keyframe import Keyframe
from .recognition.hint import Hint
from .recognition.loop_closure import Jolt, LoopCloser
from .stored import StoredMap

_log = logging.getLogger(__name__)
_LONG_AGO = 1e6  # metres of travel that stand between one run and the next


class Builder:
    def __init__(
        self, device: Device, planar: bool, closes_loops: bool, opened: StoredMap | None
    ) -> None:
        self.atlas = Atlas(planar) if opened is None else _reopened(planar, opened)
        self.T_map_odom = np.eye(4)
        self.closing_seconds, self.moves = 0.0, 0
        """The second counts what has moved submaps, or changed which are shown."""
        self._step_covariance = np.zeros((6, 6))
        self.ties: list[tuple[float, int, Pose]] = []
        """Travel, node and T_node_odom of the submaps since this was last emptied."""
        self._planar, self._closes_loops, self._submaps = planar, closes_loops, SubmapBuilder()
        self._anchor: Keyframe | None = None  # of the last submap
        self._keyframe: Keyframe | None = None
        self._latest: Submap | None = None
        self.move_to(device)

    def move_to(self, device: Device) -> None:
        self._device, self._closer = device, LoopCloser(device, self.atlas, self._planar)

    @property
    def is_on_main(self) -> bool:
        tie = self.atlas.tie
        return tie is not None and self.atlas.pieces[tie.node] == self.atlas.main

    @property
    def progress(self) -> int:
        """Changes whenever there is something new to save."""
        return hash((self._keyframe and self._keyframe.travel, self.moves, len(self.atlas.submaps)))

    @property
    def has_moved(self) -> bool:
        """Whether the robot has left its start."""
        return len(self.atlas.submaps) > 1

    def break_off(self) -> None:
        """What comes next begins a piece of its own."""
        self._close_submap(search=False)
        self._submaps.forget()
        self._closer.forget()
        self._anchor = None

    def note_jolt(self, travel: float) -> None:
        """No submap may hold scans from both sides of it."""
        if self._anchor is not None and self._closes_loops and self._closer.jolt is None:
            self._close_submap(search=False)
            self._submaps.forget()
            self._closer.forget(Jolt(travel, len(self.atlas.submaps)))

    def add(
        self, seen: Keyframe, view: View, hurried: bool, fix: tuple[Pose, Array] | None
    ) -> None:
        """`fix` is the T_map_odom that an opened map has given, and the covariance of that pose."""
        self._step_covariance = self._step_covariance + seen.step_covariance
        self._submaps.add_view(view, not seen.is_intermediate or self._anchor is None)
        if not seen.is_intermediate or self._anchor is None:
            self._submaps.add(Placed(seen.points, seen.pose))
            self._keyframe = seen
        is_due = self._anchor is None or seen.travel - self._anchor.travel > seen.scales.submap_step
        if self._submaps.fresh and is_due:
            self._close_submap(not hurried, fix=fix)
        elif fix is not None and not self.is_on_main and self._latest is not None:
            self._follow(self.atlas.close(self._latest, [self._fixed(self._latest, *fix)]))

    def finish(self) -> None:
        """Look for a loop at the very end, and settle the graph."""
        self._close_submap(search=True, is_last=True)
        if self.atlas.settle() and self._anchor is not None:
            self._follow(True)

    def take_hint(self, hint: Hint) -> None:
        self._close_submap(search=False)
        if (latest := self._latest) is None or not (tie := self._closer.hinted(latest, hint)):
            return
        if self.is_on_main:
            pose = self.atlas.pose_of(tie)
            if separation(pose, self.T_map_odom @ latest.pose)[0] <= latest.extent:
                return
            self._closer.forget()  # so odometry has gone wrong unawares
            self.atlas.begin_piece(dataclasses.replace(latest, views=[]), pose)
        self._follow(self.atlas.close(latest, [tie]))

    def turn(self, move: Pose) -> None:
        """Move the whole map."""
        self.atlas.graph.poses = move @ self.atlas.graph.poses
        self.T_map_odom, self.moves = move @ self.T_map_odom, self.moves + 1

    def shown(self) -> Iterator[tuple[Submap, Pose]]:
        yield from self.atlas.unsettled()
        if self.is_on_main and (pending := self.pending()):
            yield pending, self.T_map_odom @ pending.pose

    def pending(self) -> Submap | None:
        """What has been seen since the last submap."""
        last = self._keyframe
        if last is None or self._latest is None or not self._submaps.views:
            return None
        if not self._submaps.fresh:
            return dataclasses.replace(self._latest, views=self._submaps.views)
        return self._submaps.peek(self._device, last.scales, last.travel)

    def _close_submap(
        self, search: bool, is_last: bool = False, fix: tuple[Pose, Array] | None = None
    ) -> None:
        last, previous, atlas = self._keyframe, self._anchor, self.atlas
        if last is None or not self._submaps.fresh:
            return
        submap, main = self._submaps.peek(self._device, last.scales, last.travel), atlas.main
        if previous is None or atlas.tie is None:
            if atlas.tie is not None:
                _log.warning("lost: starting a separate piece of map, not drawn until it is joined")
            atlas.begin_piece(submap, self.T_map_odom @ submap.pose)
            assert atlas.tie is not None
            predicted = atlas.tie
        else:
            step = inverse(previous.pose) @ last.pose
            predicted = atlas.tie.then(step, self._step_covariance + 1e-6 * np.eye(6))
        self._step_covariance = np.zeros((6, 6))
        started, pieces = time.perf_counter(), len(np.unique(atlas.pieces))
        closures = [] if fix is None else [self._fixed(submap, *fix)]
        if search and self._closes_loops:
            closures += self._closer.search(submap, predicted, is_last)
        if (jolt := self._closer.jolt) and closures and closures[0].node < jolt.nodes:
            if (
                separation(atlas.pose_of(closures[0]), atlas.pose_of(predicted))[0]
                > 2 * submap.extent
            ):
                _log.warning("the robot was carried to a place that looks alike; mending the map")
                atlas.split(jolt.nodes)
                closures, self._closer.jolt = closures[:1], None
                if predicted.node < jolt.nodes:
                    atlas.begin_piece(submap, atlas.pose_of(predicted))
                    previous = None
        moved = (
            atlas.close(submap, closures)
            if previous is None
            else atlas.add(submap, predicted, closures)
        )
        if len(np.unique(atlas.pieces)) < pieces:
            _log.info("the place is recognised: two pieces of map are joined")
        self.closing_seconds += time.perf_counter() - started
        self._anchor, self._latest = last, submap
        self._submaps.next()
        self._follow(moved or atlas.main != main or previous is None)

    def _fixed(self, submap: Submap, T_map_odom: Pose, covariance: Array) -> Tie:
        floor = np.diag([submap.spacing / 6] * 3 + [submap.spacing / submap.extent / 18] * 3) ** 2
        return Tie(self.atlas.main, T_map_odom @ submap.pose, covariance + floor)

    def _follow(self, moved: bool) -> None:
        """Take the correction from the latest submap."""
        tie, anchor = self.atlas.tie, self._anchor
        assert tie is not None and anchor is not None
        T_node_odom = tie.pose @ inverse(anchor.pose)
        self.T_map_odom = self.atlas.graph.poses[tie.node] @ T_node_odom
        self.ties.append((anchor.travel, tie.node, T_node_odom))
        self.moves += moved


def _reopened(planar: bool, opened: StoredMap) -> Atlas:
    """An empty submap at the origin stands for the opened map as a whole."""
    latest = max((each.travel for each in opened.submaps), default=0.0)
    submaps = [dataclasses.replace(s, travel=s.travel - latest - _LONG_AGO) for s in opened.submaps]
    origin = Submap(np.eye(4), np.zeros((0, 3), np.float32), 0, 1.0, [], -_LONG_AGO, 1.0, planar)
    poses, settled = [*opened.poses, np.eye(4)], opened.settled | {len(submaps)}
    return Atlas(planar, [*submaps, origin], poses, opened.edges, settled)
