"""Everything that the node publishes but its diagnostics, in the order in which it goes out."""

from collections.abc import Callable

from rclpy.node import Node

from ...pipeline.pipeline import Pipeline
from ...settings import Settings
from ..inputs.hints import HintInput
from ..inputs.polling import Report
from ..inputs.transforms import TransformInput
from ..tracked_scan import TrackedScan
from .fast_odometry import FastOdometry
from .frames import Frames
from .maps import MapTopics
from .scene import Scene
from .topics import ScanTopics


class Publishers:
    def __init__(
        self,
        node: Node,
        settings: Settings,
        *,
        transforms: TransformInput,
        hints: HintInput,
        drain_imu: Callable[[], None],
        report: Report,
    ) -> None:
        self.frames = Frames(node, transforms, settings, report)
        self.scan_topics = ScanTopics(node, settings)
        self.fast_odometry = FastOdometry(node, drain_imu)
        self._maps = MapTopics(node, settings)
        self._scene = Scene(node, self.frames, settings.map_frame)
        self._hints = hints

    def on_scan(self, pipeline: Pipeline, scan: TrackedScan) -> None:
        """TF comes first, so that whoever gets a pose can look its frame up."""
        self.frames.publish(scan)
        self.scan_topics.publish(pipeline, scan, self.frames.pose_frame)
        self.fast_odometry.on_scan(scan, self.frames.pose_frame)
        self._publish_scene(pipeline, scan)

    def on_timer(self, pipeline: Pipeline, latest: TrackedScan | None) -> None:
        """From the executor's thread."""
        self.frames.on_timer()
        self._publish_scene(pipeline, latest)
        self._maps.on_timer(pipeline, latest)

    def close(self) -> None:
        self.fast_odometry.close()
        self.frames.close()

    def _publish_scene(self, pipeline: Pipeline, scan: TrackedScan | None) -> None:
        click = self._hints.latest
        self._scene.publish(scan, pipeline.mapper, click=click, map_centre=self._maps.centre)
