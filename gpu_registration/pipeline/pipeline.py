"""The one pipeline that the node, the command line and `Odometry` all feed."""

import concurrent.futures
import dataclasses
import functools
import logging
import math
import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..cloud.scan import MOST_SCAN_POINTS, ImuSample, Scan, is_of_lasers, is_thin, like, sample
from ..compute.device import Device
from ..compute.selection import after_fault, faster_device, open_device
from ..errors import DeviceError, InputError
from ..geometry import Array, Pose, in_own_axes, inverse, separation, transform, translation
from ..mapping.keyframe import Continuity, Keyframe, ScanPose
from ..mapping.mapper import Mapper
from ..mapping.stored import StoredMap
from ..sensors.time_base import TimeBase
from ..settings import Settings
from ..throttle import Throttle
from ..tracking.alignment import Mark
from ..tracking.fix import Doubt
from ..tracking.hindsight import Hindsight
from ..tracking.imu_log import ImuLog
from ..tracking.tracker import Tracked, Tracker
from .doubts import Doubts
from .estimate import Estimate
from .mapping_queue import MappingQueue

_log = logging.getLogger(__name__)
_T = TypeVar("_T")
_REDRAW_AT_REST = 0.5  # seconds; what has walked away is then cleared from the grid


class Pipeline:
    """Feed it from one thread. With `background`, mapping has another, and tracking never waits."""

    def __init__(
        self,
        settings: Settings,
        background: bool = False,
        device: Device | None = None,
        opened: StoredMap | None = None,
    ) -> None:
        self.settings = settings
        self.device = device or open_device(settings.device, settings.threads)
        self._imu, self._may_choose = ImuLog(), device is None
        self.tracker = Tracker(self.device, settings, False, self._imu)
        self._queue = MappingQueue(self.device, settings, opened, background)
        self.mapper = self._queue.mapper
        self.counts = dict.fromkeys(("scans", "lost", "degenerate", "recoveries", "deskewed"), 0)
        self.counts |= {} if opened is None else {"localised": 0}
        self._last_break, self._continuity = 0, Continuity.TRACKED
        self._handed = 0.0, self.tracker.slack.total
        self.doubts = Doubts()
        self._seconds = {"tracking": 0.0, "mapping": 0.0}
        self._clocks, self._mention = TimeBase(), Throttle(_log.info)
        self._hindsight, self._logged = Hindsight(), 0
        self._first: Scan | None = None
        self._warn, self._imu_stages = Throttle(_log.warning), set[int]()
        self._last: tuple[Scan, Tracked] | None = None
        self._pose = np.eye(4)
        self._travel = self._since_drawn = 0.0

    def add(self, scan: Scan) -> Estimate:
        started = time.perf_counter()
        scan = self._checked(scan)
        step, before = self._clocks.advance(scan.lidar, scan.stamp), self.tracker.copy()
        try:
            tracked, seen = self._track(scan, step)
        except DeviceError as error:
            self.device = after_fault(error, self.settings.threads)
            self.tracker = before.on(self.device)
            tracked, seen = self._track(scan, step)
        estimate = self._estimate(scan, tracked)
        self._count(estimate, tracked)
        self._seconds["tracking"] += time.perf_counter() - started
        self._hand_over(estimate, seen)
        correction = self.mapper.correction
        estimate.map_pose = correction.T_map_odom @ estimate.pose
        if correction.verified_scan >= self._last_break and not estimate.lost:
            estimate.localised = True
            self.counts["localised"] += 1
        return estimate

    def add_imu(self, sample: ImuSample) -> None:
        """Safe from any thread."""
        if self.settings.imu and abs(sample.stamp) + sum(map(abs, sample.values)) < 1e18:
            self._imu.add(sample)

    def ask(self, question: Callable[[Mapper], _T]) -> "concurrent.futures.Future[_T]":
        """Put a question to the mapper, in turn after the scans so far. Safe from any thread."""
        return self._queue.ask(question)

    def set_pose(self, T_map_base: Pose) -> None:
        T_map_odom = T_map_base @ inverse(self._pose)
        self._queue.set_pose(T_map_odom)

    def aligned_points(self) -> Array:
        """The latest scan, thinned, in the odom frame."""
        if self._last is None or (sweep := self._last[1].sweep) is None:
            return np.zeros((0, 3))
        state, mount = self.tracker.state, self._last[0].mount
        lift = 0.0 if mount is None else mount[2, 3] - sweep.eye[2]  # a laser is tracked at z = 0
        points = self.device.download(sweep.straightened(sweep.dense, state.twist))
        return transform(translation((0, 0, lift)) @ state.pose, points)

    @property
    def has_wheels(self) -> bool:
        return self.tracker.predictor.wheels.used > 0

    def findings(self) -> dict[str, object]:
        """What has been found out about the sensors."""
        (_, imu, wheels), order = self.tracker.predictor, self.tracker.lidar.order
        return {
            "wheel_steps": wheels.used,
            "wheel_glitches": wheels.glitches,
            "point_times_reversed": order < 0,
            **self._queue.findings(),
            **({"imu": imu.findings(self.tracker.state)} if imu.log.is_heard else {}),
        }

    def seconds(self) -> dict[str, float]:
        """The time spent in each stage."""
        closing = self.mapper.closing_seconds
        mapping = self._queue.seconds - closing
        return {"tracking": self._seconds["tracking"], "mapping": mapping, "loop_closure": closing}

    def close(self) -> None:
        self._queue.close()

    def _checked(self, scan: Scan) -> Scan:
        """Until a scan is usable, each decides anew whether this is 2D or 3D."""
        points = scan.points
        if not math.isfinite(scan.stamp):
            raise InputError(f"a scan's stamp must be a finite number of seconds, not {scan.stamp}")
        if len(points) > MOST_SCAN_POINTS:
            raise InputError(f"a scan has {len(points)} points; the limit is {MOST_SCAN_POINTS}")
        if self.tracker.matcher is None and len(sample(points)):
            planar = is_of_lasers(points)
            if self._may_choose:
                trial = functools.partial(_trial, self.settings, scan, planar)
                self.device = faster_device(self.settings, "tracking", scan.size, trial)
            self.tracker = Tracker(self.device, self.settings, planar, self._imu)
            self._first = scan
        planar = self.tracker.planar
        first = self._first or scan
        if scan.lidar != first.lidar and not (scan.mount is None and first.mount is None):
            scan = like(first, scan, planar)
            points = scan.points
        if planar == (points.shape[1] == 2) or not len(points) or self.tracker.matcher is None:
            is_deep = planar and points.shape[1] == 3
            return dataclasses.replace(scan, points=points[:, :2]) if is_deep else scan
        if planar and is_thin(points):
            return dataclasses.replace(scan, points=points[:, :2])
        raise InputError(f"a {2 + planar}D scan cannot follow {3 - planar}D scans")

    def _track(self, scan: Scan, step: float) -> tuple[Tracked, Keyframe | None]:
        """The tracker's step, and what of it is worth drawing."""
        tracker = self.tracker
        tracked = tracker.track(scan, step)
        sweep, state, keyframe = tracked.sweep, tracker.state, tracked.keyframe
        self._since_drawn += step
        continuity = max(
            Continuity.RESTART * tracked.is_restart,
            Continuity.SUSPECTED_KIDNAPPING * tracked.is_jolt,
            int(tracked.doubt >= Doubt.UNSURE or tracked.recovered),
        )
        self._last_break = self._logged if continuity else self._last_break
        self._continuity = Continuity(max(self._continuity, continuity))
        is_due = self._since_drawn > _REDRAW_AT_REST and tracked.doubt < Doubt.UNSURE
        is_due |= self.mapper.opened is not None and bool(self._continuity)
        if tracker.matcher is None or sweep is None or not (keyframe or is_due):
            return tracked, None
        self._since_drawn, clear_to = 0.0, scan.clear_to
        since, self._continuity = self._continuity, Continuity.TRACKED
        if keyframe is None:
            points = self.device.download(sweep.straightened(sweep.dense, state.twist))
        else:
            points = keyframe.points
        if scan.mount is not None:
            points = points - sweep.eye.astype(np.float32)
            clear_to = None if clear_to is None else clear_to @ scan.mount[:2, :2].T
        return tracked, Keyframe(
            *(scan.stamp, self._logged, points, clear_to, state.pose @ translation(sweep.eye)),
            *(scan.height, tracker.matcher.scales, 0.0, tracker.slack.total, since),
            is_intermediate=keyframe is None,
            up=tracker.predictor.imu.up(state),
        )

    def _estimate(self, scan: Scan, tracked: Tracked) -> Estimate:
        state, doubt, matcher = tracked.state, tracked.doubt, self.tracker.matcher
        if matcher is not None:
            distance, angle = separation(self._pose, state.pose)
            self._travel += math.hypot(distance, angle * matcher.scales.typical_range / 4)
        self._last, self._pose = (scan, tracked), state.pose
        return Estimate(
            stamp=scan.stamp,
            pose=state.pose.copy(),
            map_pose=state.pose,
            twist=state.twist.copy(),
            overlap=tracked.overlap,
            lost=doubt.is_lost,
            recovered=bool(tracked.recovered),
            degenerate=bool(doubt) and not doubt.is_lost,
            localised=False,
            _covariance=state.covariance,
            _slack=self.tracker.slack.total,
        )

    def _count(self, estimate: Estimate, tracked: Tracked) -> None:
        self.counts["scans"] += 1
        self.counts["lost"] += estimate.lost
        self.counts["degenerate"] += estimate.degenerate
        self.counts["recoveries"] += estimate.recovered
        self.counts["deskewed"] += bool(tracked.sweep and tracked.sweep.half)
        self.doubts.note(estimate.stamp, tracked.doubt)
        if self.tracker.lidar.order < 0 and self.tracker.lidar.is_order_settled:
            self._mention("order", "the lidar sweeps against the order of its point times")
        if self._imu.count:
            self._report_imu()

    def _report_imu(self) -> None:
        """One warning, however often it fails."""
        imu, state = self.tracker.predictor.imu, self.tracker.state
        if imu.fault is not None:
            self._warn("imu", f"the IMU {imu.fault.value}; the lidar goes on alone meanwhile")
        elif imu.found is not None and (stage := len(state.inertial)) not in self._imu_stages:
            self._imu_stages.add(stage)
            found = ", ".join(f"{name} {value}" for name, value in imu.findings(state).items())
            _log.info("the IMU agrees with the lidar: %s", found)

    def _hand_over(self, estimate: Estimate, seen: Keyframe | None) -> None:
        travel = self._travel
        if seen is not None:
            scales, (before, slack) = seen.scales, self._handed
            self._handed = travel, seen.step_covariance
            shift = (0.08 if scales.planar else 0.02) * scales.voxel
            turn = 0.004 if scales.planar else 0.002
            step = np.diag([shift**2] * 3 + [turn**2] * 3) * (travel - before) / scales.submap_step
            step += in_own_axes(seen.step_covariance - slack, seen.pose)
            seen = seen._replace(travel=travel, step_covariance=step)
        self._queue.follow_tracker_to(self.device)
        flags = estimate.lost, estimate.degenerate
        entry = ScanPose(estimate.stamp, self._pose, travel, *flags, self._last_break)
        self._queue.add(entry, seen)
        if self._imu.is_heard and (corrections := self._corrections(estimate)):
            self._queue.amend(corrections)
        self._logged += 1

    def _corrections(self, estimate: Estimate) -> list[tuple[int, Pose]]:
        tracker, imu = self.tracker, self.tracker.predictor.imu
        sweep = self._last and self._last[1].sweep
        if sweep and sweep.half and not sweep.is_bent:
            mark = Mark(estimate.stamp + sweep.middle, sweep.half, tracker.state.pose)
            self._hindsight.note(self._logged, estimate.stamp, self._pose, mark, imu)
        return list(self._hindsight.corrections(imu, tracker.state, tracker.planar))


def _trial(settings: Settings, scan: Scan, planar: bool, device: Device) -> None:
    """One keyframe and two scans on it, which is about the usual mix."""
    tracker = Tracker(device, settings, planar, ImuLog())
    for _ in range(3):
        tracker.track(dataclasses.replace(scan, points=scan.points[:, : 3 - planar]), 0.1)
