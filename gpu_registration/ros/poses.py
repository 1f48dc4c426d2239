"""Poses as ROS messages."""

from typing import Any

from geometry_msgs.msg import TransformStamped

from ..geometry import Pose
from .compat import quaternion_from_matrix


def set_pose(message: Any, pose: Pose) -> None:
    """Fill in a geometry_msgs/Pose."""
    _fill(message.position, message.orientation, pose)


def transform_stamped(stamp: Any, *, parent: str, child: str, pose: Pose) -> TransformStamped:
    message = TransformStamped(child_frame_id=child)
    message.header.stamp = stamp
    message.header.frame_id = parent
    _fill(message.transform.translation, message.transform.rotation, pose)
    return message


def _fill(position: Any, orientation: Any, pose: Pose) -> None:
    position.x, position.y, position.z = pose[:3, 3].tolist()
    orientation.x, orientation.y, orientation.z, orientation.w = quaternion_from_matrix(pose)
