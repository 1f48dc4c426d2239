"""Replays any recording into the node: ros2 launch gpu_registration bag.launch.py bag:=PATH"""

from pathlib import Path
from typing import Any

from launch.actions import DeclareLaunchArgument, Shutdown
from launch_ros.actions import Node

from gpu_registration import RegistrationError, read_scans
from gpu_registration.cloud.scan import is_of_lasers
from gpu_registration.ros.launching import (
    Arguments,
    description,
    node,
    registration_node,
    settings_in,
)
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return description(
        DeclareLaunchArgument("bag", description="any recording that `gpu-registration run` reads"),
        DeclareLaunchArgument("rate", default_value="1.0", description="times the recorded speed"),
        actions=_replay,
        is_3d=_is_3d,
        use_sim_time="true",
    )


def _is_3d(given: Arguments) -> bool:
    try:
        first_scan = next(iter(read_scans(Path(given["bag"]).expanduser(), **settings_in(given))))
    except RegistrationError:  # The player reports this.
        return False
    return not is_of_lasers(first_scan.points)


def _shut_down(_: Any, context: Any) -> Shutdown | None:
    return None if context.is_shutdown else Shutdown()


def _shut_down_if_failed(exited: Any, context: Any) -> Shutdown | None:
    return _shut_down(exited, context) if exited.returncode else None


def _replay(given: Arguments) -> list[Node]:
    """`topic` chooses from the bag; the player publishes one where the node listens anyway."""
    play = ["play", str(Path(given["bag"]).expanduser()), "--clock", "--rate", given["rate"]]
    play += ["--wait", "120", "--config", given["params_file"]]
    for name, text in settings_in(given).items():
        play += ["--set", f"{name}={text}"]
    player = node(
        given,
        "gpu_registration",
        "gpu-registration",
        arguments=play,
        on_exit=_shut_down_if_failed,
    )
    topics = [each.strip().lstrip("/") for each in given["topic"].split(",")]
    topic = ",".join(topics) if len(topics) > 1 else ""
    as_played = {"topic": topic, "imu_topic": "", "wheel_topic": "", "reliable": True}
    return [registration_node(given, on_exit=_shut_down, **as_played), player]
