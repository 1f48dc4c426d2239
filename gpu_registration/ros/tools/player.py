"""Publishing plain messages as ROS topics, at the pace that they were recorded."""

import time
from collections.abc import Iterable
from typing import Any

from rclpy.duration import Duration
from rclpy.node import Node

from ...sensors.messages import IMU, PACKET, TEXT, Message, stamp_of
from ...sensors.topics import is_lidar
from ..convert import message_class, ros_time, to_ros
from ..inputs.polling import LATCHED

_LONGEST_PAUSE = 5.0  # seconds; a longer gap, or a step back as long, is skipped
_OTHER_CLOCK = 1.0  # seconds from the stamps to the recorder's time, past which /clock is theirs
_CLOCK = "rosgraph_msgs/msg/Clock"


class Player:
    """Publishes reliably, which suits both reliable and best-effort subscribers."""

    def __init__(self, node: Node, rate: float, wait: float, clock: bool) -> None:
        self._node, self._rate, self._wait, self._clock = node, rate, wait, clock
        self._publishers: dict[str, Any] = {}
        self._static: dict[str, Any] = {}
        self._due = 0.0

    def play(self, messages: Iterable[Message]) -> int:
        """Returns how many were published. Whatever precedes the first scan goes out at once."""
        count, reached, ticked, lag = 0, None, 0.0, None
        if self._clock:
            self._publisher("/clock", _CLOCK)
        for topic, kind, recorded, body in messages:
            publisher, message = self._publisher(topic, kind), to_ros(kind, body)
            if reached is None or lag is None or abs(recorded - reached) > _LONGEST_PAUSE:
                reached = recorded
            self._due = max(
                self._due + max(recorded - reached, 0) / self._rate, time.monotonic() - 0.1
            )
            reached = max(reached, recorded)
            time.sleep(max(self._due - time.monotonic(), 0))
            if lag is None and is_lidar(topic, kind):
                lag = recorded - stamp_of(body.header) if hasattr(body, "header") else 0.0
                lag = lag if abs(lag) > _OTHER_CLOCK else 0.0
            if self._clock and lag is not None and abs(reached - ticked) > 0.01:
                ticked, now = reached, ros_time(reached - lag)
                self._publisher("/clock", _CLOCK).publish(message_class(_CLOCK)(clock=now))
            if topic == "/tf_static":  # only the last message is latched, so it holds them all
                self._static.update({link.child_frame_id: link for link in message.transforms})
                message.transforms = list(self._static.values())
            publisher.publish(message)
            count += 1
        for publisher in self._publishers.values():
            publisher.wait_for_all_acked(Duration(seconds=2))
        time.sleep(0.2)
        return count

    def _publisher(self, topic: str, kind: str) -> Any:
        if topic not in self._publishers:
            latched = kind == TEXT or topic == "/tf_static"
            qos = LATCHED if latched else 2048 if kind in (PACKET, IMU) else 100
            publisher = self._node.create_publisher(message_class(kind), topic, qos)
            self._publishers[topic] = publisher
            if is_lidar(topic, kind):
                deadline = time.monotonic() + self._wait
                while not publisher.get_subscription_count() and time.monotonic() < deadline:
                    time.sleep(0.05)
                time.sleep(min(self._wait, 1.0))  # for the subscriber to find us in turn
        return self._publishers[topic]
