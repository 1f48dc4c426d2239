"""Plain message objects, as bags and the simulation make them, to rclpy's."""

import array
import functools
import importlib
from typing import Any

import numpy as np

from ..errors import InputError
from ..sensors.messages import stamp_of

TIME = "builtin_interfaces/Time"
_ARRAY_CODES = {"sequence<uint8>": "B", "sequence<float>": "f"}
_SCALARS = {"float": float, "double": float, "boolean": bool, "string": str}


@functools.cache
def message_class(name: str) -> Any:
    """Of `package/Type`, `package/msg/Type` or `package/srv/Type`."""
    if (found := optional_class(name)) is None:
        raise InputError(f"the ROS package {name.partition('/')[0]} is not installed")
    return found


def optional_class(name: str) -> Any:
    """Likewise, but None if it is not installed."""
    package, *folder, kind = name.split("/")
    try:
        module = importlib.import_module(".".join([package, *(folder or ["msg"])]))
    except ImportError:
        return None
    return getattr(module, kind, None)


def to_ros(name: str, body: Any) -> Any:
    """A message of the type `name`, with every field that `body` has."""
    message = message_class(name)()
    for field, kind in message.get_fields_and_field_types().items():
        if hasattr(body, field):
            setattr(message, field, _converted(kind, getattr(body, field)))
    return message


def ros_time(stamp: float) -> Any:
    sec, nanosec = divmod(round(min(max(stamp, 0), 2**31 - 1) * 1e9), 10**9)
    return message_class(TIME)(sec=sec, nanosec=nanosec)


def now_of(node: Any) -> float:
    """Seconds on a node's clock."""
    return float(node.get_clock().now().nanoseconds * 1e-9)


def stamp_message(stamp: float, message: Any) -> Any:
    """A float cannot hold the nanoseconds, so the message's own stamp is copied if it is the same.

    Packets have none, or one that need not be the instant that their scan describes.
    """
    if hasattr(message, "header") and stamp_of(message.header) == stamp:
        return to_ros(TIME, message.header.stamp)
    return ros_time(stamp)


def packed(code: str, values: Any) -> "array.array[Any]":
    """rclpy takes an array.array whole, and checks anything else element by element."""
    flat = np.frombuffer(values, code) if isinstance(values, bytes) else np.asarray(values, code)
    return array.array(code, flat.tobytes())


def _converted(kind: str, value: Any) -> Any:
    if kind in _ARRAY_CODES:
        return packed(_ARRAY_CODES[kind], value)
    if kind.startswith("double["):
        return np.asarray(value, float)
    if kind.startswith("sequence<"):
        return [_converted(kind[len("sequence<") : -1], each) for each in value]
    return to_ros(kind, value) if "/" in kind else _SCALARS.get(kind, int)(value)
