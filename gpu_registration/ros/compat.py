"""What differs between installations of ROS.

`sensor_msgs_py` and `tf_transformations` serve where they import, and otherwise our own code.
Neither comes with ROS from pip, and the second fails to import on Humble with a newer NumPy.
"""

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from rclpy.utilities import get_rmw_implementation_identifier

from ..cloud.scan import Scan
from ..geometry import Array, Pose, quaternion_of
from ..sensors.messages import CLOUD, point_cloud
from .convert import to_ros


def _optional(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except (ImportError, AttributeError, RuntimeError):
        return None


_point_cloud2 = _optional("sensor_msgs_py.point_cloud2")
_transformations = _optional("tf_transformations")


def loss_events(callback: Callable[[Any], None]) -> Any:
    """For a subscription to report what went missing; None on Humble, where few middlewares can."""
    events = _optional("rclpy.event_handler")
    is_supported = events is not None and "fastrtps" in get_rmw_implementation_identifier()
    return (
        events.SubscriptionEventCallbacks(message_lost=callback)
        if events and is_supported
        else None
    )


def create_cloud_xyz32(header: Any, points: Array) -> Any:
    if _point_cloud2 is not None and len(points):
        return _point_cloud2.create_cloud_xyz32(header, np.ascontiguousarray(points, np.float32))
    message = to_ros(CLOUD, point_cloud(Scan(points, 0.0)))
    message.header = header
    return message


def quaternion_from_matrix(pose: Pose) -> list[float]:
    convert = quaternion_of if _transformations is None else _transformations.quaternion_from_matrix
    return [float(part) for part in convert(pose)]
