"""Keeps our own odometry from coming back in as wheels."""

from rclpy.node import Node

from ...sensors.receiver import Receiver


class EchoGuard:
    """A node that takes `~/odom` and publishes on /tf, as robot_localization does, is a filter.

    Its transform holds our own estimate. As a measurement that would confirm any error, and hide
    that a direction is unobserved.
    """

    def __init__(self, node: Node, receiver: Receiver) -> None:
        self._node, self._receiver = node, receiver

    def check(self) -> None:
        node = self._node
        if not self._receiver.uses_wheels:
            return
        listeners, speakers = (
            {f"{end.node_namespace.rstrip('/')}/{end.node_name}" for end in ends}
            for ends in (
                node.get_subscriptions_info_by_topic(node.resolve_topic_name("~/odom")),
                node.get_publishers_info_by_topic(node.resolve_topic_name("/tf")),
            )
        )
        # Until a node's name has been discovered, it shares a placeholder with others.
        if filters := [name for name in listeners & speakers if "_UNKNOWN_" not in name]:
            self._receiver.uses_wheels = False
            node.get_logger().info(
                f"{filters[0]} takes our odometry and publishes on TF, so TF is not used as wheel "
                "odometry; set wheel_odometry to true if that node does not fuse ours"
            )
