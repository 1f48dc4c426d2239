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


def checked(p: Any, q: Any) -> tuple[float, ...]:
    """The seven numbers of a message's position and orientation."""
    if not (math.hypot(p.x, p.y, p.z) < 1e9 and 0.5 < math.hypot(q.x, q.y, q.z, q.w) < 2):
        raise InputError("its position is not finite, or its quaternion is not of length 1")
    return p.x, p.y, p.z, q.x, q.y, q.z, q.w


def pose_of(p: Any, q: Any) -> Pose:
    return pose_from(*checked(p, q))


def link_of(odometry: Any) -> Fields:
    """An Odometry message as the transform that it states."""
    pose = odometry.pose.pose
    moved = Fields(translation=pose.position, rotation=pose.orientation)
    return Fields(header=odometry.header, child_frame_id=odometry.child_frame_id, transform=moved)


def header(stamp: float, frame: str) -> Fields:
    whole = math.floor(stamp)
    extra, nanoseconds = divmod(round((stamp - whole) * 1e9), 10**9)
    return Fields(stamp=Fields(sec=whole + extra, nanosec=nanoseconds), frame_id=frame)


def laser_scan(
    stamp: float, ranges: Array, first: float, step: float, limit: float, beam_time: float = 0.0
) -> Fields:
    """Angles are rounded as the message would round them."""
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
        fields=[Fields(name=n, offset=4 * k, datatype=7, count=1) for k, n in enumerate(names)],
        is_bigendian=False,
        point_step=4 * len(names),
        row_step=table.nbytes,
        data=table.reshape(-1).view(np.uint8),
        is_dense=False,
    )


def imu_message(sample: ImuSample, frame: str) -> Fields:
    gyro, accel = (Fields(**dict(zip("xyz", sample.values[k:], strict=False))) for k in (0, 3))
    absent = np.array([-1.0, *[0.0] * 8])
    return Fields(
        header=header(sample.stamp, frame),
        orientation_covariance=absent,
        angular_velocity=gyro,
        linear_acceleration=accel,
    )


def transform_message(stamp: float, parent: str, child: str, pose: Pose) -> Fields:
    shift = Fields(**dict(zip("xyz", pose[:3, 3].tolist(), strict=True)))
    turn = Fields(**dict(zip("xyzw", quaternion_of(pose).tolist(), strict=True)))
    moved = Fields(translation=shift, rotation=turn)
    link = Fields(header=header(stamp, parent), child_frame_id=child, transform=moved)
    return Fields(transforms=[link])
