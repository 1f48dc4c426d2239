"""Never silent: what is wrong, or what is missing, goes to the log and to /diagnostics."""

import math
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node
from rclpy.qos import ReliabilityPolicy

from ..sensors.messages import CLOUD, SCAN_TYPES, modern_type
from ..sensors.topics import foreign_packets, is_lidar
from ..settings import Settings
from ..throttle import Throttle
from .inputs.graph import offered
from .inputs.lidars import Inputs

_REPEAT = 30.0  # seconds between two log lines about one thing
_STANDS = 2.5  # seconds for which a trouble stays in the diagnostics
_LOSS_STANDS = 10.0  # seconds
_START = 6.0  # seconds that a publisher may take to begin
_LARGE_CLOUDS = Path(__file__).with_name("large_clouds.xml")


class Health:
    def __init__(self, node: Node) -> None:
        self._node, self._started = node, time.monotonic()
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._troubles: dict[str, tuple[float, str]] = {}
        self._publishing: dict[str, float] = {}  # since when each silent topic has had a publisher
        self._losses = 0, -math.inf  # how many, and when the last was noticed
        self._log = Throttle(lambda text: node.get_logger().warning(text), _REPEAT)

    def report(self, subject: str, trouble: str) -> None:
        self._troubles[subject] = time.monotonic(), trouble
        self._log(subject, trouble)

    def publish(self, is_tracking: bool, figures: Mapping[str, object]) -> None:
        since = time.monotonic() - _STANDS
        troubles = [text for when, text in list(self._troubles.values()) if when > since]
        status = DiagnosticStatus(
            level=DiagnosticStatus.OK if is_tracking and not troubles else DiagnosticStatus.WARN,
            name=f"{self._node.get_fully_qualified_name()}: odometry",
            message="; ".join(troubles) or ("tracking" if is_tracking else "waiting for scans"),
            hardware_id=str(figures["device"]),
            values=[KeyValue(key=key, value=str(value)) for key, value in figures.items()],
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)

    def note_losses(self, inputs: Inputs, missing: int) -> None:
        """Large clouds that go missing on the way. The trouble stands for a while after each."""
        now, lost = time.monotonic(), inputs.lost + missing * inputs.is_fragile
        if lost > self._losses[0]:
            self._losses = lost, now
        if inputs.is_fragile and now - self._losses[1] < _LOSS_STANDS:
            self.report("losses", f"scans go missing on the way; {large_cloud_advice()}")

    def explain_silence(self, inputs: Inputs, settings: Settings) -> None:
        """Say why nothing arrives, by what the graph shows."""
        node, now = self._node, time.monotonic()
        for topic in inputs.wanted:
            for publisher in node.get_publishers_info_by_topic(topic):
                since = self._publishing.setdefault(topic, now)
                if trouble := _mismatch(topic, publisher, inputs.topics.get(topic, ""), settings):
                    self.report("type", trouble)
                elif now - since > _START or inputs.last_arrival > -math.inf:
                    is_large = modern_type(publisher.topic_type) == CLOUD
                    advice = f"; {large_cloud_advice()}" * (
                        is_large and topic not in inputs.reliable
                    )
                    self.report("silent", f"{topic} has a publisher, but no scan arrives{advice}")
                return
        self._publishing.clear()
        if now - self._started < _START:
            return
        others = ", ".join(offered(node, is_lidar))
        foreign = foreign_packets(t for _, types in node.get_topic_names_and_types() for t in types)
        advice = f"scans are on {others}: set topic" if others else "no other topic carries scans"
        watched = " or ".join(inputs.wanted if settings.topic else inputs.topics)
        self.report(f"publisher {bool(others)}", f"no publisher on {watched}; {foreign or advice}")


def large_cloud_advice() -> str:
    return (
        "large clouds get lost when sent best effort: have the driver publish reliably, or start "
        f"both it and this node with FASTRTPS_DEFAULT_PROFILES_FILE={_LARGE_CLOUDS}"
    )


def _mismatch(topic: str, publisher: Any, expected: str, settings: Settings) -> str:
    found = publisher.topic_type
    if found != expected and (expected or modern_type(found) not in SCAN_TYPES):
        advice = foreign_packets([found]) or "set topic"
        return f"{topic} carries {found}, not {expected or 'the scans of a lidar'}; {advice}"
    if settings.reliable and publisher.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT:
        return f"incompatible QoS: {topic} is best effort; set reliable to false"
    return ""
