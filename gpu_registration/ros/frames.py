"""TF: listening to everyone else's transforms, and publishing ours without contradicting them."""

import collections
import functools
import time
from collections.abc import Callable
from typing import Any

from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from tf2_msgs.msg import TFMessage

from ..geometry import Pose, inverse
from ..odometry.estimate import Estimate
from ..sensors.receiver import Receiver
from ..sensors.transforms import MissingTransform
from .compat import quaternion_from_matrix

_GRACE = 1.0  # seconds of listening before `auto` concludes that a frame has no parent

Link = tuple[str, str, Pose]


class Frames:
    def __init__(self, node: Node, receiver: Receiver, report: Callable[[str, str], None]) -> None:
        self._node, self._tree, self._report = node, receiver.transforms, report
        self._settings = settings = receiver.settings
        self.published = "nothing"
        self._own: collections.deque[tuple[object, ...]] = collections.deque(maxlen=1024)
        self._listening_since, self._first_pose = time.monotonic(), 0.0
        self._withheld: tuple[Estimate, Any, str] | None = None
        if settings.tf_mode != "off":
            self._publisher = node.create_publisher(TFMessage, "/tf", 100)
        passing = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)
        latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        for topic, qos in (("/tf", passing), ("/tf_static", latched), ("/tf_static", passing)):
            take = functools.partial(self._on_transforms, topic == "/tf_static")
            node.create_subscription(TFMessage, topic, take, qos)

    def publish(self, estimate: Estimate, stamp: Any, frame: str) -> None:
        """`frame` is the one whose pose `estimate` gives."""
        if self._settings.tf_mode == "off":
            return None
        self._withheld = (estimate, stamp, frame) if self._is_too_early() else None
        if self._withheld:
            return None
        try:
            links = self._links(estimate, frame)
        except MissingTransform as error:
            return self._report("tf", f"cannot publish map to odom: {error}")
        messages = [_stamped(stamp, *link) for link in links]
        self._own.extend(map(_signature, messages))
        if messages:
            self._publisher.publish(TFMessage(transforms=messages))
        published = " and ".join(f"{parent} -> {child}" for parent, child, _ in links) or "nothing"
        if not links:
            self._report(
                "tf", "others already give our frames a parent; set tf_mode to off, or rename them"
            )
        if published != self.published:
            self.published = published
            self._node.get_logger().info(f"publishing {published} on TF")

    def catch_up(self) -> None:
        if withheld := self._withheld:
            self.publish(*withheld)

    def _links(self, estimate: Estimate, frame: str) -> list[Link]:
        tree, mode = self._tree, self._settings.tf_mode
        odom, world = self._settings.odom_frame, self._settings.map_frame
        ancestry, T_odom_frame = tree.ancestry(frame), estimate.pose
        links: list[Link] = []
        if mode == "inverted":
            T_odom_map = T_odom_frame @ inverse(estimate.map_pose)
            return [(frame, odom, inverse(T_odom_frame)), (odom, world, T_odom_map)]
        if mode == "map" or (mode == "auto" and odom in ancestry):  # odom is someone else's
            T_odom_frame = tree.lookup(odom, frame, estimate.stamp, hold=True)
        elif mode == "odom":
            links.append((odom, frame, T_odom_frame))
        elif world not in ancestry and ancestry[-1] not in tree.ancestry(odom):
            T_frame_root = tree.lookup(frame, ancestry[-1], estimate.stamp, hold=True)
            links.append((odom, ancestry[-1], T_odom_frame @ T_frame_root))
        if mode == "map" or (
            tree.ancestry(odom) == [odom] and not {odom, frame} & set(tree.ancestry(world))
        ):
            links.append((world, odom, estimate.map_pose @ inverse(T_odom_frame)))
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

    def _on_transforms(self, static: bool, message: TFMessage) -> None:
        own = self._own.copy()  # the worker adds to it meanwhile
        for link in message.transforms:
            if _signature(link) not in own:
                self._tree.add(link, static)


def _signature(link: TransformStamped) -> tuple[object, ...]:
    """Enough to know our own transforms by, when they come back."""
    stamp, moved = link.header.stamp, link.transform
    frames = link.header.frame_id, link.child_frame_id
    return stamp.nanosec, stamp.sec, *frames, moved.translation.x, moved.rotation.z


def _stamped(stamp: Any, parent: str, child: str, pose: Pose) -> TransformStamped:
    link = TransformStamped(child_frame_id=child)
    link.header.stamp, link.header.frame_id = stamp, parent
    set_pose(link.transform.translation, link.transform.rotation, pose)
    return link


def set_pose(position: Any, orientation: Any, pose: Pose) -> None:
    position.x, position.y, position.z = pose[:3, 3].tolist()
    orientation.x, orientation.y, orientation.z, orientation.w = quaternion_from_matrix(pose)
