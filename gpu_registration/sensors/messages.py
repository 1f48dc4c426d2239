"""ROS messages without ROS. Decoders read any object that has the message's fields."""

import math
from types import SimpleNamespace as Fields
from typing import Any, NamedTuple

import numpy as np

from ..cloud.scan import ImuSample, Scan
from ..errors import InputError
from ..geometry import Array, Pose, pose_from, quaternion_of

LASER = "sensor_msgs/msg/LaserScan"
ECHOES = "sensor_msgs/msg/MultiEchoLaserScan"
CLOUD = "sensor_msgs/msg/PointCloud2"
PACKET = "ouster_sensor_msgs/msg/PacketMsg"
TEXT = "std_msgs/msg/String"
TRANSFORMS = "tf2_msgs/msg/TFMessage"
ODOMETRY = "nav_msgs/msg/Odometry"
IMU = "sensor_msgs/msg/Imu"
LIVOX = "livox_ros_driver2/msg/CustomMsg"
VELODYNE = "velodyne_msgs/msg/VelodyneScan"
TOPICS = {LASER: "scan", ECHOES: "echoes", CLOUD: "points", PACKET: "lidar_packets"}
"""The types that the node always listens for, and the usual topic of each."""
SCAN_TYPES = *TOPICS, LIVOX, VELODYNE
_FLOAT32 = 7  # This is the datatype's number in sensor_msgs/PointField.


class Message(NamedTuple):
    topic: str
    type: str
    time: float
    """When it was received."""
    body: Any


def modern_type(name: str) -> str:
    """The name that a message type of ROS 1, or of an older driver, has today."""
    package, _, short = name.replace("/msg/", "/").partition("/")
    if short == "PacketMsg" and "ouster" in package:
        return PACKET
    if short == "CustomMsg" and "livox" in package:
        return LIVOX
    return TRANSFORMS if short == "tfMessage" else f"{package}/msg/{short}"


def stamp_of(header: Any) -> float:
    return float(header.stamp.sec + 1e-9 * header.stamp.nanosec)


def frame_of(name: str) -> str:
    return name.lstrip("/")


def pose_values(position: Any, orientation: Any) -> tuple[float, ...]:
    """x, y, z and the quaternion's x, y, z, w. Raises InputError if they are no pose."""
    xyz = position.x, position.y, position.z
    xyzw = orientation.x, orientation.y, orientation.z, orientation.w
    if not (math.hypot(*xyz) < 1e9 and 0.5 < math.hypot(*xyzw) < 2):
        raise InputError("its position is not finite, or its quaternion is not of length 1")
    return xyz + xyzw


def pose_of(position: Any, orientation: Any) -> Pose:
    return pose_from(*pose_values(position, orientation))


def transform_of(odometry: Any) -> Fields:
    """An Odometry message as the TransformStamped that it states."""
    pose = odometry.pose.pose
    return Fields(
        header=odometry.header,
        child_frame_id=odometry.child_frame_id,
        transform=Fields(translation=pose.position, rotation=pose.orientation),
    )


def header(stamp: float, frame: str) -> Fields:
    whole = math.floor(stamp)
    extra, nanoseconds = divmod(round((stamp - whole) * 1e9), 10**9)
    return Fields(stamp=Fields(sec=whole + extra, nanosec=nanoseconds), frame_id=frame)


def laser_scan(
    stamp: float, ranges: Array, first: float, step: float, limit: float, beam_time: float = 0.0
) -> Fields:
    """A LaserScan from the angle `first` on, with `limit` as its range_max.

    Angles are rounded to float32, as the real message would round them.
    """
    first, step = np.array([first, step], np.float32).tolist()
    return Fields(
        header=header(stamp, "laser"),
        angle_min=first,
        angle_max=first + step * (len(ranges) - 1),
        angle_increment=step,
        time_increment=beam_time,
        range_min=0.0,
        range_max=limit,
        ranges=ranges.astype(np.float32, copy=False),
    )


def point_cloud(scan: Scan) -> Fields:
    names = ["x", "y", "z"] if scan.point_times is None else ["x", "y", "z", "time"]
    table = np.zeros((len(scan.points), len(names)), "<f4")
    table[:, : scan.points.shape[1]] = scan.points
    if scan.point_times is not None:
        table[:, 3] = scan.point_times
    return Fields(
        header=header(scan.stamp, scan.frame or "lidar"),
        height=1,
        width=len(table),
        fields=[
            Fields(name=n, offset=4 * k, datatype=_FLOAT32, count=1) for k, n in enumerate(names)
        ],
        is_bigendian=False,
        point_step=4 * len(names),
        row_step=table.nbytes,
        data=table.reshape(-1).view(np.uint8),
        is_dense=False,
    )


def imu_message(sample: ImuSample, frame: str) -> Fields:
    wx, wy, wz, ax, ay, az = sample.values
    return Fields(
        header=header(sample.stamp, frame),
        orientation_covariance=np.array([-1.0, *[0.0] * 8]),  # The -1 says that there is none.
        angular_velocity=Fields(x=wx, y=wy, z=wz),
        linear_acceleration=Fields(x=ax, y=ay, z=az),
    )


def transform_message(stamp: float, parent: str, child: str, pose: Pose) -> Fields:
    """A TFMessage that holds T_parent_child."""
    x, y, z = pose[:3, 3].tolist()
    qx, qy, qz, qw = quaternion_of(pose).tolist()
    transform = Fields(translation=Fields(x=x, y=y, z=z), rotation=Fields(x=qx, y=qy, z=qz, w=qw))
    stamped = Fields(header=header(stamp, parent), child_frame_id=child, transform=transform)
    return Fields(transforms=[stamped])
