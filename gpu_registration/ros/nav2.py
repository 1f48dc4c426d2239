"""The services of AMCL and map_server that Nav2's scripts and its RViz panel call.

Those whose types are not installed are left out.
"""

import dataclasses
import importlib
import logging
import os
import urllib.parse
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from nav_msgs.srv import GetMap
from rclpy.node import Node
from std_msgs.msg import Header
from std_srvs.srv import Empty, Trigger

from ..errors import InputError, MapDescriptionError, one_line
from ..files.maps.opening import open_map
from ..mapping.grid.occupancy import GridMap
from ..mapping.mapper import Mapper
from .convert import optional_class
from .outputs.maps import grid_message
from .services import Services
from .worker import Worker

_log = logging.getLogger(__name__)


class Nav2Services:
    def __init__(self, node: Node, worker: Worker, services: Services) -> None:
        self._node = node
        self._worker = worker
        self._services = services
        self._reader = ThreadPoolExecutor(1)

        services.offer(Empty, "reinitialize_global_localization", self._on_relocalise)
        services.offer(Empty, "request_nomotion_update", self._on_nomotion_update)
        services.offer(Trigger, "lifecycle_manager_localization/is_active", _on_is_active)
        services.offer(GetMap, "map_server/map", self._on_get_map)
        if get_state := optional_class("lifecycle_msgs/srv/GetState"):
            for name in ("amcl", "map_server"):
                services.offer(get_state, f"{name}/get_state", _on_get_state)
        if set_initial_pose := optional_class("nav2_msgs/srv/SetInitialPose"):
            services.offer(set_initial_pose, "set_initial_pose", self._on_set_initial_pose)
        if load_map := optional_class("nav2_msgs/srv/LoadMap"):
            services.offer(load_map, "map_server/load_map", self._on_load_map)

    def _on_relocalise(self, _: Any, response: Any) -> Any:
        _log.info("searching the whole map anew")
        self._worker.pipeline.ask(Mapper.relocalise)
        return response

    def _on_nomotion_update(self, _: Any, response: Any) -> Any:
        self._worker.pipeline.ask(Mapper.check_pose_again)
        return response

    def _on_set_initial_pose(self, request: Any, response: Any) -> Any:
        self._worker.take_hint(request.pose)
        return response

    async def _on_get_map(self, _: Any, response: Any) -> Any:
        try:
            grid = await self._services.result_of(self._worker.pipeline.ask(Mapper.grid))
        except Exception as error:  # No request may end the node.
            _log.warning("cannot give the map: %s", one_line(error))
        else:
            response.map = self._message_of(grid)
        return response

    async def _on_load_map(self, request: Any, response: Any) -> Any:
        """The present map stays in use while the new one is read, and if that fails."""
        try:
            path = _path_of(request.map_url)
            settings = dataclasses.replace(
                self._worker.pipeline.settings, map=path, initial_pose=""
            )
            opened = await self._services.result_of(self._reader.submit(open_map, settings))
        except Exception as error:  # No request may end the node.
            _log.warning("keeping the present map: %s", one_line(error))
            response.result = _result_code(response, error)
            return response
        assert opened is not None and opened.base is not None
        self._worker.change_map(opened, settings)
        response.map = self._message_of(opened.base.grid)
        response.result = response.RESULT_SUCCESS
        return response

    def _message_of(self, grid: GridMap) -> Any:
        stamp = self._node.get_clock().now().to_msg()
        frame = self._worker.pipeline.settings.map_frame
        return grid_message(Header(stamp=stamp, frame_id=frame), grid)


def _path_of(map_url: str) -> str:
    """Of a plain path, a file:// URL or a package:// URL. Raises FileNotFoundError."""
    path = os.path.expanduser(map_url)
    if map_url.startswith("file://"):
        path = urllib.parse.unquote(map_url.removeprefix("file://"))
    elif map_url.startswith("package://"):
        package, _, within = map_url.removeprefix("package://").partition("/")
        try:
            index = importlib.import_module("ament_index_python.packages")
            path = os.path.join(index.get_package_share_directory(package), within)
        except (ImportError, LookupError, ValueError, OSError):
            raise FileNotFoundError(f"the ROS package {package} is not installed") from None
    if not os.path.exists(path):
        raise FileNotFoundError(f"there is no map at {path!r}")
    return path


def _result_code(response: Any, error: Exception) -> Any:
    if isinstance(error, FileNotFoundError):
        return response.RESULT_MAP_DOES_NOT_EXIST
    if isinstance(error, MapDescriptionError):
        return response.RESULT_INVALID_MAP_METADATA
    if isinstance(error, InputError):
        return response.RESULT_INVALID_MAP_DATA
    return response.RESULT_UNDEFINED_FAILURE


def _on_get_state(_: Any, response: Any) -> Any:
    """The node has no life cycle: it is active for as long as it answers."""
    response.current_state.id = response.current_state.PRIMARY_STATE_ACTIVE
    response.current_state.label = "active"
    return response


def _on_is_active(_: Any, response: Any) -> Any:
    response.success = True
    return response
