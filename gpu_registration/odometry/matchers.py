"""Placing one scan: against the local map, with recovery, or against the scan before it."""

import collections
import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..cloud.cloud import Cloud
from ..cloud.scan import as_xyz
from ..compute.device import Buffer, Device
from ..geometry import Array, Pose, inverse, separation, transform
from ..registration.ars import Prior
from ..registration.methods import align, global_guesses
from ..registration.optimiser import Equations, Fit
from ..settings import Settings
from .scales import Scales
from .sweep import Sweep
from .voxel_map import VoxelMap


class Placed(NamedTuple):
    """A keyframe's points, kept on the host so that a matcher can be made anew from them."""

    points: Array
    pose: Pose


class Fix(NamedTuple):
    pose: Pose
    equations: Equations
    overlap: float
    recovered: bool = False


class Matcher(ABC):
    def __init__(self, device: Device, scales: Scales, settings: Settings) -> None:
        self.device, self.scales, self.settings = device, scales, settings
        self.keyframes: collections.deque[Placed] = collections.deque(maxlen=20)

    @abstractmethod
    def place(self, sweep: Sweep, twist: Array, guesses: list[Pose], doubt: float) -> Fix | None:
        """The scan's pose, or None if nothing explains it.

        `doubt` is for how many seconds the motion is unknown: 0 while tracking goes well.
        """

    def settle(self, sweep: Sweep, twist: Array, fix: Fix) -> Fix:
        """The same fix, refined with the scan deskewed by a better twist."""
        return fix

    def add(self, points: Buffer, pose: Pose) -> None:
        self.keyframes.append(Placed(self.device.download(points), pose))

    def rescale(self, scales: Scales) -> None:
        """Take scales whose voxel is unchanged."""
        self.scales = scales

    @abstractmethod
    def wants(self, fix: Fix) -> bool:
        """Whether this scan should become a keyframe."""

    def _moved(self, pose: Pose) -> float:
        distance, angle = separation(self.keyframes[-1].pose, pose)
        return distance + angle * self.scales.reach / 2

    def _cloud(self, points: Buffer, viewpoint: Array | None = None) -> Cloud:
        spacing = self.scales.match_spacing
        return Cloud(self.device, points, spacing, self.scales.planar, viewpoint).thinned(spacing)


class ScanToMap(Matcher):
    """Track locally, verify, recover globally."""

    def __init__(self, device: Device, scales: Scales, settings: Settings) -> None:
        super().__init__(device, scales, settings)
        self.map = VoxelMap(device, scales, memory=40 if scales.planar else 30)
        self._usual_overlap = 0.0

    def place(self, sweep: Sweep, twist: Array, guesses: list[Pose], doubt: float) -> Fix | None:
        points = sweep.sparse.deskewed(sweep.middle, twist)
        wide = self.scales.voxel * (1.5 if self.scales.planar else 0.45)
        fix = self._fix(self.map.refine(points, guesses[0], wide, self._iterations), len(points))
        if doubt or not self._is_sound(fix):
            fix = self._recover(sweep, twist, guesses, doubt, fix)
        if not self._is_possible(fix):
            return None
        self._usual_overlap += (fix.overlap - self._usual_overlap) * (
            0.2 if self._usual_overlap else 1
        )
        return fix

    def settle(self, sweep: Sweep, twist: Array, fix: Fix) -> Fix:
        points = sweep.sparse.deskewed(sweep.middle, twist)
        fit = self.map.refine(points, fix.pose, 0.0, self._iterations)
        return self._fix(fit, len(points))._replace(recovered=fix.recovered)

    def add(self, points: Buffer, pose: Pose) -> None:
        super().add(points, pose)
        self.map.insert(points, pose)

    def rescale(self, scales: Scales) -> None:
        self.scales = self.map.scales = scales

    def wants(self, fix: Fix) -> bool:
        moved = self._moved(fix.pose) / self.scales.keyframe_step
        return moved > 1 or (moved > 0.25 and fix.overlap < 0.75)

    @property
    def _iterations(self) -> int:
        return min(self.settings.max_iterations, 25)

    def _fix(self, fit: Fit, count: int) -> Fix:
        return Fix(fit.pose, fit.equations, fit.equations.agreeing / count)

    def _is_sound(self, fix: Fix) -> bool:
        """As good as the recent matches were."""
        return fix.overlap > max(0.85 * self._usual_overlap, 0.5)

    def _is_possible(self, fix: Fix) -> bool:
        equations = fix.equations
        return fix.overlap > 0.25 and equations.agreeing > max(0.5 * equations.paired, 8)

    def _recover(
        self, sweep: Sweep, twist: Array, guesses: list[Pose], doubt: float, local: Fix
    ) -> Fix:
        """The best of the other predictions and of global registration, if clearly better."""
        points, scales = sweep.sparse.deskewed(sweep.middle, twist), self.scales
        prediction = guesses[0]
        seconds = max(doubt, 0.3)
        leeway = (
            min(scales.reach * seconds, 2 * scales.reach) + separation(prediction, guesses[-1])[0]
        )

        def merit(fix: Fix) -> float:
            distance, angle = separation(fix.pose, prediction)
            return fix.overlap * (1 - 0.1 * distance / leeway - 0.05 * angle / seconds)

        def best_from(starts: list[Pose], wide: float) -> Fix:
            fits = (self.map.refine(points, start, wide, self._iterations) for start in starts)
            return max((self._fix(fit, len(points)) for fit in fits), key=merit, default=local)

        best = best_from(guesses, scales.voxel * (3 if scales.planar else 1))
        best = max(local, best, key=merit)
        if doubt or not self._is_sound(best):
            source = self._cloud(sweep.dense.deskewed(sweep.middle, twist), np.zeros(3))
            anchor = self.keyframes[-1].pose
            prior = Prior(inverse(anchor) @ prediction, leeway, min(3 * seconds, math.pi))
            for found in global_guesses(source, self._surroundings(), prior):
                starts = [anchor @ pose for pose in found]
                best = max(best, best_from(starts, scales.voxel), key=merit)
                if self._is_sound(best):
                    break
        if merit(best) < 1.05 * merit(local):
            return local
        distance, angle = separation(best.pose, local.pose)
        return best._replace(recovered=distance + angle * scales.reach > scales.voxel)

    def _surroundings(self) -> Cloud:
        """The latest keyframes, in the frame of the last."""
        latest = list(self.keyframes)[::-1][: 12 if self.scales.planar else 2]
        to_last = inverse(latest[0].pose)
        points = np.vstack([transform(to_last @ pose, points) for points, pose in latest])
        return self._cloud(self.device.upload(as_xyz(points)), np.zeros(3))


class ScanToScan(Matcher):
    """One published method, alone. At rest the reference stays, so that noise does not add up."""

    _reference: Cloud

    def place(self, sweep: Sweep, twist: Array, guesses: list[Pose], doubt: float) -> Fix | None:
        anchor = self.keyframes[-1].pose
        source = self._cloud(sweep.dense.deskewed(sweep.middle, twist), np.zeros(3))
        match = align(source, self._reference, inverse(anchor) @ guesses[0], self.settings)
        if match.overlap < 0.2 or match.agreement < 0.4:
            return None
        return Fix(anchor @ match.pose, match.equations.turned(anchor), match.overlap)

    def add(self, points: Buffer, pose: Pose) -> None:
        super().add(points, pose)
        self._reference = self._cloud(points, np.zeros(3))

    def wants(self, fix: Fix) -> bool:
        return self._moved(fix.pose) > self.scales.tolerance
