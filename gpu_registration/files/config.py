"""Settings files: plain YAML, or a ROS parameter file."""

import dataclasses
from pathlib import Path
from typing import Any

import yaml

from ..errors import SettingError, one_line
from ..settings import Settings
from .text import read_text

_NODE = "gpu_registration"


def read_config(path: Path) -> dict[str, Any]:
    """Values are left as text, so that each setting's own type decides how they are read."""
    try:
        values = yaml.load(read_text(path).replace("\t", "    "), yaml.BaseLoader) or {}
    except (yaml.YAMLError, RecursionError) as error:
        raise SettingError(f"{path} is not valid YAML: {one_line(error)}") from error
    if not isinstance(values, dict):
        raise SettingError(f"{path} must hold lines of `name: value`")
    if nodes := _parameters_by_node(values):
        ours = [name for name in nodes if name.rpartition("/")[2] in ("**", "*", _NODE)]
        if not ours and len(nodes) > 1:
            raise SettingError(f"{path} has no parameters for {_NODE}, only {', '.join(nodes)}")
        ordered = sorted(ours or nodes, key=lambda name: not name.endswith("*"))
        values = {key: value for name in ordered for key, value in nodes[name].items()}
    kept = {k: v for k, v in values.items() if not is_ros_parameter(k)}
    return {key: None if value in ("~", "null") else value for key, value in kept.items()}


def is_ros_parameter(name: str) -> bool:
    """Whether every ROS node has this parameter."""
    return name.startswith(("use_sim_time", "qos_overrides", "start_type_description_service"))


def config_text(settings: Settings) -> str:
    return str(yaml.safe_dump(dataclasses.asdict(settings), sort_keys=False))


def _parameters_by_node(values: dict[str, Any], name: str = "") -> dict[str, dict[str, Any]]:
    nodes = {}
    for key, value in values.items():
        if key == "ros__parameters":
            nodes[name] = value if isinstance(value, dict) else {}
        elif isinstance(value, dict) and name.count("/") < 16:
            nodes.update(_parameters_by_node(value, f"{name}/{key.strip('/')}"))
    return nodes
