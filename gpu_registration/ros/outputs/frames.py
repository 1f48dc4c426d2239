"""TF: listening to everyone else's transforms, and publishing ours without contradicting them.

Nav2 looks transforms up at the present, and a scan is from the past. So ours are also sent at a
steady rate and dated ahead: `map → odom` as it stands, and `odom → base` as it is predicted.
"""

import functools
import logging
import threading
import time
from typing import Any, NamedTuple

import numpy as np
from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from tf2_msgs.msg import TFMessage

from ...geometry import Pose, inverse
from ...pipeline.estimate import Estimate
from ...pipeline.forecast import Forecast
from ...sensors.messages import TRANSFORMS
from ...sensors.receiver import Receiver
from ...sensors.transforms import MissingTransform
from ..compat import quaternion_from_matrix
from ..convert import ros_time
from ..inputs.polling import PolledSubscription, Report, queue_of

_log = logging.getLogger(__name__)
_LISTEN_TIME = 1.0  # `auto` listens for this many seconds before it gives a frame a parent.
_MAX_SCAN_AGE = 2.0  # TF stops this many seconds after the last scan, so that Nav2 stops the robot.
_MAX_PREDICTION = 0.15  # A frame of the robot is dated ahead by at most this many seconds.
_REPEATS = 3  # A transform is sent this often within the time that it is dated ahead.
_MIN_REPEAT_PERIOD = 0.02  # seconds
_MAX_REPEAT_PERIOD = 0.15  # seconds
_REMEMBERED = 1024  # This many of our own transforms are recognised when they come back.


class Link(NamedTuple):
    """A transform that we publish."""

    parent: str
    child: str
    pose: Pose
    """T_parent_child at the scan's stamp."""
    T_base_robot_frame: Pose | None = None
    """Set for the link between `odom` and a frame of the robot; None between `map` and `odom`."""
    is_inverted: bool = False
    """Whether the robot's frame is the parent."""

    @property
    def is_odometry(self) -> bool:
        return self.T_base_robot_frame is not None

    def predicted(self, forecast: Forecast, stamp: float) -> Pose:
        """T_parent_child at a time after the scan."""
        if self.T_base_robot_frame is None:
            return self.pose
        pose = forecast.at(stamp).pose @ self.T_base_robot_frame
        return inverse(pose) if self.is_inverted else pose


class _Published(NamedTuple):
    time: float
    """On the monotonic clock."""
    forecast: Forecast
    links: list[Link]


class Frames:
    def __init__(self, node: Node, receiver: Receiver, report: Report) -> None:
        self.published = "nothing"
        """The links that we publish, in words."""
        self._node = node
        self._tree = receiver.transforms
        self._settings = receiver.settings
        self._report = report
        self._own_signatures: dict[tuple[object, ...], None] = {}
        """An ordered set, the oldest first."""
        self._listening_since = time.monotonic()
        self._first_pose_time: float | None = None
        self._postponed: functools.partial[None] | None = None
        """The latest call of `publish`, while `auto` is still listening."""
        self._latest: _Published | None = None
        self._sending = threading.RLock()
        self._closed = threading.Event()

        # A driver latches /tf_static, but a bag may replay it as volatile.
        latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._subscriptions = [
            self._subscribe("/tf", queue_of(1000), static=False),
            self._subscribe("/tf_static", latched, static=True),
            self._subscribe("/tf_static", queue_of(100), static=True),
        ]
        self._repeater = threading.Thread(target=self._run_repeater, daemon=True)
        if self._settings.tf_mode != "off":
            self._publisher = node.create_publisher(TFMessage, "/tf", 100)
            self._repeater.start()

    def listen(self) -> None:
        """Take the transforms that others have sent into the tree."""
        for subscription in self._subscriptions:
            subscription.drain()

    def publish(self, forecast: Forecast, stamp: Any, frame: str, has_map_pose: bool) -> None:
        """`forecast` gives the pose of `frame`. The link to `map` waits for `has_map_pose`."""
        estimate = forecast.estimate
        with self._sending:
            previous = self._latest
            is_repeat = previous is not None and previous.forecast.estimate.stamp == estimate.stamp
            if self._settings.tf_mode == "off" or is_repeat:
                return
            if self._is_still_listening():
                self._postponed = functools.partial(
                    self.publish, forecast, stamp, frame=frame, has_map_pose=has_map_pose
                )
                return
            self._postponed = None
            try:
                links = self._links(estimate, frame)
            except MissingTransform as error:
                self._report("tf", f"cannot publish map to odom: {error}")
                return
            self._announce(links)
            links = [link for link in links if link.is_odometry or has_map_pose]
            self._latest = _Published(time.monotonic(), forecast, links)

            # Odometry goes out under the scan's stamp. So does the very first link to `map`,
            # so that this scan can be looked up in the map.
            is_map_new = previous is None or all(link.is_odometry for link in previous.links)
            exact = [link for link in links if link.is_odometry or is_map_new]
            self._send([_stamped(link, link.pose, stamp) for link in exact])

            # Where the repeater cannot date the link to `map` ahead, that is done once a scan.
            tolerance = self._settings.transform_tolerance
            if (tolerance or not is_map_new) and self._age(estimate) is None:
                ahead = ros_time(estimate.stamp + tolerance) if tolerance else stamp
                map_links = [link for link in links if not link.is_odometry]
                self._send([_stamped(link, link.pose, ahead) for link in map_links])

    def close(self) -> None:
        self._closed.set()
        if self._repeater.is_alive():
            self._repeater.join()

    def _run_repeater(self) -> None:
        period = _MAX_REPEAT_PERIOD
        while not self._closed.wait(period):
            with self._sending:
                if self._postponed is not None:
                    self._postponed()
                period = self._repeat()

    def _repeat(self) -> float:
        """Send the latest links again, dated ahead. Returns the seconds until the next time."""
        if self._latest is None or time.monotonic() - self._latest.time > _MAX_SCAN_AGE:
            return _MAX_REPEAT_PERIOD
        _, forecast, links = self._latest
        estimate = forecast.estimate
        if (age := self._age(estimate)) is not None:
            messages = []
            for link in links:
                stamp = estimate.stamp + age + self._seconds_ahead(link)
                messages.append(_stamped(link, link.predicted(forecast, stamp), ros_time(stamp)))
            self._send(messages)
        period = min(map(self._seconds_ahead, links), default=1) / _REPEATS
        return min(max(period, _MIN_REPEAT_PERIOD), _MAX_REPEAT_PERIOD)

    def _seconds_ahead(self, link: Link) -> float:
        tolerance = self._settings.transform_tolerance
        return min(tolerance, _MAX_PREDICTION) if link.is_odometry else tolerance

    def _age(self, estimate: Estimate) -> float | None:
        """Seconds since the scan. None if nothing is dated ahead, or the clocks differ."""
        age = self._node.get_clock().now().nanoseconds * 1e-9 - estimate.stamp
        return age if self._settings.transform_tolerance and abs(age) < 2 * _MAX_SCAN_AGE else None

    def _send(self, messages: list[TransformStamped]) -> None:
        own = self._own_signatures
        # A simulated clock stands still between its ticks, and tf2 complains of repeats.
        messages = [message for message in messages if _signature(message) not in own]
        own.update(dict.fromkeys(map(_signature, messages)))
        while len(own) > _REMEMBERED:
            del own[next(iter(own))]
        if messages:
            self._publisher.publish(TFMessage(transforms=messages))

    def _announce(self, links: list[Link]) -> None:
        published = " and ".join(f"{link.parent} -> {link.child}" for link in links) or "nothing"
        if not links:
            advice = "set tf_mode to off, or rename them"
            self._report("tf", f"others already give our frames a parent; {advice}")
        if published != self.published:
            self.published = published
            _log.info("publishing %s on TF", published)

    def _links(self, estimate: Estimate, base: str) -> list[Link]:
        """What `tf_mode` asks for, less any link that would give a frame a second parent."""
        tree = self._tree
        mode = self._settings.tf_mode
        odom = self._settings.odom_frame
        map_frame = self._settings.map_frame
        T_odom_base = estimate.pose
        if mode == "inverted":
            T_base_odom = inverse(T_odom_base)
            return [
                Link(base, odom, T_base_odom, T_base_robot_frame=np.eye(4), is_inverted=True),
                Link(odom, map_frame, T_odom_base @ inverse(estimate.map_pose)),
            ]

        links: list[Link] = []
        ancestry = tree.ancestry(base)
        root = ancestry[-1]
        if mode == "map" or (mode == "auto" and odom in ancestry):
            # Someone else publishes the odometry, so `map → odom` must correct theirs.
            T_odom_base = tree.lookup(odom, base, estimate.stamp, hold=True)
        elif mode == "odom":
            links.append(Link(odom, base, T_odom_base, T_base_robot_frame=np.eye(4)))
        elif map_frame not in ancestry and root not in tree.ancestry(odom):
            T_base_root = tree.lookup(base, root, estimate.stamp, hold=True)
            T_odom_root = T_odom_base @ T_base_root
            links.append(Link(odom, root, T_odom_root, T_base_robot_frame=T_base_root))

        would_close_a_loop = not {odom, base}.isdisjoint(tree.ancestry(map_frame))
        if mode == "map" or not (tree.has_parent(odom) or would_close_a_loop):
            links.append(Link(map_frame, odom, estimate.map_pose @ inverse(T_odom_base)))
        return links

    def _is_still_listening(self) -> bool:
        """Whether `auto` must wait to learn which frames have parents.

        A bag's transforms may start only with its scans. So if there are other publishers on TF,
        the wait counts from the first pose, and not from the node's start.
        """
        now = time.monotonic()
        if self._first_pose_time is None:
            self._first_pose_time = now
        if self._settings.tf_mode != "auto" or now - self._first_pose_time > _LISTEN_TIME:
            return False
        node = self._node
        publishers = sum(
            node.count_publishers(node.resolve_topic_name(topic)) for topic in ("/tf", "/tf_static")
        )
        has_other_publishers = publishers > 1
        return has_other_publishers or now - self._listening_since < _LISTEN_TIME

    def _subscribe(self, topic: str, qos: QoSProfile, static: bool) -> PolledSubscription:
        def on_message(message: Any, _: float) -> None:
            for transform in message.transforms:
                if _signature(transform) not in self._own_signatures:
                    self._tree.add(transform, static)

        return PolledSubscription(
            self._node, TRANSFORMS, topic, qos=qos, on_message=on_message, report=self._report
        )


def _signature(message: Any) -> tuple[object, ...]:
    """Enough of a TransformStamped to know our own by, when they come back."""
    header = message.header
    return (
        header.stamp.nanosec,
        header.stamp.sec,
        header.frame_id,
        message.child_frame_id,
        message.transform.translation.x,
        message.transform.rotation.z,
    )


def _stamped(link: Link, pose: Pose, stamp: Any) -> TransformStamped:
    message = TransformStamped(child_frame_id=link.child)
    message.header.stamp = stamp
    message.header.frame_id = link.parent
    set_pose(message.transform.translation, message.transform.rotation, pose)
    return message


def set_pose(position: Any, orientation: Any, pose: Pose) -> None:
    position.x, position.y, position.z = pose[:3, 3].tolist()
    orientation.x, orientation.y, orientation.z, orientation.w = quaternion_from_matrix(pose)
