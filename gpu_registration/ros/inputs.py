"""The lidar subscriptions. Their callbacks only queue."""

import functools
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from std_msgs.msg import String

from ..errors import InputError
from ..files.text import read_text
from ..sensors.messages import PACKET, TOPICS, modern_type, stamp_of
from ..sensors.receiver import Receiver
from .convert import message_class
from .inbox import Arrival, Inbox

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_PACKET_DEPTH = 2048  # three seconds of a 1024x10 sensor
_BATCH_TIME = 0.008  # seconds for which packets are left to gather
_SILENCE = 2.0  # seconds, after which another sensor may take over


class Inputs:
    def __init__(
        self, node: Node, receiver: Receiver, inbox: Inbox, report: Callable[[str, str], None]
    ) -> None:
        self._node, self._receiver, self._inbox, self._report = node, receiver, inbox, report
        self._settings = settings = receiver.settings
        self.topics: dict[str, str] = {}
        """The type that is subscribed to on each."""
        self.followed: tuple[str, str] | None = None
        """The type and frame of the scans being tracked. Others are ignored meanwhile."""
        self.last_arrival = -math.inf
        self._subscriptions: dict[str, Any] = {}
        if settings.ouster_metadata:
            receiver.take_metadata(read_text(Path(settings.ouster_metadata)))
        for kind, topic in {} if settings.topic else TOPICS.items():
            try:
                self._subscribe(kind, topic)
            except InputError as error:
                node.get_logger().info(f"not listening on {topic}: {error}")

    def discover(self) -> None:
        """Subscribe to the `topic` setting, once a publisher has shown its type."""
        if self._settings.topic and not self.topics:
            topic = self._node.resolve_topic_name(self._settings.topic)
            for publisher in self._node.get_publishers_info_by_topic(topic):
                if modern_type(publisher.topic_type) in TOPICS and not self.topics:
                    self._subscribe(publisher.topic_type, topic)

    def _subscribe(self, name: str, topic: str) -> None:
        node, kind, settings = self._node, modern_type(name), self._settings
        policy = ReliabilityPolicy.RELIABLE if settings.reliable else ReliabilityPolicy.BEST_EFFORT
        qos = QoSProfile(depth=_PACKET_DEPTH if kind == PACKET else 10, reliability=policy)
        take = self._on_packets if kind == PACKET else functools.partial(self._on_scan, kind)
        self._subscriptions[kind] = node.create_subscription(message_class(name), topic, take, qos)
        self.topics[node.resolve_topic_name(topic)] = name
        if kind == PACKET and not settings.ouster_metadata:
            beside = topic[: topic.rfind("/") + 1] + "metadata"
            # The driver latches it; a bag may replay it volatile.
            for qos in (LATCHED, QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)):
                node.create_subscription(String, beside, self._on_metadata, qos)

    def _on_scan(self, kind: str, message: Any) -> None:
        if self._is_wanted((kind, message.header.frame_id)):
            self._inbox.put(Arrival(kind, message, stamp_of(message.header)))

    def _on_packets(self, first: Any) -> None:
        """One turn of the executor costs several packets' work, so they are taken in batches."""
        self._on_packet(first)
        time.sleep(_BATCH_TIME)
        subscription = self._subscriptions[PACKET]
        with subscription.handle:
            for _ in range(_PACKET_DEPTH // 8):
                if not (taken := subscription.handle.take_message(subscription.msg_type, False)):
                    break
                self._on_packet(taken[0])

    def _on_packet(self, message: Any) -> None:
        if not self._is_wanted((PACKET, "")):
            return
        try:
            now = self._node.get_clock().now().nanoseconds * 1e-9
            for revolution in self._receiver.take_packet(message, now):
                self._inbox.put(Arrival(PACKET, revolution, revolution.stamp))
        except InputError as error:
            self._report("packets", str(error))

    def _on_metadata(self, message: String) -> None:
        try:
            self._receiver.take_metadata(message.data)
        except InputError as error:
            self._report("metadata", str(error))

    def _is_wanted(self, source: tuple[str, str]) -> bool:
        now, followed = time.monotonic(), self.followed
        if followed is None or source == followed or now - self.last_arrival > _SILENCE:
            self.last_arrival = now
            return True
        self._report(
            "second sensor",
            f"following {_named(followed)} and ignoring {_named(source)}; set topic to choose",
        )
        return False


def _named(source: tuple[str, str]) -> str:
    return f"{source[0].rpartition('/')[2]} {source[1] and 'in frame '}{source[1]}".strip()
