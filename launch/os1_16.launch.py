"""Odometry from ouster_ros's packets, or else from its clouds; and from its IMU."""

from gpu_registration.ros.launching import description, registration_node
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return description(
        actions=lambda given: [registration_node(given)], topic="ouster/lidar_packets"
    )
