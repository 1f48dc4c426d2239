"""Keeps our own odometry from coming back in as wheels."""

from collections.abc import Iterable
from typing import Any

from rclpy.node import Node

from ...sensors.receiver import Receiver

_OWN_TOPICS = "~/odom", "~/odom_fast"


class EchoGuard:
    """A node that takes `~/odom` and publishes on /tf, as robot_localization does, is a filter.

    Its transform holds our own estimate. As a measurement that would confirm any error, and hide
    that a direction is unobserved.
    """

    def __init__(self, node: Node, receiver: Receiver) -> None:
        self._node = node
        self._receiver = receiver

    def check(self) -> None:
        """Stop using TF as wheel odometry if the graph shows such a filter."""
        node = self._node
        if not self._receiver.wheels.uses_tf:
            return
        if filters := _filters_that_publish(node, node.resolve_topic_name("/tf")):
            self._receiver.wheels.uses_tf = False
            node.get_logger().info(
                f"{filters[0]} takes our odometry and publishes on TF, so TF is not used as wheel "
                "odometry; set wheel_odometry to true if that node does not fuse ours"
            )


def is_echo(node: Node, topic: str) -> bool:
    """Whether a topic of Odometry is one of our own, or comes from a filter that takes ours."""
    own_topics = map(node.resolve_topic_name, _OWN_TOPICS)
    return topic in own_topics or bool(_filters_that_publish(node, topic))


def _filters_that_publish(node: Node, topic: str) -> list[str]:
    subscribers: set[str] = set()
    for own_topic in map(node.resolve_topic_name, _OWN_TOPICS):
        subscribers |= _node_names(node.get_subscriptions_info_by_topic(own_topic))
    publishers = _node_names(node.get_publishers_info_by_topic(topic))
    # Until a node's name has been discovered, it shares a placeholder with others.
    return [name for name in subscribers & publishers if "_UNKNOWN_" not in name]


def _node_names(endpoints: Iterable[Any]) -> set[str]:
    return {f"{each.node_namespace.rstrip('/')}/{each.node_name}" for each in endpoints}
