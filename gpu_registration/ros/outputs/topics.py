"""The published topics: odometry for each scan, and the maps now and then."""

import concurrent.futures
import functools
import time
from typing import Any

from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid, Odometry, Path
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from ...geometry import Array, Pose, in_own_axes
from ...mapping.grid.occupancy import GridMap
from ...mapping.mapper import Mapper
from ...pipeline.estimate import Estimate
from ...pipeline.pipeline import Pipeline
from ...settings import Settings
from ..compat import create_cloud_xyz32
from ..convert import packed, ros_time
from ..inputs.polling import LATCHED
from .frames import set_pose
from .particles import Particles

_PATH_KEYFRAMES = 2000
_MIN_MAP_PERIOD = 1.0  # seconds
_MAP_PERIOD_FACTOR = 5  # The period is also at least this many times what the maps take to make.


class Outputs:
    def __init__(self, node: Node, settings: Settings) -> None:
        self._settings = settings
        self._odom = node.create_publisher(Odometry, "~/odom", 100)
        self._aligned = node.create_publisher(PointCloud2, "~/aligned_points", 2)
        self._grid = node.create_publisher(OccupancyGrid, "map", LATCHED)
        self._path = node.create_publisher(Path, "~/path", 1)
        self._cloud = node.create_publisher(PointCloud2, "~/cloud_map", 1)
        if settings.map:
            self._pose = node.create_publisher(PoseWithCovarianceStamped, "amcl_pose", LATCHED)
            self._particles = Particles(node)
        self._header: Header | None = None
        """The latest scan's stamp, with the map's frame. An opened map needs no scan."""
        if settings.map:
            now = node.get_clock().now().to_msg()
            self._header = Header(stamp=now, frame_id=settings.map_frame)
        self._grid_version: tuple[int, int] | None = None
        self._published_state: tuple[object, ...] = ()
        self._job: concurrent.futures.Future[None] | None = None
        self._next_map_time = 0.0

    def publish_scan(self, pipeline: Pipeline, estimate: Estimate, stamp: Any, frame: str) -> None:
        message = odometry_message(estimate, pose=estimate.pose, twist=estimate.twist)
        message.child_frame_id = frame
        message.header.stamp = stamp
        message.header.frame_id = self._settings.odom_frame
        self._odom.publish(message)
        self._header = Header(stamp=stamp, frame_id=self._settings.map_frame)
        if estimate.localised and (covariance := pipeline.mapper.correction.covariance) is not None:
            in_map = PoseWithCovarianceStamped(header=self._header)
            set_pose(in_map.pose.pose.position, in_map.pose.pose.orientation, estimate.map_pose)
            in_map.pose.covariance = in_own_axes(covariance, estimate.map_pose.T).ravel()
            self._pose.publish(in_map)
        if (localiser := pipeline.mapper.localiser) is not None:
            self._particles.publish(self._header, localiser, T_odom_base=estimate.pose)
        if self._aligned.get_subscription_count():
            self._aligned.publish(create_cloud_xyz32(self._header, pipeline.aligned_points()))

    def publish_maps(self, pipeline: Pipeline) -> None:
        """Have the mapper's thread publish them, if they have changed or have a new subscriber."""
        if self._job is not None and self._job.done():
            job = self._job
            self._job = None
            job.result()  # This raises whatever error the job met.
        path_subscribers = self._path.get_subscription_count()
        state = (
            id(pipeline),
            pipeline.mapper.changes,
            path_subscribers,
            self._cloud.get_subscription_count(),
            pipeline.mapper.log.count if path_subscribers else 0,
        )
        is_due = self._job is None and time.monotonic() > self._next_map_time
        if is_due and self._header is not None and state != self._published_state:
            self._published_state = state
            self._job = pipeline.ask(functools.partial(self._publish_maps, self._header))

    def _publish_maps(self, header: Header, mapper: Mapper) -> None:
        started = time.monotonic()
        # Nav2 resets its costmaps for each grid, so an unchanged one is not sent again.
        version = id(mapper), mapper.changes
        if version != self._grid_version:
            self._grid_version = version
            self._grid.publish(_grid_message(header, mapper.grid()))
        if self._path.get_subscription_count():
            self._path.publish(_path_message(header, mapper))
        if self._cloud.get_subscription_count():
            self._cloud.publish(create_cloud_xyz32(header, mapper.cloud()))
        self._next_map_time = started + max(
            _MIN_MAP_PERIOD, _MAP_PERIOD_FACTOR * (time.monotonic() - started)
        )


def odometry_message(estimate: Estimate, pose: Pose, twist: Array) -> Odometry:
    """With the covariances of `estimate`, and as yet no stamp or frames."""
    message = Odometry()
    set_pose(message.pose.pose.position, message.pose.pose.orientation, pose)
    linear, angular = message.twist.twist.linear, message.twist.twist.angular
    linear.x, linear.y, linear.z, angular.x, angular.y, angular.z = twist.tolist()
    message.pose.covariance = estimate.covariance.ravel()
    message.twist.covariance = estimate.twist_covariance.ravel()
    return message


def _grid_message(header: Header, grid: GridMap) -> OccupancyGrid:
    message = OccupancyGrid(header=header, data=packed("b", grid.cells))
    info = message.info
    info.map_load_time = header.stamp
    info.resolution = float(grid.resolution)
    info.height, info.width = grid.cells.shape
    info.origin.position.x, info.origin.position.y = grid.origin
    return message


def _path_message(header: Header, mapper: Mapper) -> Path:
    stamps, poses, _ = mapper.trajectory(_PATH_KEYFRAMES, keyframes=True)
    headers = [Header(stamp=ros_time(each), frame_id=header.frame_id) for each in stamps.tolist()]
    stamped_poses = [PoseStamped(header=each) for each in headers]
    for stamped, pose in zip(stamped_poses, poses, strict=True):
        set_pose(stamped.pose.position, stamped.pose.orientation, pose)
    return Path(header=header, poses=stamped_poses)
