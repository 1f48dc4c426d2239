"""The thread that registers scans, so that the executor's never waits."""

import logging
import threading
import time
from collections.abc import Callable

from ..errors import RegistrationError, one_line
from ..odometry.doubts import cause, remedy
from ..odometry.estimate import Estimate
from ..odometry.pipeline import Pipeline
from ..sensors.messages import PACKET
from ..sensors.receiver import Receiver
from ..sensors.transforms import MissingTransform
from .frames import Frames
from .inbox import Arrival, Inbox
from .inputs import Inputs
from .outputs import Outputs, ros_header

_log = logging.getLogger(__name__)


class Worker(threading.Thread):
    def __init__(
        self,
        pipeline: Pipeline,
        receiver: Receiver,
        inbox: Inbox,
        inputs: Inputs,
        outputs: Outputs,
        frames: Frames,
        report: Callable[[str, str], None],
    ) -> None:
        super().__init__(daemon=True)
        self.pipeline, self.busy = pipeline, threading.RLock()
        self._receiver, self._inbox, self._inputs = receiver, inbox, inputs
        self._outputs, self._frames, self._report = outputs, frames, report
        self.figures: dict[str, object] = {}
        self.rejected = 0
        self.latest: tuple[float, Estimate] | None = None
        """The last estimate, and when it was made on the monotonic clock."""

    def run(self) -> None:
        while taken := self._inbox.take():
            arrival, is_restart = taken
            try:
                with self.busy:
                    if is_restart:
                        self.reset("time has jumped back")
                    self._register(arrival)
            except MissingTransform as error:
                self._report("mount", f"waiting for the sensor's mount: {error}")
            except Exception as error:  # no message may end the node
                self.rejected += 1
                known = isinstance(error, RegistrationError)
                why = str(error) if known else f"{type(error).__name__}: {one_line(error)}"
                self._report(f"rejected {why[:16]}", f"rejected a scan: {why}")

    def reset(self, why: str) -> None:
        with self.busy:
            old, self.pipeline = self.pipeline, Pipeline(self.pipeline.settings, background=True)
            self._inputs.followed = None
        old.close()
        _log.info("starting a new map: %s", why)

    def _register(self, arrival: Arrival) -> None:
        kind, message, is_packets = arrival.kind, arrival.message, arrival.kind == PACKET
        scan = self._receiver.situate(self._receiver.decode(kind, message))
        header = ros_header(scan.stamp, "") if is_packets else message.header
        if self._inputs.followed not in (None, (kind, header.frame_id)):
            self.reset("another sensor has taken over")
        estimate = self.pipeline.add(scan)
        if doubt := self.pipeline.doubts.latest:
            kind_of, advice = (
                "lost" if doubt.is_lost else "degenerate",
                remedy(doubt, self.pipeline.has_wheels),
            )
            self._report(doubt.name, f"{kind_of}: {cause(doubt)}; {advice}")
        if estimate.lost and self._inputs.followed is None:
            return  # there is no pose yet
        self._inputs.followed = kind, header.frame_id
        frame = self.pipeline.settings.base_frame or scan.frame or "lidar"
        self._outputs.publish_scan(self.pipeline, estimate, header.stamp, frame)
        self._frames.publish(estimate, header.stamp, frame)
        self.latest = time.monotonic(), estimate
        self.figures["latency_ms"] = round(1e3 * (time.monotonic() - arrival.time), 1)
        self.figures["overlap"] = round(estimate.overlap, 3)
        self.figures["degenerate"] = estimate.degenerate
        if is_packets:
            self.figures["valid_columns"] = round(message.completeness, 3)
