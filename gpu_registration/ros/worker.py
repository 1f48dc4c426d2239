"""The thread that registers scans, so that the executor's never waits."""

import dataclasses
import logging
import math
import threading
import time
from typing import Any

import numpy as np
from rclpy.node import Node

from ..cloud.scan import ImuSample, Scan
from ..errors import described
from ..geometry import Pose, yaw_of
from ..mapping.stored import StoredMap
from ..pipeline.doubts import cause, remedy
from ..pipeline.estimate import Estimate
from ..pipeline.forecast import Forecast
from ..pipeline.pipeline import Pipeline
from ..sensors.messages import PACKET, modern_type
from ..sensors.receiver import Receiver
from ..sensors.rig import UnusableLidar
from ..sensors.time_base import RewindDetector
from ..sensors.transforms import MissingTransform
from ..settings import Settings
from .convert import now_of, stamp_message
from .inputs.hints import HintInput
from .inputs.imu import ImuInput
from .inputs.inbox import Arrival, Inbox
from .inputs.lidars import LidarInputs
from .inputs.polling import Report
from .inputs.transforms import TransformInput
from .inputs.wheels import WheelInput
from .outputs.map_saver import MapSaver
from .outputs.pose_memory import PoseMemory
from .outputs.publishers import Publishers
from .tracked_scan import TrackedScan

_log = logging.getLogger(__name__)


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
        self._busy = threading.Lock()
        """It is held while a scan is in the pipeline."""
        self._replacing_pipeline = threading.Lock()
        self._node = node
        self._receiver = receiver
        self._report = report
        self._uses_sim_time = node.get_parameter("use_sim_time").value
        self._rewinds = RewindDetector()

        settings = pipeline.settings
        self.inbox = Inbox(settings.stride)
        self._transforms = TransformInput(node, receiver.transforms, report)
        self.inputs = LidarInputs(
            node, receiver, self.inbox, report=report, adapts_reliability=adapts_reliability
        )
        self._imu = ImuInput(node, receiver, on_sample=self._on_imu_sample, report=report)
        self._wheels = WheelInput(node, receiver, report)
        self._hints = HintInput(receiver, report)

        self.publishers = Publishers(
            node,
            settings,
            transforms=self._transforms,
            hints=self._hints,
            drain_imu=self._imu.drain,
            report=report,
        )
        self.map_saver = MapSaver(node.get_fully_qualified_name())
        self._recall_pose()

        self.figures: dict[str, object] = {}
        """The diagnostics of the latest scan."""
        self.rejected = 0
        self.latest: TrackedScan | None = None
        """None until a scan has been registered in the present map."""

    def run(self) -> None:
        self.publishers.fast_odometry.start()
        while arrival := self.inbox.take():
            try:
                with self._busy:
                    self._register(arrival)
            except UnusableLidar as error:
                self._report(f"mount {arrival.lidar}", str(error))
            except MissingTransform as error:
                self._report("mount", f"waiting for the sensor's mount: {error}")
            except Exception as error:  # No message may end the node.
                self.rejected += 1
                why = described(error)
                self._report(f"rejected {why[:16]}", f"rejected a scan: {why}")

    def on_timer(self) -> None:
        """What is due a few times a second, scans or none. From the executor's thread."""
        for task in (self._save, self._take_inputs, self._publish):
            try:
                task()
            except Exception as error:  # No task may hold up the others, least of all saving.
                self._report(task.__name__, described(error))

    def take_hint(self, message: Any) -> None:
        """Take a PoseWithCovarianceStamped that says where the robot is."""
        with self._busy:
            self._hints.take(message)
            self._hints.pass_on(self.pipeline)

    def reset(self) -> None:
        """Start anew from where the robot is. From the executor's thread."""
        with self._busy:
            self.inbox.forget()
            settings = self.pipeline.settings
            if settings.map:  # The robot has left the place where it was started.
                settings = dataclasses.replace(settings, initial_pose="")
            T_map_base = self._localised_pose()
            self._start_anew(settings, "asked to")
            self._seek_robot(T_map_base)

    def change_map(self, opened: StoredMap, settings: Settings) -> None:
        """Odometry goes on, and the robot is sought in the new map. From the executor's thread."""
        with self._busy:
            T_map_base = self._localised_pose()  # Storeys are often drawn in one frame.
            self._replace_pipeline(self.pipeline.continued_in(opened, settings))
            self._seek_robot(T_map_base)
        _log.info("changed to the map %s", settings.map)

    def saving_troubles(self) -> dict[str, str]:
        troubles = {"saving": self.map_saver.trouble, "memory": self._pose_memory.trouble}
        return {subject: trouble for subject, trouble in troubles.items() if trouble}

    def close(self) -> None:
        self.inputs.close()
        self.inbox.close()
        self.join()
        self.publishers.close()
        self._pose_memory.close()
        self.map_saver.retire(self.pipeline)
        self.map_saver.close()

    def _save(self) -> None:
        with self._replacing_pipeline:
            self.map_saver.on_timer(self.pipeline)
        self._pose_memory.on_timer()

    def _take_inputs(self) -> None:
        inputs = self.inputs
        self._transforms.drain()
        if topic := inputs.followed:
            self._imu.discover(topic, modern_type(inputs.topics[topic]))
            self._wheels.discover(topic)
        self._imu.drain()
        self._wheels.drain()
        inputs.discover()

    def _publish(self) -> None:
        with self._replacing_pipeline:
            self.publishers.on_timer(self.pipeline, self.latest)

    def _start_anew(self, settings: Settings, why: str) -> None:
        opened = self.pipeline.mapper.opened
        pipeline = Pipeline(settings, background=True, opened=opened, logs_troubles=False)
        self._replace_pipeline(pipeline)
        self.inputs.start_anew()
        self._rewinds = RewindDetector()
        _log.info("starting %s: %s", "anew" if settings.map else "a new map", why)

    def _replace_pipeline(self, pipeline: Pipeline) -> None:
        with self._replacing_pipeline:
            old = self.pipeline
            self.pipeline = pipeline
            self.latest = None
            self.map_saver.retire(old)
        self.figures = {}
        self.publishers.frames.forget_scan()
        self._hints.forget()

    def _localised_pose(self) -> Pose | None:
        latest = self.latest
        return latest.estimate.map_pose if latest and latest.estimate.localised else None

    def _seek_robot(self, T_map_base: Pose | None) -> None:
        """A run has begun, and the last one's pose is now no more than a place to try."""
        self.publishers.scan_topics.forget_map_pose()
        self._pose_memory.close()
        self._recall_pose(T_map_base)

    def _recall_pose(self, fallback: Pose | None = None) -> None:
        """Try first where the robot last was in the pipeline's map, or else at `fallback`."""
        name = self._node.get_fully_qualified_name()
        self._pose_memory = PoseMemory(name, self.pipeline.settings)
        remembered = self._pose_memory.recall()
        T_map_base = fallback if remembered is None else remembered
        if T_map_base is not None:
            self.pipeline.set_pose(T_map_base, is_remembered=True)

    def _on_imu_sample(self, sample: ImuSample) -> None:
        pipeline = self.pipeline  # A reset replaces it.
        pipeline.add_imu(sample)
        self.publishers.fast_odometry.on_measurement(pipeline.time_of(sample))

    def _register(self, arrival: Arrival) -> None:
        topic = arrival.lidar.topic
        scan = self._receiver.decode(arrival.kind, arrival.message, topic, arrival.lidar.unit)
        if not self.pipeline.settings.topic and self.inputs.followed not in (None, topic):
            if topic != self.inputs.successor:
                return  # It was queued before another sensor had given the first pose.
            self._start_anew(self.pipeline.settings, "another sensor has taken over")
        self._start_anew_if_rewound(scan)
        self._transforms.drain()
        self._imu.drain()
        self._wheels.drain()
        scan = self._receiver.attach_transforms(scan)
        self._hints.pass_on(self.pipeline)
        self.pipeline.add(scan)
        self._report_troubles()
        forecast = self.pipeline.forecast
        if forecast is None:
            self._receiver.rig.first = None
            return  # There is no pose yet, so another lidar may still become the first.
        self.inputs.followed = self.inputs.followed or topic

        tracked = self._tracked_scan(arrival, forecast)
        self._log_if_localised(tracked)
        self.latest = tracked
        self.publishers.on_scan(self.pipeline, tracked)
        self._record(arrival, tracked.estimate)

    def _report_troubles(self) -> None:
        pipeline = self.pipeline
        doubt = pipeline.doubts.latest
        # While a local map begins, further lidars wait for the first. That needs no remedy.
        if doubt.is_lost or (doubt.is_doubtful and not pipeline.state.bootstrap):
            state = "lost" if doubt.is_lost else "degenerate"
            self._report(doubt.name, f"{state}: {cause(doubt)}; {remedy(doubt, pipeline.sensors)}")
        for subject, trouble in pipeline.troubles.current.items():
            self._report(subject, trouble)
        if wheel_trouble := self._receiver.wheels.trouble:
            self._report("wheels", wheel_trouble)

    def _tracked_scan(self, arrival: Arrival, forecast: Forecast) -> TrackedScan:
        pipeline = self.pipeline
        T_base_robot = self._receiver.robot_in_base()
        return TrackedScan(
            forecast=forecast,
            correction=pipeline.correction,
            stamp=stamp_message(forecast.estimate.stamp, arrival.message),
            time=time.monotonic(),
            age=now_of(self._node) - forecast.estimate.stamp,
            period=pipeline.scan_period,
            base=self._receiver.rig.base or "lidar",
            T_base_robot=np.eye(4) if T_base_robot is None else T_base_robot,
        )

    def _log_if_localised(self, scan: TrackedScan) -> None:
        was_verified = self.latest is not None and self.latest.correction.is_verified
        if scan.correction.is_verified and not was_verified:
            pose = scan.T_map_robot
            heading = math.degrees(yaw_of(pose))
            _log.info("localised at x %.2f m, y %.2f m, heading %.0f°", *pose[:2, 3], heading)

    def _record(self, arrival: Arrival, estimate: Estimate) -> None:
        """Keep what the diagnostics report of this scan."""
        self.figures["latency_ms"] = round(1e3 * (time.monotonic() - arrival.time), 1)
        self.figures["overlap"] = round(estimate.overlap, 3)
        self.figures["degenerate"] = estimate.degenerate
        if self.pipeline.settings.map:
            self.figures["localised"] = estimate.localised
        if estimate.localised:
            self._pose_memory.note(estimate.map_pose)
        if arrival.kind == PACKET:
            self.figures["valid_columns"] = round(arrival.message.completeness, 3)

    def _start_anew_if_rewound(self, scan: Scan) -> None:
        clock = now_of(self._node) if self._uses_sim_time else 0.0
        if self._rewinds.is_rewound(scan, clock):
            why = "time has jumped back, and the same run begins again"
            self._start_anew(self.pipeline.settings, why)
            self._rewinds.is_rewound(scan, clock)  # The new detector must know this scan too.
