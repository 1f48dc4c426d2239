"""Odometry from the raw packets that ouster_ros publishes for an OS1-16."""

from gpu_registration.ros.launching import description, registration_node
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return description(
        actions=lambda given: [registration_node(given)], topic="ouster/lidar_packets"
    )
