"""What the launch files share."""

import posixpath
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ament_index_python.packages import PackageNotFoundError, get_package_share_directory
from launch.actions import DeclareLaunchArgument, LogInfo, OpaqueFunction
from launch.launch_description import LaunchDescription
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

_PACKAGE = "gpu_registration"
SETTINGS = "topic", "base_frame", "ouster_metadata", "map", "map_mode", "initial_pose"
"""The settings that are also launch arguments. One that is given overrides the parameter file."""

Arguments = dict[str, str]


def description(
    *own: DeclareLaunchArgument,
    actions: Callable[[Arguments], list[Any]],
    topic: str = "",
    use_sim_time: str = "false",
) -> LaunchDescription:
    """The common arguments, a launch file's `own`, and RViz beside its `actions`."""
    config = Path(get_package_share_directory(_PACKAGE), "config")
    common = {
        "topic": (topic, "the lidar's topic, of any type; or several with commas between"),
        "base_frame": ("", "the frame whose pose is reported; empty for the sensor's own"),
        "ouster_metadata": ("", "an Ouster metadata file, where no topic gives it"),
        "map": ("", "a map to open: a saved folder, a map.yaml or a cloud file"),
        "map_mode": ("", "with a map: localise, the default, or extend"),
        "initial_pose": ("", 'a hint of where the robot starts in the map: "x y yaw"'),
        "params_file": (str(config / "params.yaml"), "the node's parameters"),
        "namespace": ("", "of every topic, /tf and /tf_static too"),
        "use_sim_time": (use_sim_time, "take the time from /clock"),
        "rviz": ("false", "start RViz"),
    }

    def launch(context: Any) -> list[Any]:
        arguments = dict(context.launch_configurations)
        path = Path(arguments["params_file"] or common["params_file"][0]).expanduser()
        if not path.is_file():
            raise RuntimeError(f"params_file {path} is not a file")
        arguments["params_file"] = str(path)
        rviz = [_rviz(arguments, config)] if _is_true(arguments["rviz"]) else []
        return rviz + actions(arguments)

    declared = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in common.items()
    ]
    return LaunchDescription([*own, *declared, OpaqueFunction(function=launch)])


def registration_node(given: Arguments, **overrides: object) -> Node:
    values = {name: ParameterValue(given[name], value_type=str) for name in SETTINGS if given[name]}
    parameters = [given["params_file"], values | overrides]
    return node(given, _PACKAGE, "registration_node", parameters=parameters, name=_PACKAGE)


def node(
    given: Arguments, package: str, executable: str, parameters: Sequence[Any] = (), **options: Any
) -> Node:
    """In a namespace TF is that namespace's own, as in Nav2.

    Only for a node whose name is known in full do our parameters beat its section in a file.
    """
    namespace = posixpath.join("/", given.get("ros_namespace") or "", given["namespace"])
    clock = {"use_sim_time": _is_true(given["use_sim_time"])}
    return Node(
        package=package,
        executable=executable,
        namespace=namespace.rstrip("/") or "/",
        parameters=[*filter(None, parameters), clock],
        remappings=[("/tf", "tf"), ("/tf_static", "tf_static")],
        output="screen",
        **options,
    )


def _rviz(given: Arguments, config: Path) -> Any:
    try:
        get_package_share_directory("rviz2")
    except PackageNotFoundError:
        return LogInfo(msg="rviz2 is not installed, so the node starts without it")
    return node(given, "rviz2", "rviz2", arguments=["-d", str(config / f"{_PACKAGE}.rviz")])


def _is_true(text: str) -> bool:
    return text.lower() in ("true", "1", "yes", "on")
