"""What the other nodes publish."""

from collections.abc import Callable

from rclpy.node import Node
from rclpy.qos import ReliabilityPolicy

from ...sensors.messages import modern_type

DISCOVERY_PERIOD = 0.7
"""Seconds between two searches of the graph for one kind of sensor."""


def offered(node: Node, is_wanted: Callable[[str, str], bool]) -> dict[str, str]:
    """The topics that have a publisher, with their types. `is_wanted` judges a name and a type."""
    return {
        topic: publisher.topic_type
        for topic, types in node.get_topic_names_and_types()
        if any(is_wanted(topic, modern_type(each)) for each in types)
        for publisher in node.get_publishers_info_by_topic(topic)
        if is_wanted(topic, modern_type(publisher.topic_type))
    }


def is_reliable(node: Node, topic: str) -> bool:
    """Whether there is a publisher, and all of them offer reliable delivery."""
    policies = {each.qos_profile.reliability for each in node.get_publishers_info_by_topic(topic)}
    return policies == {ReliabilityPolicy.RELIABLE}
