"""The one pipeline that the node, the command line and `Odometry` all feed."""

import collections
import concurrent.futures
import dataclasses
import logging
import math
import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..cloud.scan import MOST_SCAN_POINTS, Scan, sample
from ..compute.device import Device
from ..compute.selection import after_fault, open_device
from ..errors import DeviceError, InputError
from ..geometry import Array, Pose, adjoint, inverse, separation, transform, translation
from ..settings import Settings
from ..throttle import Throttle
from .estimate import Estimate, Evidence
from .mapper import Mapper, Observation
from .prediction import Clock
from .sweep import levelling
from .tracker import Tracked, Tracker

_log = logging.getLogger(__name__)
_T = TypeVar("_T")
_REDRAW_AT_REST = 0.5  # seconds; what has walked away is then cleared from the grid
_HURRY, _MOST_BACKLOG = 100, 2000  # scans that the mapper has yet to take in


class Pipeline:
    """Feed it from one thread. With `background`, mapping has another, and tracking never waits."""

    def __init__(
        self, settings: Settings, background: bool = False, device: Device | None = None
    ) -> None:
        self.settings = settings
        self.device = device or open_device(settings.device, settings.threads)
        self.tracker: Tracker | None = None
        self.mapper = Mapper(self.device, settings)
        self.counts: collections.Counter[str] = collections.Counter()
        self._seconds = {"tracking": 0.0, "mapping": 0.0}
        self._executor = concurrent.futures.ThreadPoolExecutor(1) if background else None
        self._backlog: collections.deque[concurrent.futures.Future[None]] = collections.deque()
        self._clock, self._throttle = Clock(), Throttle(_log.warning)
        self._offset = np.zeros(3)  # of the sensor in the base frame
        self._last: Tracked | None = None
        self._pose = np.eye(4)
        self._travel = self._since_drawn = 0.0

    def add(self, scan: Scan) -> Estimate:
        started = time.perf_counter()
        scan = self._checked(scan)
        step = self._clock.advance(scan.stamp)
        before = self.tracker.checkpoint() if self.tracker and self.device.name == "cuda" else None
        try:
            tracked, seen = self._track(scan, step)
        except DeviceError as error:
            self.device, self.tracker = after_fault(error, self.settings.threads), before
            if before is not None:
                before.move_to(self.device)
            tracked, seen = self._track(scan, step)
        estimate = self._estimate(scan, tracked, step)
        self.counts["scans"] += 1
        self.counts["lost"] += estimate.lost
        self.counts["recoveries"] += estimate.recovered
        self.counts["deskewed"] += bool(tracked.sweep and tracked.sweep.duration)
        self._seconds["tracking"] += time.perf_counter() - started
        self._hand_over(estimate, seen)
        return estimate

    def ask(self, question: Callable[[Mapper], _T]) -> "concurrent.futures.Future[_T]":
        """Put a question to the mapper, in turn after the scans so far. Safe from any thread."""
        if self._executor is not None:
            return self._executor.submit(self._with_mapper, question)
        answer: concurrent.futures.Future[_T] = concurrent.futures.Future()
        answer.set_result(self._with_mapper(question))
        return answer

    def set_pose(self, T_map_base: Pose) -> None:
        T_map_odom = T_map_base @ inverse(self._pose)
        self.ask(lambda mapper: mapper.set_pose(T_map_odom)).result()

    def aligned_points(self) -> Array:
        """The latest scan, thinned, in the odom frame."""
        if self.tracker is None or self._last is None or self._last.sweep is None:
            return np.zeros((0, 3))
        points = self.device.download(self._last.sweep.straightened(self._last.sweep.dense))
        lift = self._offset - self._tracked_offset
        return transform(translation(lift) @ self.tracker.motion.pose, points)

    def seconds(self) -> dict[str, float]:
        """The time spent in each stage."""
        closing = self.mapper.closing_seconds
        mapping = self._seconds["mapping"] - closing
        return {"tracking": self._seconds["tracking"], "mapping": mapping, "loop_closure": closing}

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown()

    @property
    def _tracked_offset(self) -> Array:
        """A laser is tracked in the plane z = 0, however high it is mounted."""
        return self._offset * (1, 1, 0) if self.tracker and self.tracker.planar else self._offset

    def _checked(self, scan: Scan) -> Scan:
        if not math.isfinite(scan.stamp):
            raise InputError(f"a scan's stamp must be a finite number of seconds, not {scan.stamp}")
        if len(scan.points) > MOST_SCAN_POINTS:
            raise InputError(
                f"a scan has {len(scan.points)} points; the limit is {MOST_SCAN_POINTS}"
            )
        if self.tracker is not None and self.tracker.matcher is not None:
            if self.tracker.planar != (scan.points.shape[1] == 2) and len(scan.points):
                scan = self._reshaped(scan, self.tracker.planar)
        else:
            scan = self._begin(scan)
        if scan.mount is not None:
            self._offset = scan.mount[:3, 3]
            if scan.wheel_pose is not None:
                turned = scan.wheel_pose @ levelling(scan.mount, planar=False).T
                scan = dataclasses.replace(scan, wheel_pose=turned)
        return scan

    def _begin(self, scan: Scan) -> Scan:
        """Until a scan is usable, each decides anew whether this is 2D or 3D."""
        planar = _is_flat(scan.points)
        offset = np.zeros(3) if scan.mount is None else scan.mount[:3, 3] * (1, 1, not planar)
        if len(sample(scan.points)):
            self.tracker = Tracker(self.device, self.settings, planar, translation(offset))
        return dataclasses.replace(scan, points=scan.points[:, :2]) if planar else scan

    @staticmethod
    def _reshaped(scan: Scan, planar: bool) -> Scan:
        if planar and _is_flat(scan.points):
            return dataclasses.replace(scan, points=scan.points[:, :2])
        raise InputError(f"a {2 + planar}D scan cannot follow {3 - planar}D scans")

    def _track(self, scan: Scan, step: float) -> tuple[Tracked, Observation | None]:
        tracker = self.tracker
        tracked = Tracked(np.eye(4), None, True) if tracker is None else tracker.track(scan, step)
        if tracked.lost and tracker and tracker.matcher and not len(sample(scan.points)):
            self._throttle("empty", f"the scan at {scan.stamp:.3f} s has no usable returns")
        self._since_drawn += step
        due = tracked.is_keyframe or self._since_drawn > _REDRAW_AT_REST
        if tracker is None or tracker.matcher is None or tracked.sweep is None or not due:
            return tracked, None
        points = self.device.download(tracked.sweep.straightened(tracked.sweep.dense))
        clear_to = scan.clear_to
        if clear_to is not None and scan.mount is not None:
            clear_to = clear_to @ scan.mount[:2, :2].T
        self._since_drawn = 0.0
        return tracked, Observation(
            *(points, clear_to, tracker.motion.pose, tracker.matcher.scales, 0.0, tracker.slack),
            is_keyframe=tracked.is_keyframe,
            is_restart=tracked.fix is None,
        )

    def _estimate(self, scan: Scan, tracked: Tracked, step: float) -> Estimate:
        tracker, fix = self.tracker, tracked.fix
        pose, twist, noise = tracked.pose, np.zeros(6), 0.0
        slack, offset = np.zeros((6, 6)), self._offset
        if tracker is not None and tracker.matcher is not None:
            twist, slack, scales = tracker.motion.twist, tracker.slack, tracker.matcher.scales
            noise = scales.tolerance / 10
            if self._last is not None:
                distance, angle = separation(self._last.pose, pose)
                self._travel += math.hypot(distance, angle * scales.reach / 4)
        if tracker is not None and scan.mount is not None:
            offset = self._tracked_offset
            pose, twist = pose @ translation(-offset), adjoint(translation(offset)) @ twist
        self._last, self._pose = tracked, pose
        return Estimate(
            stamp=scan.stamp,
            pose=pose.copy(),
            map_pose=self.mapper.T_map_odom @ pose,
            twist=twist.copy(),
            overlap=fix.overlap if fix else float(not tracked.lost),
            lost=tracked.lost,
            recovered=bool(fix and fix.recovered),
            degenerate=bool(fix and fix.equations.is_degenerate),
            _evidence=Evidence(fix.equations if fix else None, noise, step, slack, offset),
        )

    def _hand_over(self, estimate: Estimate, seen: Observation | None) -> None:
        travel, pose, backlog = self._travel, self._pose, self._backlog
        while backlog and backlog[0].done():
            backlog.popleft().result()
        hurried, is_keyframe = len(backlog) > _HURRY, seen is not None and seen.is_keyframe

        def take_in(mapper: Mapper) -> None:
            if seen is not None:
                mapper.add(seen._replace(travel=travel), hurried)
            mapper.log.add_scan(estimate.stamp, pose, travel, estimate.lost, is_keyframe)

        if self._executor is None:
            self._with_mapper(take_in)
        elif len(backlog) < _MOST_BACKLOG:
            backlog.append(self.ask(take_in))

    def _with_mapper(self, job: Callable[[Mapper], _T]) -> _T:
        started = time.perf_counter()
        try:
            if self.mapper.device.name == "cuda" and self.device.name == "cpu":
                self.mapper.move_to(self.device)
            return job(self.mapper)
        except DeviceError as error:
            self.mapper.move_to(after_fault(error, self.settings.threads))
            return job(self.mapper)
        finally:
            self._seconds["mapping"] += time.perf_counter() - started


def _is_flat(points: Array) -> bool:
    """A laser's scan may come as a cloud, at any one height."""
    heights = sample(points)[:, 2:]
    return not heights.size or bool(heights.max() - heights.min() < 1e-5)
