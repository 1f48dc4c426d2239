"""Subscriptions that are emptied on demand.

A turn of rclpy's executor costs more than the work on twenty small messages. So what comes
hundreds of times a second stays out of it, and waits in the middleware's queue until it is needed.
"""

import threading
from collections.abc import Callable
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from ...errors import InputError
from ...sensors.messages import modern_type
from ...sensors.wire import from_bytes
from ..convert import message_class

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
Report = Callable[[str, str], None]
"""Takes a subject, and what is wrong with it."""


def queue_of(depth: int, reliable: bool = False) -> QoSProfile:
    policy = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
    return QoSProfile(depth=depth, reliability=policy)


class Tap:
    """`take` is given each message, and when it was received by the system's clock, or 0."""

    def __init__(
        self,
        node: Node,
        type_name: str,
        topic: str,
        qos: QoSProfile,
        take: Callable[[Any, float], None],
        report: Report,
    ) -> None:
        self._subscription = node.create_subscription(
            message_class(type_name), topic, lambda _: None, qos, callback_group=_Never(), raw=True
        )
        self._kind, self._depth, self._take = modern_type(type_name), qos.depth, take
        self._topic, self._report, self._lock = topic, report, threading.Lock()

    def drain(self) -> int:
        """How many there were. Safe from any thread."""
        handle, message_type = self._subscription.handle, self._subscription.msg_type
        with self._lock, handle:
            for count in range(self._depth):
                if not (taken := handle.take_message(message_type, True)):
                    return count
                data, info = taken
                try:
                    self._take(from_bytes(self._kind, data), 1e-9 * info["received_timestamp"])
                except InputError as error:
                    self._report(self._topic, str(error))
        return int(self._depth)


class _Never(ReentrantCallbackGroup):
    def can_execute(self, entity: object) -> bool:
        return False
