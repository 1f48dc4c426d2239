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
from .polling import LATCHED, Report, Tap, queue_of

_DEPTH = 2048  # three seconds of a 1024x10 sensor
_BUSY, _IDLE = 0.008, 0.1  # seconds between two looks at the queue


class PacketInput(threading.Thread):
    def __init__(
        self,
        node: Node,
        receiver: Receiver,
        type_name: str,
        topic: str,
        take: Callable[[Revolution], None],
        report: Report,
    ) -> None:
        super().__init__(daemon=True)
        self._node, self._receiver, self._take, self._report = node, receiver, take, report
        self._topic, settings = node.resolve_topic_name(topic), receiver.settings
        qos = queue_of(_DEPTH, settings.reliable)
        self._tap = Tap(node, type_name, topic, qos, self._on_packet, report)
        if settings.ouster_metadata:
            receiver.take_metadata(read_text(Path(settings.ouster_metadata)), self._topic)
        # The driver latches the metadata; a bag may replay it volatile.
        for qos in () if settings.ouster_metadata else (LATCHED, queue_of(1)):
            node.create_subscription(String, namespace_of(topic) + "metadata", self._on_text, qos)
        self._is_simulated = node.get_parameter("use_sim_time").value
        self._closed, self._now, self._revolutions = threading.Event(), 0.0, 0
        self.start()

    def run(self) -> None:
        """Most of a revolution is slept through: packets cost less when taken together."""
        quiet, pause, ended = 0, _IDLE, -math.inf
        while not self._closed.wait(pause):
            self._now, before = self._node.get_clock().now().nanoseconds * 1e-9, self._revolutions
            quiet = 0 if self._tap.drain() else quiet + 1
            pause = _BUSY if quiet < 20 else _IDLE
            if self._revolutions > before:
                period, ended = time.monotonic() - ended, time.monotonic()
                pause = max(min(period / (self._revolutions - before), _IDLE) - 2 * _BUSY, _BUSY)

    def close(self) -> None:
        self._closed.set()
        self.join()

    def _on_packet(self, message: Any, received: float) -> None:
        arrival = self._now if self._is_simulated else received or time.time()
        for revolution in self._receiver.take_packet(message, arrival, self._topic):
            self._revolutions += 1
            self._take(revolution)

    def _on_text(self, message: String) -> None:
        try:
            self._receiver.take_metadata(message.data, self._topic)
        except InputError as error:
            self._report(self._topic, str(error))
