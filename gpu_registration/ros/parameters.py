"""The settings as ROS parameters."""

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node

from ..files.config import is_ros_parameter
from ..settings import DECLARATIONS, Settings, suggestion


def declared_settings(node: Node) -> Settings:
    """Needs a node that has declared its overrides, so that misspelt ones can be seen."""
    given = {name: each.value for name, each in node.get_parameters_by_prefix("").items()}
    for name in given:
        # Not an error: a parameter file's `/**` section reaches every node.
        if name not in DECLARATIONS and not is_ros_parameter(name):
            node.get_logger().warning(f"ignoring unknown setting {name!r}{suggestion(name)}")
    settings = Settings.parse({name: given[name] for name in DECLARATIONS if name in given})
    for name, declaration in DECLARATIONS.items():
        if name in given:
            node.undeclare_parameter(name)
        descriptor = ParameterDescriptor(
            description=declaration.help,
            additional_constraints=declaration.allowed(),
            read_only=True,
        )
        node.declare_parameter(name, getattr(settings, name), descriptor, ignore_override=True)
    return settings
