"""An Ouster's packets, gathered into revolutions on a thread of their own."""

import math
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rclpy.node import Node
from std_msgs.msg import String

from ...errors import InputError
from ...files.text import read_text
from ...sensors.ouster import Revolution
from ...sensors.receiver import Receiver
from ...sensors.topics import namespace_of
from ..convert import now_of
from .polling import LATCHED, PolledSubscription, Report, queue_of

_QUEUE_DEPTH = 2048  # This holds three seconds of a 1024x10 sensor.
_BUSY_PAUSE = 0.008  # This many seconds pass between two polls while a revolution is due.
_IDLE_PAUSE = 0.1  # This many seconds pass between two polls while no packets come.
_IDLE_POLLS = 20  # After this many empty polls in a row, the sensor counts as idle.


class PacketInput(threading.Thread):
    def __init__(
        self,
        node: Node,
        receiver: Receiver,
        *,
        type_name: str,
        topic: str,
        on_revolution: Callable[[Revolution], None],
        report: Report,
    ) -> None:
        super().__init__(daemon=True)
        self._node = node
        self._receiver = receiver
        self._on_revolution = on_revolution
        self._report = report
        self._topic = node.resolve_topic_name(topic)
        self._uses_sim_time = node.get_parameter("use_sim_time").value
        self._closed = threading.Event()
        self._poll_time = 0.0
        """When the queue was last polled, on the node's clock."""
        self._revolution_count = 0

        settings = receiver.settings
        if settings.ouster_metadata:  # This comes first, so that an error leaves nothing behind.
            receiver.take_metadata(read_text(Path(settings.ouster_metadata)), self._topic)
        self._subscription = PolledSubscription(
            node,
            type_name,
            topic,
            qos=queue_of(_QUEUE_DEPTH, settings.reliable),
            on_message=self._on_packet,
            report=report,
        )
        if not settings.ouster_metadata:
            # The driver latches the metadata, but a bag may replay it as volatile.
            metadata_topic = namespace_of(topic) + "metadata"
            for qos in (LATCHED, queue_of(1)):
                node.create_subscription(String, metadata_topic, self._on_metadata, qos)
        self.start()

    def run(self) -> None:
        """Most of a revolution is slept through: packets cost less when taken together."""
        empty_polls = 0
        last_completed = -math.inf
        pause = _IDLE_PAUSE
        while not self._closed.wait(pause):
            self._poll_time = now_of(self._node)
            count_before = self._revolution_count
            empty_polls = 0 if self._subscription.drain() else empty_polls + 1
            if completed := self._revolution_count - count_before:
                # Sleep until shortly before the next revolution should end.
                now = time.monotonic()
                period = (now - last_completed) / completed
                last_completed = now
                pause = max(min(period, _IDLE_PAUSE) - 2 * _BUSY_PAUSE, _BUSY_PAUSE)
            else:
                pause = _BUSY_PAUSE if empty_polls < _IDLE_POLLS else _IDLE_PAUSE

    def close(self) -> None:
        self._closed.set()
        self.join()

    def _on_packet(self, message: Any, received: float) -> None:
        arrival = self._poll_time if self._uses_sim_time else received or time.time()
        for revolution in self._receiver.take_packet(message, arrival, self._topic):
            self._revolution_count += 1
            self._on_revolution(revolution)

    def _on_metadata(self, message: String) -> None:
        try:
            self._receiver.take_metadata(message.data, self._topic)
        except InputError as error:
            self._report(self._topic, str(error))
