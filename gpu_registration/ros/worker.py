"""The thread that registers scans, so that the executor's never waits."""

import logging
import threading
import time
from typing import NamedTuple

from rclpy.node import Node

from ..cloud.scan import ImuSample, Scan
from ..errors import RegistrationError, one_line
from ..pipeline.doubts import cause, remedy
from ..pipeline.estimate import Estimate
from ..pipeline.forecast import Forecast
from ..pipeline.pipeline import Pipeline
from ..sensors.messages import PACKET, modern_type
from ..sensors.receiver import Receiver
from ..sensors.rig import UnusableLidar
from ..sensors.time_base import RewindDetector
from ..sensors.transforms import MissingTransform
from .convert import TIME, ros_time, to_ros
from .inputs.imu import ImuInput
from .inputs.inbox import Arrival, Inbox
from .inputs.lidars import LidarInputs
from .inputs.polling import Report
from .inputs.wheels import WheelInput
from .outputs.fast_odometry import FastOdometry
from .outputs.frames import Frames
from .outputs.map_saver import MapSaver
from .outputs.pose_memory import PoseMemory
from .outputs.topics import Outputs

_log = logging.getLogger(__name__)


class LatestEstimate(NamedTuple):
    time: float
    """When it was made, on the monotonic clock."""
    estimate: Estimate


class Worker(threading.Thread):
    """Takes scans from the inbox, passes them through the pipeline, and publishes the results."""

    def __init__(
        self,
        node: Node,
        pipeline: Pipeline,
        receiver: Receiver,
        *,
        report: Report,
        adapts_reliability: bool,
    ) -> None:
        super().__init__(daemon=True)
        self.pipeline = pipeline
        self.busy = threading.RLock()
        """It is held while a scan is in the pipeline."""
        self._replacing_pipeline = threading.Lock()
        self._node = node
        self._receiver = receiver
        self._report = report
        self._uses_sim_time = node.get_parameter("use_sim_time").value
        self._rewinds = RewindDetector()

        self.inbox = Inbox(pipeline.settings.stride)
        self.frames = Frames(node, receiver, report)
        self._outputs = Outputs(node, pipeline.settings)
        self.inputs = LidarInputs(
            node, receiver, self.inbox, report=report, adapts_reliability=adapts_reliability
        )
        self._imu = ImuInput(node, receiver, on_sample=self._on_imu_sample, report=report)
        self._wheels = WheelInput(node, receiver, report)
        self._fast_odometry = FastOdometry(node, pipeline.settings.odom_frame, self._imu.drain)
        self.map_saver = MapSaver(node.get_fully_qualified_name(), pipeline.settings)

        self._pose_memory = PoseMemory(node.get_fully_qualified_name(), pipeline.settings)
        if (T_map_base := self._pose_memory.recall()) is not None:
            pipeline.set_pose(T_map_base, is_remembered=True)

        self.figures: dict[str, object] = {}
        """The diagnostics of the latest scan."""
        self.rejected = 0
        self.latest: LatestEstimate | None = None

    def run(self) -> None:
        self._fast_odometry.start()
        while arrival := self.inbox.take():
            try:
                with self.busy:
                    self._register(arrival)
            except UnusableLidar as error:
                self._report(f"mount {arrival.lidar}", str(error))
            except MissingTransform as error:
                self._report("mount", f"waiting for the sensor's mount: {error}")
            except Exception as error:  # No message may end the node.
                self.rejected += 1
                is_known = isinstance(error, RegistrationError)
                why = str(error) if is_known else f"{type(error).__name__}: {one_line(error)}"
                self._report(f"rejected {why[:16]}", f"rejected a scan: {why}")

    def on_timer(self) -> None:
        """What is due a few times a second, scans or none. From the executor's thread."""
        inputs = self.inputs
        inputs.discover()
        if topic := inputs.followed:
            self._imu.discover(topic, modern_type(inputs.topics[topic]))
            self._wheels.discover(topic)
        self._imu.drain()
        self._wheels.drain()
        self.frames.listen()
        with self._replacing_pipeline:
            self.map_saver.on_timer(self.pipeline)
            self._outputs.publish_maps(self.pipeline)
        self._pose_memory.on_timer()

    def reset(self, why: str) -> None:
        with self.busy, self._replacing_pipeline:
            old = self.pipeline
            self.pipeline = Pipeline(
                old.settings, background=True, opened=old.mapper.opened, logs_troubles=False
            )
            self.inputs.followed = None
            self._receiver.rig.first = None
            self._rewinds = RewindDetector()
            self.map_saver.retire(old)
        _log.info("starting a new map: %s", why)

    def close(self) -> None:
        self.inputs.close()
        self.inbox.close()
        self.join()
        self._fast_odometry.close()
        self.frames.close()
        self._pose_memory.close()
        self.map_saver.retire(self.pipeline)
        self.map_saver.close()

    def _on_imu_sample(self, sample: ImuSample) -> None:
        pipeline = self.pipeline  # A reset replaces it.
        pipeline.add_imu(sample)
        self._fast_odometry.on_measurement(pipeline.time_of(sample))

    def _register(self, arrival: Arrival) -> None:
        topic = arrival.lidar.topic
        scan = self._receiver.decode(arrival.kind, arrival.message, topic, arrival.lidar.unit)
        self._reset_if_due(scan, topic)
        self.frames.listen()
        self._imu.drain()
        self._wheels.drain()
        estimate = self.pipeline.add(self._receiver.attach_transforms(scan))
        self._report_troubles()
        forecast = self.pipeline.forecast
        if forecast is None:
            self._receiver.rig.first = None
            return  # There is no pose yet, so another lidar may still become the first.
        self.inputs.followed = self.inputs.followed or topic
        self._publish(arrival, forecast)
        self._record(arrival, estimate)

    def _report_troubles(self) -> None:
        pipeline = self.pipeline
        if doubt := pipeline.doubts.latest:
            state = "lost" if doubt.is_lost else "degenerate"
            self._report(doubt.name, f"{state}: {cause(doubt)}; {remedy(doubt, pipeline.sensors)}")
        for subject, trouble in pipeline.troubles.current.items():
            self._report(subject, trouble)

    def _publish(self, arrival: Arrival, forecast: Forecast) -> None:
        estimate = forecast.estimate
        if arrival.kind == PACKET:
            stamp = ros_time(arrival.stamp)
        else:
            # A float cannot hold the nanoseconds, so the message's own stamp is copied.
            stamp = to_ros(TIME, arrival.message.header.stamp)
        frame = self._receiver.rig.base or "lidar"
        self._outputs.publish_scan(self.pipeline, estimate, stamp=stamp, frame=frame)
        has_map_pose = (
            not self.pipeline.settings.map or self.pipeline.mapper.correction.has_map_pose
        )
        self.frames.publish(forecast, stamp, frame=frame, has_map_pose=has_map_pose)
        self._fast_odometry.on_scan(forecast, frame)

    def _record(self, arrival: Arrival, estimate: Estimate) -> None:
        """Keep what the diagnostics report of this scan."""
        self.latest = LatestEstimate(time.monotonic(), estimate)
        self.figures["latency_ms"] = round(1e3 * (time.monotonic() - arrival.time), 1)
        self.figures["overlap"] = round(estimate.overlap, 3)
        self.figures["degenerate"] = estimate.degenerate
        if self.pipeline.settings.map:
            self.figures["localised"] = estimate.localised
        if estimate.localised:
            self._pose_memory.note(estimate.map_pose)
        if arrival.kind == PACKET:
            self.figures["valid_columns"] = round(arrival.message.completeness, 3)

    def _reset_if_due(self, scan: Scan, topic: str) -> None:
        clock = self._node.get_clock().now().nanoseconds * 1e-9 if self._uses_sim_time else 0.0
        if self._rewinds.is_rewound(scan, clock):
            self.reset("time has jumped back, and the same run begins again")
            self._rewinds.is_rewound(scan, clock)  # The new detector must know this scan too.
        elif not self.pipeline.settings.topic and self.inputs.followed not in (None, topic):
            self.reset("another sensor has taken over")
