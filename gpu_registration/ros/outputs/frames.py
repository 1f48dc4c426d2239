"""TF: listening to everyone else's transforms, and publishing ours without contradicting them.

Nav2 looks transforms up at the present, and a scan is from the past. So ours are also sent at a
steady rate and dated ahead: `map → odom` as it stands, and `odom → base` as the twist carries it.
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

from ...geometry import Pose, exp, inverse
from ...pipeline.estimate import Estimate
from ...sensors.messages import TRANSFORMS
from ...sensors.receiver import Receiver
from ...sensors.transforms import MissingTransform
from ..compat import quaternion_from_matrix
from ..convert import ros_time
from ..inputs.polling import Report, Tap, queue_of

_log = logging.getLogger(__name__)
_GRACE = 1.0  # seconds of listening before `auto` concludes that a frame has no parent
_STALE = 2.0  # seconds after a scan, when we fall silent so that Nav2 stops the robot
_LEAD = 0.15  # seconds at most that a moving frame is dated ahead, since that is a prediction
_REPEATS = 3  # within the time that a transform is dated ahead
_REMEMBERED = 1024  # of our own transforms


class Link(NamedTuple):
    parent: str
    child: str
    pose: Pose
    moves: tuple[Pose, bool] | None = None
    """For a frame of the robot: its pose in the base, and whether it is the parent."""

    def after(self, estimate: Estimate, seconds: float) -> Pose:
        if self.moves is None:
            return self.pose
        T_base_frame, is_parent = self.moves
        pose = estimate.pose @ exp((seconds * estimate.twist).tolist()) @ T_base_frame
        return inverse(pose) if is_parent else pose


class Frames:
    def __init__(self, node: Node, receiver: Receiver, report: Report) -> None:
        self._node, self._tree, self._report = node, receiver.transforms, report
        self._settings = settings = receiver.settings
        self.published = "nothing"
        self._own: dict[tuple[object, ...], None] = {}
        self._listening_since, self._first_pose = time.monotonic(), 0.0
        self._withheld: tuple[Estimate, Any, str, bool] | None = None
        self._latest: tuple[float, Estimate, list[Link]] | None = None
        self._sending, self._closed = threading.RLock(), threading.Event()
        latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._taps = [
            Tap(node, TRANSFORMS, topic, qos, functools.partial(self._take, topic != "/tf"), report)
            for topic, qos in (
                ("/tf", queue_of(1000)),
                ("/tf_static", latched),
                ("/tf_static", queue_of(100)),
            )
        ]
        self._repeater = threading.Thread(target=self._repeat, daemon=True)
        if settings.tf_mode != "off":
            self._publisher = node.create_publisher(TFMessage, "/tf", 100)
            self._repeater.start()

    def listen(self) -> None:
        for tap in self._taps:
            tap.drain()

    def publish(self, estimate: Estimate, stamp: Any, frame: str, is_placed: bool) -> None:
        """`frame` is the one whose pose `estimate` gives. `map` waits until it `is_placed`."""
        with self._sending:
            is_repeat = self._latest is not None and self._latest[1].stamp == estimate.stamp
            if self._settings.tf_mode == "off" or is_repeat:
                return None
            self._withheld = (estimate, stamp, frame, is_placed) if self._is_too_early() else None
            if self._withheld:
                return None
            try:
                links = self._links(estimate, frame)
            except MissingTransform as error:
                return self._report("tf", f"cannot publish map to odom: {error}")
            self._announce(links)
            links = [link for link in links if link.moves or is_placed]
            is_first = self._latest is None or all(link.moves for link in self._latest[2])
            self._latest = time.monotonic(), estimate, links
            self._send([(link, link.pose, stamp) for link in links if link.moves or is_first])
            if tolerance := self._settings.transform_tolerance:
                stamp = ros_time(estimate.stamp + tolerance)
            if (tolerance or not is_first) and self._age(estimate) is None:
                self._send([(link, link.pose, stamp) for link in links if not link.moves])

    def close(self) -> None:
        self._closed.set()
        if self._repeater.is_alive():
            self._repeater.join()

    def _repeat(self) -> None:
        tolerance = self._settings.transform_tolerance
        lead, period = min(tolerance, _LEAD), _LEAD
        while not self._closed.wait(period):
            with self._sending:
                if self._withheld:
                    self.publish(*self._withheld)
                if self._latest is None or time.monotonic() - self._latest[0] > _STALE:
                    period = _LEAD
                    continue
                _, estimate, links = self._latest
                leads = [lead if link.moves else tolerance for link in links]
                period = min(max(min(leads, default=1) / _REPEATS, 0.02), _LEAD)
                if (age := self._age(estimate)) is not None:
                    ahead = [age + each for each in leads]
                    self._send(
                        [
                            (
                                link,
                                link.after(estimate, seconds),
                                ros_time(estimate.stamp + seconds),
                            )
                            for link, seconds in zip(links, ahead, strict=True)
                        ]
                    )

    def _age(self, estimate: Estimate) -> float | None:
        """None where the scans are stamped by another clock than the node's."""
        age = self._node.get_clock().now().nanoseconds * 1e-9 - estimate.stamp
        return age if self._settings.transform_tolerance and abs(age) < 2 * _STALE else None

    def _send(self, links: list[tuple[Link, Pose, Any]]) -> None:
        messages, own = [_stamped(*each) for each in links], self._own
        # A simulated clock stands still between its ticks, and tf2 complains of repeats.
        messages = [each for each in messages if _signature(each) not in own]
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

    def _links(self, estimate: Estimate, frame: str) -> list[Link]:
        tree, mode, same = self._tree, self._settings.tf_mode, np.eye(4)
        odom, world = self._settings.odom_frame, self._settings.map_frame
        ancestry, T_odom_frame = tree.ancestry(frame), estimate.pose
        links: list[Link] = []
        if mode == "inverted":
            T_odom_map = T_odom_frame @ inverse(estimate.map_pose)
            return [
                Link(frame, odom, inverse(T_odom_frame), (same, True)),
                Link(odom, world, T_odom_map),
            ]
        if mode == "map" or (mode == "auto" and odom in ancestry):  # odom is someone else's
            T_odom_frame = tree.lookup(odom, frame, estimate.stamp, hold=True)
        elif mode == "odom":
            links.append(Link(odom, frame, T_odom_frame, (same, False)))
        elif world not in ancestry and ancestry[-1] not in tree.ancestry(odom):
            T_frame_root = tree.lookup(frame, ancestry[-1], estimate.stamp, hold=True)
            links.append(
                Link(odom, ancestry[-1], T_odom_frame @ T_frame_root, (T_frame_root, False))
            )
        if mode == "map" or (
            tree.ancestry(odom) == [odom] and not {odom, frame} & set(tree.ancestry(world))
        ):
            links.append(Link(world, odom, estimate.map_pose @ inverse(T_odom_frame)))
        return links

    def _is_too_early(self) -> bool:
        """A bag's transforms may start only with its scans, so other publishers get longer."""
        now = time.monotonic()
        self._first_pose = self._first_pose or now
        if self._settings.tf_mode != "auto" or now - self._first_pose > _GRACE:
            return False
        count, resolved = self._node.count_publishers, self._node.resolve_topic_name
        others = count(resolved("/tf")) - 1 + count(resolved("/tf_static"))
        return others > 0 or now - self._listening_since < _GRACE

    def _take(self, static: bool, message: Any, _: float) -> None:
        for link in message.transforms:
            if _signature(link) not in self._own:
                self._tree.add(link, static)


def _signature(link: Any) -> tuple[object, ...]:
    """Enough to know our own transforms by, when they come back."""
    stamp, moved = link.header.stamp, link.transform
    frames = link.header.frame_id, link.child_frame_id
    return stamp.nanosec, stamp.sec, *frames, moved.translation.x, moved.rotation.z


def _stamped(link: Link, pose: Pose, stamp: Any) -> TransformStamped:
    message = TransformStamped(child_frame_id=link.child)
    message.header.stamp, message.header.frame_id = stamp, link.parent
    set_pose(message.transform.translation, message.transform.rotation, pose)
    return message


def set_pose(position: Any, orientation: Any, pose: Pose) -> None:
    position.x, position.y, position.z = pose[:3, 3].tolist()
    orientation.x, orientation.y, orientation.z, orientation.w = quaternion_from_matrix(pose)
