"""The front end: one scan in, its pose in the odom frame out."""

import copy
import math
from typing import NamedTuple

import numpy as np

from ..cloud.scan import Scan, sample
from ..compute.device import Device
from ..geometry import PLANAR_AXES, Array, Pose, exp, flattened, orthonormal
from ..registration.methods import check_method
from ..settings import Settings
from .matchers import Fix, Gap, Matcher, Placed, ScanToScan
from .prediction import Motion
from .scales import Scales, reach_of
from .scan_to_map import ScanToMap
from .sweep import Sweep

FEWEST_POINTS = 10
_CLOSE = 0.15  # seconds
_PATIENCE = 2.0, 5  # seconds, and scans, of being lost before the local map starts afresh


class Tracked(NamedTuple):
    pose: Pose
    """Of the sensor, with the base's axes, at the scan's stamp."""
    fix: Fix | None
    """None for a lost scan, and for one that starts a local map."""
    lost: bool
    sweep: Sweep | None = None
    is_keyframe: bool = False


class Tracker:
    def __init__(self, device: Device, settings: Settings, planar: bool, start: Pose) -> None:
        check_method(settings.method, planar)
        self.device, self.settings, self.planar = device, settings, planar
        self.motion = Motion(start)
        self.slack = np.zeros((6, 6))
        """Covariance gathered while the pose was predicted and not observed."""
        self.matcher: Matcher | None = None
        self._reach, self._has_jumped = 0.0, False
        self._first: tuple[Sweep, Pose] | None = None
        self._middle, self._last_seen = 0.0, start
        self._lost_seconds, self._lost_scans = 0.0, 0

    def track(self, scan: Scan, step: float) -> Tracked:
        """Place a scan that comes `step` seconds after the last."""
        matcher, motion = self.matcher, self.motion
        if matcher is None:
            return self._start(scan, self._predictions(scan, step)[0])
        sweep = Sweep(self.device, scan, matcher.scales, self.settings, motion.twist)
        step = max(step + sweep.middle - self._middle, step / 2)
        self._middle = sweep.middle
        sweep.follows_after(step)
        guesses = self._predictions(scan, step)
        if len(sweep.dense) < FEWEST_POINTS:
            return self._coast(guesses[0], step)

        gap = Gap(self._lost_seconds + step, bool(self._lost_scans) or not motion.is_known)
        fix = matcher.place(sweep, guesses, gap)
        if fix is None:
            return self._lose(scan, guesses[0], step)
        fix = self._follow(matcher, sweep, fix, step)

        if fix.equations.is_degenerate:
            self._gather_slack(fix.equations.uncertainty(0)[1], step)
        is_keyframe = matcher.wants(fix)
        if is_keyframe:
            self._add_keyframe(matcher, scan, sweep)
        return Tracked(self._at_stamp(sweep.twist), fix, False, sweep, is_keyframe)

    def checkpoint(self) -> "Tracker":
        """A copy to go back to, should the device fail in the middle of a scan."""
        saved = copy.copy(self)
        saved.motion = copy.copy(self.motion)
        return saved

    def move_to(self, device: Device) -> None:
        """Carry on with another device, from what the host still holds."""
        self.device, self._first = device, None
        if self.matcher is not None:
            self._rebuild(self.matcher.scales, list(self.matcher.keyframes))

    def _predictions(self, scan: Scan, step: float) -> list[Pose]:
        guesses = self.motion.predictions(step, scan.wheel_pose)
        if self.planar and scan.wheel_pose is not None:
            guesses[0] = flattened(guesses[0])
        return guesses

    def _start(self, scan: Scan, pose: Pose) -> Tracked:
        """Begin a local map, if this scan can carry one."""
        self.motion.pose = pose
        some = sample(scan.points)
        ranges = np.linalg.norm(some, axis=1)
        # Some drivers begin with scans whose ranges are all alike.
        if len(some) < FEWEST_POINTS or np.ptp(ranges) < 1e-4 * ranges[0]:
            return Tracked(pose, None, True)
        self._reach = reach_of(some)
        scales = Scales.derive(self.planar, self._reach, self.settings.voxel_size)
        sweep = Sweep(self.device, scan, scales, self.settings, self.motion.twist)
        if len(sweep.dense) < FEWEST_POINTS:
            return Tracked(pose, None, True)
        self._rebuild(scales, []).add(sweep.straightened(sweep.dense), pose)
        self._first, self._middle = (sweep, pose), sweep.middle
        self.motion.is_known, self._lost_seconds, self._lost_scans = False, 0.0, 0
        return Tracked(pose, None, False, sweep, True)

    def _follow(self, matcher: Matcher, sweep: Sweep, fix: Fix, step: float) -> Fix:
        """Take the fix into the motion; if that changes the twist much, deskew and match again."""
        motion, scales = self.motion, matcher.scales
        # A jump between two close scans is a gap that the stamps hide, unless it goes on.
        is_jump = fix.recovered and motion.is_known and step < _CLOSE and not self._has_jumped
        self._has_jumped = is_jump
        if is_jump and not self._lost_scans:
            motion.pose = fix.pose
            return fix
        if self._lost_scans:  # the error of a long prediction is no velocity
            fix, step = fix._replace(recovered=True), step + self._lost_seconds
            motion.pose = self._last_seen
        twist = motion.twist_to(fix.pose, step)
        before, sweep.twist = sweep.twist, sweep.twist_given(twist)
        change = np.abs(sweep.twist - before).tolist()
        smear = (max(change[:3]) + max(change[3:]) * scales.reach) * sweep.duration / 2
        if smear > scales.tolerance / 4:
            if self._first is not None:
                fix = self._straighten_first(matcher, *self._first, twist, fix)
            fix = (self.matcher or matcher).settle(sweep, fix)
            twist = motion.twist_to(fix.pose, step)
            sweep.twist = sweep.twist_given(twist)
        motion.pose, motion.twist, motion.is_known = fix.pose, twist, True
        self._first, self._lost_seconds, self._lost_scans = None, 0.0, 0
        return fix

    def _straighten_first(
        self, matcher: Matcher, first: Sweep, pose: Pose, twist: Array, fix: Fix
    ) -> Fix:
        """The first scan was taken on the move: now that the twist is known, lay it down again."""
        self.motion.pose = pose @ exp((twist * first.middle).tolist())
        first.twist = twist
        self._rebuild(matcher.scales, []).add(first.straightened(first.dense), self.motion.pose)
        return fix._replace(pose=fix.pose @ exp((twist * first.middle).tolist()))

    def _add_keyframe(self, matcher: Matcher, scan: Scan, sweep: Sweep) -> None:
        matcher, self.motion.pose = self.matcher or matcher, orthonormal(self.motion.pose)
        matcher.add(sweep.straightened(sweep.dense), self.motion.pose)
        self._reach *= (reach_of(sample(scan.points, 256)) / self._reach) ** 0.1
        if abs(math.log(self._reach / matcher.scales.reach)) > math.log(1.4):
            scales = Scales.derive(self.planar, self._reach, self.settings.voxel_size)
            if scales.voxel == matcher.scales.voxel:
                matcher.rescale(scales)
            else:
                self._rebuild(scales, list(matcher.keyframes))

    def _rebuild(self, scales: Scales, keyframes: list[Placed]) -> Matcher:
        kind = ScanToMap if self.settings.method == "auto" else ScanToScan
        matcher = kind(self.device, scales, self.settings)
        for points, pose in keyframes:
            matcher.add(self.device.upload(points), pose)
        self.matcher = matcher
        return matcher

    def _lose(self, scan: Scan, prediction: Pose, step: float) -> Tracked:
        coasted = self._coast(prediction, step)
        patience = _PATIENCE if self.settings.method == "auto" else (0.0, 2)
        if self._lost_seconds > patience[0] and self._lost_scans >= patience[1]:
            return self._start(scan, prediction)._replace(lost=True)
        return coasted

    def _coast(self, prediction: Pose, step: float) -> Tracked:
        if not self._lost_scans:
            self._last_seen = self.motion.pose
        self._lost_seconds, self._lost_scans = self._lost_seconds + step, self._lost_scans + 1
        self.motion.pose = prediction
        if self._lost_seconds > _PATIENCE[0]:  # a blind sensor must not sail on for ever
            self.motion.twist = self.motion.twist * math.exp(-step)
        free = np.zeros(6)
        free[PLANAR_AXES if self.planar else slice(None)] = 1
        self._gather_slack(np.diag(free * (1, 1, 1, 0.1, 0.1, 0.1)), step)
        return Tracked(self._at_stamp(self.motion.twist), None, True)

    def _gather_slack(self, unobserved: Array, step: float) -> None:
        speed = math.hypot(*self.motion.twist[:3].tolist())
        self.slack = self.slack + unobserved * (0.03 + 0.2 * speed) ** 2 * step

    def _at_stamp(self, twist: Array) -> Pose:
        if not self._middle:
            return self.motion.pose
        return self.motion.pose @ exp((twist * -self._middle).tolist())
