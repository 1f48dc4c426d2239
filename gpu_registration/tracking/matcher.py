"""What places a scan, given a prediction."""

import collections
from abc import ABC, abstractmethod

from ..cloud.scales import Scales
from ..compute.device import Buffer, Device
from ..geometry import Array, Pose
from ..settings import Settings
from .fix import Fix
from .lidar import Usual
from .prediction import Prediction
from .sweep import Keyframe, Sweep


class Matcher(ABC):
    patience: tuple[float, int]
    """Seconds, and scans, of being lost before it starts afresh."""
    keyframes: collections.deque[Keyframe]

    def __init__(self, device: Device, scales: Scales, settings: Settings) -> None:
        self.device, self.scales, self.settings = device, scales, settings

    @abstractmethod
    def place(self, sweep: Sweep, prediction: Prediction, usual: Usual) -> Fix:
        """The best explanation of the sweep, and any doubt of it."""

    @abstractmethod
    def wants(self, fix: Fix, drawn: Pose) -> bool:
        """Whether this scan should become a keyframe. Its lidar's last one was `drawn` there."""

    @abstractmethod
    def add(self, points: Buffer, eye: Array, pose: Pose) -> None:
        """Take a keyframe. It joins `keyframes` last of all, when the device can no longer fail."""

    def misfit(self, sweep: Sweep, prediction: Prediction) -> float:
        """In nats, for comparing two ways of deskewing; 0 where the twist is no part of a match."""
        return 0.0

    def rescale(self, scales: Scales) -> None:
        """Take scales whose voxel is unchanged."""
        self.scales = scales

    def redrawn(self, device: Device, scales: Scales) -> "Matcher":
        """The same keyframes, at another scale or on another device."""
        matcher = type(self)(device, scales, self.settings)
        for points, eye, pose in self.keyframes:
            matcher.add(device.upload(points), eye, pose)
        return matcher
