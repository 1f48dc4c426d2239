"""Subscriptions that are emptied on demand.

One cycle of rclpy's executor costs more than the work on twenty small messages. So what comes
hundreds of times a second stays out of it, and waits in the middleware's queue until it is needed.
"""

import threading
from collections.abc import Callable
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from ...errors import described
from ...sensors.messages import modern_type
from ...sensors.wire import from_bytes
from ..convert import message_class

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
Report = Callable[[str, str], None]
"""Takes a subject, and what is wrong with it."""


def queue_of(depth: int, reliable: bool = False) -> QoSProfile:
    policy = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
    return QoSProfile(depth=depth, reliability=policy)


class PolledSubscription:
    """A subscription that the executor never serves. Its messages wait until `drain` is called.

    `on_message` is given each message, and when it was received by the system's clock, or 0.
    """

    def __init__(
        self,
        node: Node,
        type_name: str,
        topic: str,
        *,
        qos: QoSProfile,
        on_message: Callable[[Any, float], None],
        report: Report,
    ) -> None:
        self._subscription = node.create_subscription(
            message_class(type_name),
            topic,
            callback=lambda _: None,
            qos_profile=qos,
            callback_group=_NeverExecuted(),
            raw=True,
        )
        self._node = node
        self._is_closed = False
        self._kind = modern_type(type_name)
        self._topic = topic
        self._depth = qos.depth
        self._on_message = on_message
        self._report = report
        self._lock = threading.Lock()

    def drain(self) -> int:
        """Handle the messages that wait, and return how many there were. Safe from any thread."""
        with self._lock:
            return 0 if self._is_closed else self._take_all()

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            self._node.destroy_subscription(self._subscription)

    def _take_all(self) -> int:
        handle = self._subscription.handle
        message_type = self._subscription.msg_type
        with handle:
            for count in range(self._depth):
                if not (taken := handle.take_message(message_type, True)):
                    return count
                data, info = taken
                received = 1e-9 * info["received_timestamp"]
                try:
                    self._on_message(from_bytes(self._kind, data), received)
                except Exception as error:  # No message may end the thread that takes it.
                    self._report(self._topic, described(error))
        return int(self._depth)


class _NeverExecuted(ReentrantCallbackGroup):
    def can_execute(self, entity: object) -> bool:
        return False
