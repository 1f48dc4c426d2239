"""The thread that registers scans, so that the executor's never waits."""

import logging
import threading
import time

from rclpy.node import Node

from ..cloud.scan import Scan
from ..errors import RegistrationError, one_line
from ..pipeline.doubts import cause, remedy
from ..pipeline.estimate import Estimate
from ..pipeline.pipeline import Pipeline
from ..sensors.messages import PACKET, modern_type
from ..sensors.receiver import Receiver
from ..sensors.rig import UnusableLidar
from ..sensors.time_base import RewindDetector
from ..sensors.transforms import MissingTransform
from .convert import TIME, ros_time, to_ros
from .inputs.imu import ImuInput
from .inputs.inbox import Arrival, Inbox
from .inputs.lidars import Inputs
from .inputs.polling import Report
from .outputs.frames import Frames
from .outputs.map_saver import MapSaver
from .outputs.topics import Outputs

_log = logging.getLogger(__name__)


class Worker(threading.Thread):
    def __init__(
        self, node: Node, pipeline: Pipeline, receiver: Receiver, report: Report, may_upgrade: bool
    ) -> None:
        super().__init__(daemon=True)
        self.pipeline, self.busy = pipeline, threading.RLock()
        self._renewing = threading.Lock()
        self._node, self._receiver, self._report = node, receiver, report
        self.inbox = Inbox(pipeline.settings.stride)
        self.frames = Frames(node, receiver, report)
        self._outputs = Outputs(node, pipeline.settings)
        self.inputs = Inputs(node, receiver, self.inbox, report, may_upgrade)
        self._imu = ImuInput(node, receiver, lambda sample: self.pipeline.add_imu(sample), report)
        self.map_saver = MapSaver(node.get_fully_qualified_name(), pipeline.settings)
        self._rewinds = RewindDetector()
        self._is_simulated = node.get_parameter("use_sim_time").value
        self.figures: dict[str, object] = {}
        self.rejected = 0
        self.latest: tuple[float, Estimate] | None = None
        """The last estimate, and when it was made on the monotonic clock."""

    def run(self) -> None:
        while arrival := self.inbox.take():
            try:
                with self.busy:
                    self._register(arrival)
            except UnusableLidar as error:
                self._report(f"mount {arrival.lidar}", str(error))
            except MissingTransform as error:
                self._report("mount", f"waiting for the sensor's mount: {error}")
            except Exception as error:  # no message may end the node
                self.rejected += 1
                known = isinstance(error, RegistrationError)
                why = str(error) if known else f"{type(error).__name__}: {one_line(error)}"
                self._report(f"rejected {why[:16]}", f"rejected a scan: {why}")

    def on_timer(self) -> None:
        """What is due a few times a second, scans or none. From the executor's thread."""
        inputs = self.inputs
        inputs.discover()
        if topic := inputs.followed:
            self._imu.discover(topic, modern_type(inputs.topics[topic]))
        self._imu.drain()
        self.frames.listen()
        with self._renewing:
            self.map_saver.on_timer(self.pipeline)
            self._outputs.publish_maps(self.pipeline)

    def reset(self, why: str) -> None:
        with self.busy, self._renewing:
            old = self.pipeline
            self.pipeline = Pipeline(old.settings, background=True, opened=old.mapper.opened)
            self.inputs.followed = self._receiver.rig.first = None
            self._rewinds = RewindDetector()
            self.map_saver.retire(old)
        _log.info("starting a new map: %s", why)

    def close(self) -> None:
        self.inputs.close()
        self.inbox.close()
        self.join()
        self.frames.close()
        self.map_saver.retire(self.pipeline)
        self.map_saver.close()

    def _register(self, arrival: Arrival) -> None:
        kind, message, topic = arrival.kind, arrival.message, arrival.lidar[0]
        scan = self._receiver.decode(kind, message, topic)
        self._reset_if_due(scan, topic)
        self.frames.listen()
        self._imu.drain()
        estimate = self.pipeline.add(self._receiver.attach_transforms(scan))
        if doubt := self.pipeline.doubts.latest:
            state = "lost" if doubt.is_lost else "degenerate"
            advice = remedy(doubt, self.pipeline.has_wheels)
            self._report(doubt.name, f"{state}: {cause(doubt)}; {advice}")
        if estimate.lost and self.inputs.followed is None:
            self._receiver.rig.first = None
            return  # there is no pose yet
        self.inputs.followed = self.inputs.followed or topic
        stamp = ros_time(scan.stamp) if kind == PACKET else to_ros(TIME, message.header.stamp)
        frame = self._receiver.rig.base or "lidar"
        self._outputs.publish_scan(self.pipeline, estimate, stamp, frame)
        is_placed = (
            not self.pipeline.settings.map or self.pipeline.mapper.correction.covariance is not None
        )
        self.frames.publish(estimate, stamp, frame, is_placed)
        self.latest = time.monotonic(), estimate
        self.figures["latency_ms"] = round(1e3 * (time.monotonic() - arrival.time), 1)
        self.figures["overlap"] = round(estimate.overlap, 3)
        self.figures["degenerate"] = estimate.degenerate
        if self.pipeline.settings.map:
            self.figures["localised"] = estimate.localised
        if kind == PACKET:
            self.figures["valid_columns"] = round(message.completeness, 3)

    def _reset_if_due(self, scan: Scan, topic: str) -> None:
        clock = self._node.get_clock().now().nanoseconds * 1e-9 if self._is_simulated else 0.0
        if self._rewinds.is_rewound(scan, clock):
            self.reset("time has jumped back, and the same run begins again")
            self._rewinds.is_rewound(scan, clock)
        elif not self.pipeline.settings.topic and self.inputs.followed not in (None, topic):
            self.reset("another sensor has taken over")
