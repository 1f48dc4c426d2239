"""What registers a scan, given a prior."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from ...cloud.scales import Scales
from ...compute.algebra import State
from ...compute.device import Buffer
from ...geometry import Array, Pose
from ...registration.judgement import Evidence
from ..filter.prior import Prior, Span
from ..scan.baseline import ScoreBaseline
from ..scan.sweep import Sweep
from ..status import TrackingStatus


class LocalKeyframe(NamedTuple):
    """On the host, so that a local map can be built anew at another scale or on another device."""

    points: Array
    """Deskewed, in the base frame."""
    sensor_origin: Array
    pose: Pose
    range_limit: float


class MatchResult(NamedTuple):
    """One explanation of a scan, and the verdict on it."""

    state: State
    """The posterior."""
    pose: Pose
    evidence: Evidence
    log_odds: float
    """That the pose is right, by the evidence alone."""
    score: float
    """The same with the log of the prior added."""
    rmse: float
    status: TrackingStatus = TrackingStatus.TRACKED
    is_recovered: bool = False
    is_jump: bool = False
    """No body could have moved so far from the prediction."""
    is_ruled_out: bool = False
    """By wheels or an IMU, whatever its score."""
    is_disputed: bool = False
    """The scan and another sensor disagree, and nothing shows which is wrong."""


class Registration(NamedTuple):
    """A match, with what it was found from."""

    span: Span
    prior: Prior
    sweep: Sweep
    match: MatchResult


class Matcher(ABC):
    scales: Scales
    keyframes: tuple[LocalKeyframe, ...] = ()
    """The latest, which are enough to build it anew."""

    @abstractmethod
    def register(
        self, sweep: Sweep, prior: Prior, baseline: ScoreBaseline, last_pose: Pose
    ) -> MatchResult:
        """The best explanation of the sweep. A scan was last registered at `last_pose`."""

    @abstractmethod
    def wants_keyframe(self, match: MatchResult, keyframe_pose: Pose) -> bool:
        """Whether this scan should be inserted, given the pose of its lidar's last keyframe."""

    @abstractmethod
    def insert(self, points: Buffer, sensor_origin: Array, pose: Pose, range_limit: float) -> None:
        """Take a keyframe, which becomes the last of `keyframes`."""

    @abstractmethod
    def gives_up(self, lost_seconds: float, lost_scans: int) -> bool:
        """Whether the tracker has been lost for so long that it should start afresh."""

    def mean_cost(self, sweep: Sweep, prior: Prior) -> float:
        """Of a point, for comparing two ways of deskewing; 0 if the twist is no part of a match."""
        return 0.0

    def set_scales(self, scales: Scales) -> None:
        """Take scales whose voxel is unchanged."""
        self.scales = scales
