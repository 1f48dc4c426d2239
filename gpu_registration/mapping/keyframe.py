"""What the back end is told: the pose of every scan, and the points of some."""

import enum
from typing import NamedTuple

from ..cloud.scales import Scales
from ..geometry import Array, Pose


class Continuity(enum.IntEnum):
    """How a keyframe follows the one before: the worst that happened to any scan in between."""

    TRACKED = 0
    UNCERTAIN = enum.auto()
    """The tracker was unsure, was lost for a while, or jumped to a pose found by search."""
    SUSPECTED_KIDNAPPING = enum.auto()
    """A scan fitted the local map far worse than usual, so this place may only look alike."""
    RESTART = enum.auto()
    """The tracker began a new local map, which only its prediction ties to the last."""


class LaserBeams(NamedTuple):
    """A laser's scan as it came. It shows which of a keyframe's points are neighbours."""

    returns: Array
    """In the sensor's frame, neither downsampled nor deskewed."""
    mount: Pose | None
    """T_base_sensor."""
    max_range: float
    """Returns from further away were not believed."""
    spacing: float
    """Metres. The keyframe has one of the returns in each square of this size."""
    twist: Array
    half_sweep: float
    """Seconds. Deskewing has moved a return by at most `twist` for so long."""


class Keyframe(NamedTuple):
    """A registered scan that is worth mapping."""

    stamp: float
    scan_index: int
    """How many scans came before it."""
    points: Array
    """Deskewed and downsampled, from the sensor's origin along the base's axes."""
    clear_to: Array | None
    """The ends of a laser's beams that hit nothing, in the same frame."""
    pose: Pose
    """Of that frame in odom, at the middle of the sweep and not at `stamp`."""
    height: float | None
    """Of the sensor above the floor, where that is known."""
    scales: Scales
    travel: float
    """Metres since the start, in which turns count too."""
    step_covariance: Array
    """6x6, of the motion since the keyframe before: T_true = T Exp(error), at this `pose`."""
    continuity: Continuity
    is_intermediate: bool
    """It is no part of the tracker's local map, and only refreshes the grid or the localiser."""
    up: Array | None = None
    """Against gravity, in odom, once an IMU has shown it."""
    beams: LaserBeams | None = None
    is_distorted: bool = False
    """It is a sweep, and the first since a start: no twist was known by which to deskew it."""


class ScanPose(NamedTuple):
    """One entry of the trajectory."""

    stamp: float
    pose: Pose
    """T_odom_base."""
    travel: float
    is_lost: bool
    is_degenerate: bool
    last_break: int
    """The index of the latest scan, up to this one, whose continuity was not TRACKED."""
