"""Publishing plain messages as ROS topics, at the pace that they were recorded."""

import contextlib
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import rclpy
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from ...sensors.messages import IMU, PACKET, TEXT, Message, stamp_of
from ...sensors.time_base import MAX_LATENESS
from ...sensors.topics import is_lidar
from ..convert import message_class, ros_time, to_ros
from ..inputs.polling import LATCHED

_MAX_PAUSE = 5.0  # A gap of more seconds than this, ahead or back, is skipped.
_MAX_BACKLOG = 0.1  # The player catches up on at most this many seconds that it has fallen behind.
_CLOCK_PERIOD = 0.01  # /clock is sent at most this often, in recorded seconds.
_CLOCK = "rosgraph_msgs/msg/Clock"


@contextlib.contextmanager
def player_node(ros_arguments: Sequence[str]) -> Iterator[Node]:
    """Starts ROS for as long as the node is in use. Ctrl-C stays a KeyboardInterrupt."""
    arguments = ["play", "--ros-args", *ros_arguments]
    rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
    try:
        yield rclpy.create_node("gpu_registration_player")
    finally:
        rclpy.shutdown()


class Player:
    """Publishes reliably, which suits both reliable and best-effort subscribers.

    It plays at `rate` times the recorded speed, and waits up to `wait` seconds for a subscriber to
    each lidar. With `clock`, it also publishes /clock.
    """

    def __init__(self, node: Node, rate: float, wait: float, clock: bool) -> None:
        self._node = node
        self._rate = rate
        self._wait = wait
        self._publishes_clock = clock
        self._publishers: dict[str, Any] = {}
        self._static_transforms: dict[str, Any] = {}
        self._due = 0.0
        """When the next message is to go out, on the monotonic clock."""

    def play(self, messages: Iterable[Message]) -> int:
        """Returns how many were published. Whatever precedes the first scan goes out at once."""
        count = 0
        position = 0.0  # This is how far the recording has been played, in its own time.
        last_tick = 0.0
        recorder_lag = None  # This is known from the first scan on.
        if self._publishes_clock:
            self._publisher("/clock", _CLOCK)
        for topic, kind, recorded, body in messages:
            publisher = self._publisher(topic, kind)
            message = to_ros(kind, body)
            if recorder_lag is None or abs(recorded - position) > _MAX_PAUSE:
                position = recorded
            self._pause(max(recorded - position, 0))
            position = max(position, recorded)

            if recorder_lag is None and is_lidar(topic, kind):
                recorder_lag = _recorder_lag(recorded, body)
            is_tick_due = self._publishes_clock and abs(position - last_tick) > _CLOCK_PERIOD
            if is_tick_due and recorder_lag is not None:
                last_tick = position
                tick = message_class(_CLOCK)(clock=ros_time(position - recorder_lag))
                self._publisher("/clock", _CLOCK).publish(tick)
            if topic == "/tf_static":
                # Only the last message is latched, so each must hold all the transforms so far.
                for transform in message.transforms:
                    self._static_transforms[transform.child_frame_id] = transform
                message.transforms = list(self._static_transforms.values())
            publisher.publish(message)
            count += 1
        for publisher in self._publishers.values():
            publisher.wait_for_all_acked(Duration(seconds=2))
        time.sleep(0.2)
        return count

    def _pause(self, recorded_seconds: float) -> None:
        self._due = max(self._due + recorded_seconds / self._rate, time.monotonic() - _MAX_BACKLOG)
        time.sleep(max(self._due - time.monotonic(), 0))

    def _publisher(self, topic: str, kind: str) -> Any:
        if topic not in self._publishers:
            depth = 2048 if kind in (PACKET, IMU) else 100
            qos = LATCHED if kind == TEXT or topic == "/tf_static" else depth
            publisher = self._node.create_publisher(message_class(kind), topic, qos)
            self._publishers[topic] = publisher
            if is_lidar(topic, kind):
                self._wait_for_subscriber(publisher)
        return self._publishers[topic]

    def _wait_for_subscriber(self, publisher: Any) -> None:
        deadline = time.monotonic() + self._wait
        while not publisher.get_subscription_count() and time.monotonic() < deadline:
            time.sleep(0.05)
        time.sleep(min(self._wait, 1.0))  # The subscriber needs time to discover us too.


def _recorder_lag(recorded: float, scan: Any) -> float:
    """Seconds from the scans' clock to the recorder's, so that /clock can follow the scans.

    It is zero if they share a clock.
    """
    lag = recorded - stamp_of(scan.header) if hasattr(scan, "header") else 0.0
    return lag if abs(lag) > MAX_LATENESS else 0.0
