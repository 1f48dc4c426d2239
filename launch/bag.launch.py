"""Replays any recording into the node: ros2 launch gpu_registration bag.launch.py bag:=PATH"""

from pathlib import Path

from launch.actions import DeclareLaunchArgument, Shutdown
from launch_ros.actions import Node

from gpu_registration.ros.launching import SETTINGS, Arguments, description, node, registration_node
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return description(
        DeclareLaunchArgument("bag", description="any recording that `gpu-registration run` reads"),
        DeclareLaunchArgument("rate", default_value="1.0", description="times the recorded speed"),
        actions=_replay,
        use_sim_time="true",
    )


def _replay(given: Arguments) -> list[Node]:
    """`topic` chooses from the bag; the player publishes one where the node listens anyway."""
    play = ["play", str(Path(given["bag"]).expanduser()), "--clock", "--rate", given["rate"]]
    play += ["--wait", "120", "--config", given["params_file"]]
    for name in SETTINGS:
        play += ["--set", f"{name}={given[name]}"] if given[name] else []
    player = node(
        given,
        "gpu_registration",
        "gpu-registration",
        arguments=play,
        on_exit=lambda event, context: (
            Shutdown() if event.returncode and not context.is_shutdown else None
        ),
    )
    topics = [each.strip().lstrip("/") for each in given["topic"].split(",")]
    topic = ",".join(topics) if len(topics) > 1 else ""
    return [registration_node(given, topic=topic, imu_topic="", reliable=True), player]
