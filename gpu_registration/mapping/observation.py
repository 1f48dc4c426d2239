"""What the back end is told of a scan."""

from typing import NamedTuple

from ..cloud.scales import Scales
from ..geometry import Array, Pose


class Observation(NamedTuple):
    """A placed scan that is worth drawing."""

    points: Array
    clear_to: Array | None
    pose: Pose
    """Of the sensor's place in odom, with the base's axes."""
    height: float | None
    """Of the sensor above the floor, where that is known."""
    scales: Scales
    travel: float
    slack: Array
    is_keyframe: bool
    is_restart: bool
    """Nothing but a guess ties it to the scans before."""
    upsets: int = 0
    """How often the tracker has been unsure, or has jumped, so far."""
    is_jolt: bool = False
    """Since the last one, a scan has fitted the local map far worse than is usual."""
    up: Array | None = None
    """In odom, once an IMU has shown it."""
