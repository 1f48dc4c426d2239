"""Which transforms are ours to publish, given those of everyone else."""

import enum
import logging
import math
from typing import NamedTuple

import numpy as np

from ...geometry import Pose, inverse, separation
from ...pipeline.estimate import Estimate
from ...pipeline.forecast import Forecast
from ...sensors.transforms import TransformTree, is_named_like_odom
from ...settings import Settings

_log = logging.getLogger(__name__)
_SAME_DISTANCE = 0.1  # Two poses that are at most this many metres apart are drawn as one.
_SAME_ANGLE = 0.05  # radians, likewise
_FILTER_LAG = 0.2  # A filter that fuses our pose follows it within this many seconds.
_MAX_SILENCE = 10.0  # After this many seconds of scans, another's `map → odom` has ended.


class Role(enum.Enum):
    ODOMETRY = enum.auto()
    """Between `odom` and a frame of the robot."""
    MAP = enum.auto()
    """Between `map` and `odom`."""
    OWN_ORIGIN = enum.auto()
    """From someone else's `odom` to the frame that our odometry counts from."""
    WHEELS_ORIGIN = enum.auto()
    """From our `odom` to the frame that wheels count from, where that has another name."""


class Link(NamedTuple):
    role: Role
    parent: str
    child: str
    pose: Pose
    """T_parent_child at the scan's stamp."""
    T_base_robot_frame: Pose = np.eye(4)
    is_inverted: bool = False
    """Whether the robot's frame is the parent."""

    def predicted(self, forecast: Forecast, stamp: float) -> Pose:
        """T_parent_child at a time after the scan. Only odometry moves between scans."""
        if self.role is not Role.ODOMETRY:
            return self.pose
        pose = forecast.at(stamp).pose @ self.T_base_robot_frame
        return inverse(pose) if self.is_inverted else pose


class LinkChooser:
    def __init__(self, tree: TransformTree, settings: Settings) -> None:
        self.pose_frame = settings.odom_frame
        """The frame in which an estimate's `pose` is true."""
        self._tree = tree
        self._mode = settings.tf_mode
        self._odom = settings.odom_frame
        self._map = settings.map_frame
        self._foreign_stamp: float | None = None
        """The newest of someone else's `map → odom`."""
        self._foreign_silence = 0.0

    def check_pose_frame(self, estimate: Estimate, base: str) -> None:
        """Our pose counts from our own start, and someone else's `odom` from theirs.

        A filter that fuses our pose keeps the two the same. Wheels do not, and from the moment
        that the two part, ours has a name of its own.
        """
        if self.pose_frame != self._odom or not self._is_odom_foreign(base):
            return
        theirs = self._tree.lookup(self._odom, base, estimate.stamp, hold=True)
        distance, angle = separation(theirs, estimate.pose)
        max_distance = _SAME_DISTANCE + _FILTER_LAG * math.hypot(*estimate.twist[:3])
        max_angle = _SAME_ANGLE + _FILTER_LAG * math.hypot(*estimate.twist[3:])
        if distance > max_distance or angle > max_angle:
            self.pose_frame = f"{self._odom}_lidar"
            _log.info("%s is another node's frame, so ~/odom is in %s", self._odom, self.pose_frame)

    def check_foreign_correction(self, seconds: float) -> None:
        """Take `map → odom` back from a node that has ended. Scans have gone on for `seconds`."""
        stamp = self._tree.newest_stamp(self._odom)
        is_silent = stamp is not None and stamp == self._foreign_stamp
        self._foreign_stamp = stamp
        self._foreign_silence = self._foreign_silence + seconds if is_silent else 0.0
        if self._foreign_silence > _MAX_SILENCE:
            self._tree.forget(self._odom)

    def links(self, estimate: Estimate, base: str) -> list[Link]:
        """What `tf_mode` asks for, less any link that would give a frame a second parent."""
        if self._mode == "inverted":
            return self._inverted_links(estimate, base)
        tree = self._tree
        links = []
        T_odom_base = estimate.pose
        if self._mode == "map" or self._is_odom_foreign(base):
            T_odom_base = tree.lookup(self._odom, base, estimate.stamp, hold=True)
        elif (child := self._frame_below_odom(base)) is not None:
            T_base_child = tree.lookup(base, child, estimate.stamp, hold=True)
            T_odom_child = T_odom_base @ T_base_child
            role = Role.WHEELS_ORIGIN if is_named_like_odom(child) else Role.ODOMETRY
            links.append(Link(role, self._odom, child, T_odom_child, T_base_child))

        would_close_a_loop = not {self._odom, base}.isdisjoint(tree.ancestry(self._map))
        if self._mode == "map" or not (tree.has_parent(self._odom) or would_close_a_loop):
            T_map_odom = estimate.map_pose @ inverse(T_odom_base)
            links.append(Link(Role.MAP, self._map, self._odom, T_map_odom))

        if self.pose_frame != self._odom and not tree.has_parent(self.pose_frame):
            T_odom_origin = T_odom_base @ inverse(estimate.pose)
            links.append(Link(Role.OWN_ORIGIN, self._odom, self.pose_frame, T_odom_origin))
        return links

    def _inverted_links(self, estimate: Estimate, base: str) -> list[Link]:
        T_odom_map = estimate.pose @ inverse(estimate.map_pose)
        return [
            Link(Role.ODOMETRY, base, self._odom, inverse(estimate.pose), is_inverted=True),
            Link(Role.MAP, self._odom, self._map, T_odom_map),
        ]

    def _is_odom_foreign(self, base: str) -> bool:
        """Whether someone else publishes the odometry, and we leave that to them."""
        return self._mode not in ("odom", "inverted") and self._odom in self._tree.ancestry(base)

    def _frame_below_odom(self, base: str) -> str | None:
        """The robot's frame that we give `odom` as its parent, if there is one."""
        tree = self._tree
        ancestry = tree.ancestry(base)
        if self._mode == "odom":
            # This mode overrules another's odometry, but must not tear a frame from its mount.
            for child, parent in zip(ancestry, ancestry[1:], strict=False):
                if not tree.is_static(child) or parent in (self._odom, self._map):
                    return child
            return ancestry[-1]
        root = ancestry[-1]
        return None if self._map in ancestry or root in tree.ancestry(self._odom) else root
