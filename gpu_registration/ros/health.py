"""Never silent: what is wrong, or what is missing, goes to the log and to /diagnostics."""

import math
import time
from collections.abc import Iterable, Mapping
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
from .inputs.lidars import LidarInputs

_LOG_PERIOD = 30.0  # This many seconds pass between two log lines on one subject.
_TROUBLE_LIFETIME = 2.5  # A trouble stays in the diagnostics for this many seconds.
_LOSS_LIFETIME = 10.0  # A lost scan is reported for this many seconds.
_STARTUP_TIME = 6.0  # A publisher may take this many seconds to begin.
_LARGE_CLOUDS = Path(__file__).with_name("large_clouds.xml")


class Health:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._started = time.monotonic()
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._log = Throttle(lambda text: node.get_logger().warning(text), _LOG_PERIOD)
        self._troubles: dict[str, tuple[float, str]] = {}
        """By subject: when it was last reported, and in what words."""
        self._has_publisher_since: dict[str, float] = {}
        """For each topic on which no scan arrives."""
        self._mention = Throttle(lambda text: node.get_logger().info(text))
        self._loss_count = 0
        self._last_loss_time = -math.inf

    def report(self, subject: str, trouble: str) -> None:
        self.show(subject, trouble)
        self._log(subject, trouble)

    def show(self, subject: str, trouble: str) -> None:
        """In the diagnostics only."""
        self._troubles[subject] = time.monotonic(), trouble

    def publish(self, is_tracking: bool, figures: Mapping[str, object]) -> None:
        since = time.monotonic() - _TROUBLE_LIFETIME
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

    def note_losses(self, inputs: LidarInputs, missing: int) -> None:
        """Report large clouds that go missing on the way. `missing` counts gaps in the stamps."""
        now = time.monotonic()
        loss_count = inputs.lost + (missing if inputs.may_lose_fragments else 0)
        if loss_count > self._loss_count:
            self._loss_count = loss_count
            self._last_loss_time = now
        if inputs.may_lose_fragments and now - self._last_loss_time < _LOSS_LIFETIME:
            self.report("losses", f"scans go missing on the way; {large_cloud_advice()}")

    def explain_silence(self, inputs: LidarInputs, settings: Settings) -> None:
        """Say why nothing arrives, by what the graph shows."""
        now = time.monotonic()
        for topic in inputs.wanted:
            publishers = self._node.get_publishers_info_by_topic(topic)
            if not publishers:
                continue
            publisher = publishers[0]
            since = self._has_publisher_since.setdefault(topic, now)
            expected_type = inputs.topics.get(topic, "")
            if trouble := _mismatch(topic, publisher, expected=expected_type, settings=settings):
                self.report("type", trouble)
            elif now - since > _STARTUP_TIME or inputs.last_arrival > -math.inf:
                trouble = f"{topic} has a publisher, but no scan arrives"
                if modern_type(publisher.topic_type) == CLOUD and topic not in inputs.reliable:
                    trouble += f"; {large_cloud_advice()}"
                self.report("silent", trouble)
            return
        self._has_publisher_since.clear()
        if inputs.followed is not None:
            self._report_end(inputs.followed, inputs.last_arrival)
        elif now - self._started >= _STARTUP_TIME:
            self._report_no_publisher(inputs.wanted if settings.topic else inputs.topics)

    def _report_end(self, topic: str, last_arrival: float) -> None:
        """Scans have come, so the topic is right. If the clock has gone too, that was a bag."""
        node = self._node
        has_clock = node.count_publishers(node.resolve_topic_name("/clock")) > 0
        if node.get_parameter("use_sim_time").value and not has_clock:
            self.show("ended", "the recording has ended")
            self._mention(last_arrival, "the recording has ended; Ctrl-C saves the run and exits")
        else:
            self.report("ended", f"the publisher of {topic} has gone: its driver or bag has ended")

    def _report_no_publisher(self, topics: Iterable[str]) -> None:
        node = self._node
        others = ", ".join(offered(node, is_lidar))
        foreign = foreign_packets(t for _, types in node.get_topic_names_and_types() for t in types)
        advice = f"scans are on {others}: set topic" if others else "no other topic carries scans"
        # With a subject of its own, the better advice is logged as soon as scans appear elsewhere.
        subject = "scans elsewhere" if others else "no scans"
        self.report(subject, f"no publisher on {' or '.join(topics)}; {foreign or advice}")


def large_cloud_advice() -> str:
    return (
        "large clouds get lost when sent best effort: have the driver publish reliably, or start "
        f"both it and this node with FASTRTPS_DEFAULT_PROFILES_FILE={_LARGE_CLOUDS}"
    )


def _mismatch(topic: str, publisher: Any, expected: str, settings: Settings) -> str:
    """Why the publisher's type or QoS cannot be received; empty if both can."""
    found = publisher.topic_type
    if found != expected and (expected or modern_type(found) not in SCAN_TYPES):
        advice = foreign_packets([found]) or "set topic"
        return f"{topic} carries {found}, not {expected or 'the scans of a lidar'}; {advice}"
    if settings.reliable and publisher.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT:
        return f"incompatible QoS: {topic} is best effort; set reliable to false"
    return ""
