"""What places one scan, and the matcher that runs a published method scan to scan."""

import collections
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..cloud.cloud import Cloud
from ..compute.device import Buffer, Device
from ..geometry import Array, Pose, inverse, separation
from ..registration.methods import align
from ..registration.optimiser import Equations
from ..settings import Settings
from .scales import Scales
from .sweep import Sweep


class Placed(NamedTuple):
    """A keyframe's points, kept on the host so that a matcher can be made anew from them."""

    points: Array
    pose: Pose


class Gap(NamedTuple):
    """The time since a scan was last placed."""

    seconds: float
    is_blind: bool
    """The velocity is unknown, as at the start and after a lost scan."""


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
    def place(self, sweep: Sweep, guesses: list[Pose], gap: Gap) -> Fix | None:
        """The scan's pose, or None if nothing explains it. `guesses` end with the last pose."""

    def settle(self, sweep: Sweep, fix: Fix) -> Fix:
        """The same fix, refined now that the sweep has a better twist."""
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

    def _cloud(self, points: Buffer) -> Cloud:
        spacing = self.scales.match_spacing
        return Cloud(self.device, points, spacing, self.scales.planar, np.zeros(3)).thinned(spacing)


class ScanToScan(Matcher):
    """One published method, alone. At rest the reference stays, so that noise does not add up."""

    _reference: Cloud

    def place(self, sweep: Sweep, guesses: list[Pose], gap: Gap) -> Fix | None:
        anchor = self.keyframes[-1].pose
        source = self._cloud(sweep.straightened(sweep.dense))
        match = align(source, self._reference, inverse(anchor) @ guesses[0], self.settings)
        if match.is_astray:
            return None
        return Fix(anchor @ match.pose, match.equations.turned(anchor), match.overlap)

    def add(self, points: Buffer, pose: Pose) -> None:
        super().add(points, pose)
        self._reference = self._cloud(points)

    def wants(self, fix: Fix) -> bool:
        return self._moved(fix.pose) > self.scales.tolerance
