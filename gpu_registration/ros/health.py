"""Never silent: what is wrong, or what is missing, goes to the log and to /diagnostics."""

import time
from collections.abc import Iterable, Mapping

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node
from rclpy.qos import ReliabilityPolicy

from ..sensors.messages import TOPICS, modern_type
from ..settings import Settings
from ..throttle import Throttle

_REPEAT = 30.0  # seconds between two log lines about one thing
_STANDS = 2.5  # seconds for which a trouble stays in the diagnostics


class Health:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._troubles: dict[str, tuple[float, str]] = {}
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


def why_silent(node: Node, topics: Mapping[str, str], settings: Settings) -> tuple[str, str]:
    """The subject and the cause, where nothing arrives on `topics`, by what the graph shows."""
    watched = dict(topics) or {node.resolve_topic_name(settings.topic): ""}
    for topic, kind in watched.items():
        for publisher in node.get_publishers_info_by_topic(topic):
            if publisher.topic_type != kind:
                wanted = kind or "a lidar's scans"
                return "type", f"{topic} carries {publisher.topic_type}, not {wanted}; set topic"
            best_effort = publisher.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT
            if best_effort and settings.reliable:
                return "qos", f"incompatible QoS: {topic} is best effort; set reliable to false"
            return "silent", (
                f"{topic} has a publisher, but no scan arrives; "
                "if its clouds are large, see docs/troubleshooting.md"
            )
    others = ", ".join(_lidar_topics(node))
    advice = f"scans are on {others}: set topic" if others else "no other topic carries scans"
    return f"publisher {bool(others)}", f"no publisher on {' or '.join(watched)}; {advice}"


def _lidar_topics(node: Node) -> Iterable[str]:
    for topic, kinds in node.get_topic_names_and_types():
        if any(modern_type(kind) in TOPICS for kind in kinds) and node.count_publishers(topic):
            if not topic.endswith(("/aligned_points", "/cloud_map", "/imu_packets")):
                yield topic
