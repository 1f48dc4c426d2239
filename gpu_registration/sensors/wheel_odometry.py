"""The pose that a robot's wheels give for a scan, from TF or from a topic of Odometry."""

from types import SimpleNamespace as Fields
from typing import Any, NamedTuple

from ..geometry import Pose
from ..settings import Settings
from .messages import frame_of, transform_of
from .transforms import MissingTransform, TransformTree, is_named_like_odom

_MAX_SILENCE = 5.0  # So many seconds of scans without a pose are no start-up, and are reported.
# A topic's own frames may be empty, or be ours, so its poses are kept under these names.
_TOPIC_PARENT = "the wheels' odom"
_TOPIC_CHILD = "the wheels"


class WheelPoses(NamedTuple):
    """At most one of them is known."""

    of_sensor: Pose | None = None
    unlinked: Pose | None = None
    """Of a frame of the robot that no transform links to the sensor."""


class WheelOdometry:
    def __init__(self, tree: TransformTree, settings: Settings, history: float) -> None:
        self.uses_tf = settings.wheel_odometry and not settings.wheel_topic
        """The node turns this off when what is on TF is its own odometry, come back."""
        self.is_from_tf = False
        """Whether TF gave the sensor's pose for the latest scan, so that no topic is needed."""
        self.trouble: str | None = None
        """Why there have been no wheels for a while, although the robot has some."""
        self._tree = tree
        self._odom_frame = settings.odom_frame
        self._from_topic = TransformTree(history)
        self._topic_frame: str | None = None
        """The frame whose pose the topic gives, once it has given one."""
        self._missing_since: float | None = None

    def take(self, odometry: Any) -> None:
        """Take an Odometry message."""
        transform = transform_of(odometry)
        transform.header = Fields(stamp=odometry.header.stamp, frame_id=_TOPIC_PARENT)
        transform.child_frame_id = _TOPIC_CHILD
        self._from_topic.add(transform, static=False)
        if self._from_topic.has_parent(_TOPIC_CHILD):
            self._topic_frame = frame_of(odometry.child_frame_id)

    def poses_at(self, stamp: float, sensor_frame: str) -> WheelPoses:
        """From the first source that has one. A source that is linked to the sensor is better."""
        failure = None
        self.is_from_tf = False
        self.trouble = None
        for source in (self._by_linked_tf, self._by_topic, self._by_unlinked_tf):
            try:
                poses = source(stamp, sensor_frame)
            except MissingTransform as error:
                failure = failure or error
                continue
            if poses is not None:
                self._missing_since = None
                return poses
        if failure is not None:
            if self._missing_since is None:
                self._missing_since = stamp
            if stamp - self._missing_since > _MAX_SILENCE:
                self.trouble = f"going on without wheel odometry: {failure}"
        return WheelPoses()

    def _by_linked_tf(self, stamp: float, sensor_frame: str) -> WheelPoses | None:
        odom = self._odom_among(self._tree.ancestry(sensor_frame)[1:])
        if odom is None:
            return None
        pose = self._tree.lookup(odom, sensor_frame, stamp)
        self.is_from_tf = True
        return WheelPoses(of_sensor=pose)

    def _by_topic(self, stamp: float, sensor_frame: str) -> WheelPoses | None:
        frame = self._topic_frame
        if frame is None:
            return None
        pose = self._from_topic.lookup(_TOPIC_PARENT, _TOPIC_CHILD, stamp)
        if not frame or not self._tree.are_linked(frame, sensor_frame):
            return WheelPoses(unlinked=pose)
        return WheelPoses(of_sensor=pose @ self._tree.lookup(frame, sensor_frame, stamp))

    def _by_unlinked_tf(self, stamp: float, sensor_frame: str) -> WheelPoses | None:
        """TF may move a base in odom, and not say where the sensor is on that base."""
        moving = self._tree.moving_links()
        odom = self._odom_among(list(moving.values()))
        robots = [child for child, parent in moving.items() if parent == odom]
        if odom is None or len(robots) != 1 or self._tree.are_linked(odom, sensor_frame):
            return None
        return WheelPoses(unlinked=self._tree.lookup(odom, robots[0], stamp))

    def _odom_among(self, frames: list[str]) -> str | None:
        """`odom_frame`, or a frame that is named like it, such as robot1/odom."""
        if not self.uses_tf:
            return None
        if self._odom_frame in frames:
            return self._odom_frame
        return next(filter(is_named_like_odom, frames), None)
