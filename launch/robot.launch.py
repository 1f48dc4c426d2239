"""Odometry and a map on a robot: ros2 launch gpu_registration robot.launch.py topic:=/scan"""

from gpu_registration.ros.launching import description, registration_node
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return description(actions=lambda given: [registration_node(given)])
