"""What the launch files share."""

import posixpath
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ament_index_python.packages import PackageNotFoundError, get_package_share_directory
from launch.actions import DeclareLaunchArgument, LogInfo, OpaqueFunction
from launch.launch_description import LaunchDescription
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from ..settings import DECLARATIONS

_PACKAGE = "gpu_registration"
SETTINGS = (
    "topic",
    "imu_topic",
    "wheel_topic",
    "wheel_odometry",
    "reliable",
    "stride",
    "base_frame",
    "odom_frame",
    "map_frame",
    "tf_mode",
    "map",
    "map_mode",
    "initial_pose",
    "map_folder",
    "file_unit",
    "min_range",
    "max_range",
    "ouster_metadata",
    "velodyne_model",
    "velodyne_calibration",
)
"""The settings that are also launch arguments, among them all that the node's advice names.

One that is given overrides the parameter file. Not all are here, since a launch file that includes
ours passes on its own arguments, and its `device` or `imu` means something else.
"""
_LAYOUTS = {"2d": f"{_PACKAGE}.rviz", "3d": f"{_PACKAGE}_3d.rviz"}
_CLOUD_TOPIC = re.compile(r"(point|cloud|packet)[^/]*$|lidar[^/]*(?<!scan)$")

Arguments = dict[str, str]


def settings_in(given: Arguments) -> dict[str, str]:
    return {name: given[name] for name in SETTINGS if given[name]}


def is_named_like_clouds(given: Arguments) -> bool:
    return bool(_CLOUD_TOPIC.search(given["topic"].partition(",")[0].lower()))


def description(
    *own: DeclareLaunchArgument,
    actions: Callable[[Arguments], list[Any]],
    is_3d: Callable[[Arguments], bool] = is_named_like_clouds,
    topic: str = "",
    use_sim_time: str = "false",
) -> LaunchDescription:
    """The common arguments, a launch file's `own`, and RViz beside its `actions`."""
    config = Path(get_package_share_directory(_PACKAGE), "config")
    common = {
        **{name: ("", DECLARATIONS[name].help) for name in SETTINGS},
        "topic": (topic, DECLARATIONS["topic"].help),
        "params_file": (str(config / "params.yaml"), "the node's parameters"),
        "namespace": ("", "of every topic, /tf and /tf_static too"),
        "use_sim_time": (use_sim_time, "take the time from /clock"),
        "rviz": ("false", "start RViz: true, or 2d or 3d for a laser's layout or a 3D lidar's"),
    }

    def launch(context: Any) -> list[Any]:
        arguments = dict(context.launch_configurations)
        path = Path(arguments["params_file"] or common["params_file"][0]).expanduser()
        if not path.is_file():
            raise RuntimeError(f"params_file {path} is not a file")
        arguments["params_file"] = str(path)
        layout = arguments["rviz"].lower()
        if _is_true(layout):
            layout = "3d" if is_3d(arguments) else "2d"
        rviz = [_rviz(arguments, config / _LAYOUTS[layout])] if layout in _LAYOUTS else []
        return rviz + actions(arguments)

    declared = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in common.items()
    ]
    return LaunchDescription([*own, *declared, OpaqueFunction(function=launch)])


def registration_node(given: Arguments, on_exit: Any = None, **overrides: object) -> Node:
    values = {
        name: ParameterValue(text, value_type=str) for name, text in settings_in(given).items()
    }
    parameters = [given["params_file"], values | overrides]
    return node(
        given, _PACKAGE, "registration_node", parameters=parameters, name=_PACKAGE, on_exit=on_exit
    )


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


def _rviz(given: Arguments, layout: Path) -> Any:
    try:
        get_package_share_directory("rviz2")
    except PackageNotFoundError:
        return LogInfo(msg="rviz2 is not installed, so the node starts without it")
    return node(given, "rviz2", "rviz2", arguments=["-d", str(layout)])


def _is_true(text: str) -> bool:
    return text.lower() in ("true", "1", "yes", "on")
