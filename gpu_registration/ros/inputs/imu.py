"""Finding the IMU's topic, and taking its samples when a scan needs them."""

import logging
import time
from collections.abc import Callable
from typing import Any

from rclpy.node import Node

from ...cloud.scan import ImuSample
from ...sensors.messages import modern_type
from ...sensors.receiver import Receiver
from ...sensors.topics import is_imu, namespace_of, usual_imu
from .graph import offered
from .polling import Report, Tap, queue_of

_log = logging.getLogger(__name__)
_PERIOD = 0.7  # seconds between two looks at the graph
_DEPTH = 2000  # two seconds of the fastest


class ImuInput:
    def __init__(
        self, node: Node, receiver: Receiver, take: Callable[[ImuSample], None], report: Report
    ) -> None:
        self._node, self._receiver, self._take, self._report = node, receiver, take, report
        self._tap: Tap | None = None
        self._kind = self._lidar = self._topic = ""
        self._count, self._due = 0, 0.0

    def discover(self, lidar: str, lidar_kind: str) -> None:
        """Until samples have come, take the best topic on offer for the lidar in use."""
        node, settings, self._lidar = self._node, self._receiver.settings, lidar
        if self._count or not settings.imu or time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _PERIOD
        named, own = node.resolve_topic_name(settings.imu_topic or "imu"), node.get_namespace()
        near = own.rstrip("/") + "/", namespace_of(lidar)
        types = offered(
            node, lambda n, kind: is_imu(n, kind) and (n == named or n.startswith(near))
        )
        kinds = {name: modern_type(each) for name, each in types.items()}
        is_remapped = named != near[0] + "imu"
        if settings.imu_topic or is_remapped:
            topic = named if named in kinds else None
        else:
            topic = usual_imu(kinds, lidar, lidar_kind)
        if topic is None and settings.imu_topic:
            self._report("imu", f"no IMU publishes on {named}; the lidar goes on alone")
        if topic not in (None, self._topic):
            self._topic, self._kind, qos = topic, kinds[topic], queue_of(_DEPTH)
            self._tap = Tap(node, types[topic], topic, qos, self._on_message, self._report)
            _log.info("listening to the IMU on %s", topic)

    def drain(self) -> None:
        if self._tap is not None:
            self._tap.drain()

    def _on_message(self, message: Any, _: float) -> None:
        if sample := self._receiver.decode_imu(self._kind, message, self._lidar):
            self._count += 1
            self._take(sample)
