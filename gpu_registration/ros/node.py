"""The node: scans in; odometry, TF and maps out."""

import contextlib
import logging
import signal
import sys
import time
from pathlib import Path
from typing import Any

import rclpy
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions
from rclpy.task import Future
from std_srvs.srv import Empty, Trigger

from ..errors import InputError, RegistrationError, one_line
from ..files.maps.opening import open_map
from ..pipeline.pipeline import Pipeline
from ..sensors.messages import frame_of, pose_of
from ..sensors.receiver import Receiver
from .health import Health
from .inputs.echo import EchoGuard
from .parameters import declared_settings
from .worker import Worker

_TICK = 0.25  # seconds
_PATIENCE = 3.0  # seconds without scans, or between two clocks, before that is reported
_TF_HISTORY = 10.0  # seconds


class RegistrationNode(Node):
    def __init__(self) -> None:
        super().__init__("gpu_registration", automatically_declare_parameters_from_overrides=True)
        package = logging.getLogger("gpu_registration")
        package.handlers, package.propagate = [_ToRosLog(self)], False
        package.setLevel(logging.INFO)
        insists_on_wheels = self.has_parameter("wheel_odometry")
        may_upgrade = not self.has_parameter("reliable")
        self.settings = settings = declared_settings(self)
        pipeline = Pipeline(settings, background=True, opened=open_map(settings))
        self._health, self._receiver = Health(self), Receiver(settings, _TF_HISTORY)
        self._echo = None if insists_on_wheels else EchoGuard(self, self._receiver)
        self._worker = Worker(self, pipeline, self._receiver, self._health.report, may_upgrade)
        self.create_subscription(PoseWithCovarianceStamped, "initialpose", self._on_pose, 1)
        self.create_service(Trigger, "~/reset", self._on_reset)
        self.create_service(
            Trigger, "~/save_map", self._on_save, callback_group=ReentrantCallbackGroup()
        )
        if settings.map:
            self.create_service(Empty, "reinitialize_global_localization", self._on_relocalise)
        self._saves: list[tuple[Any, Future]] = []
        self._started, self._ticks, self._dropped = time.monotonic(), 0, 0
        # On the steady clock, so that a missing /clock is reported and not waited for.
        self.create_timer(_TICK, self._on_tick, clock=Clock(clock_type=ClockType.STEADY_TIME))
        self._worker.start()
        self.get_logger().info(f"listening on {', '.join(self._worker.inputs.wanted)}")

    def finish(self) -> None:
        self._worker.close()

    def _on_pose(self, message: PoseWithCovarianceStamped) -> None:
        frame, world = frame_of(message.header.frame_id), self.settings.map_frame
        try:
            if frame not in ("", world):
                raise InputError(f"it is in frame {frame}; set RViz's fixed frame to {world}")
            pose = pose_of(message.pose.pose.position, message.pose.pose.orientation)
        except InputError as error:
            return self._health.report("initialpose", f"ignoring the initial pose: {error}")
        with self._worker.busy:
            self._worker.pipeline.set_pose(pose)

    def _on_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._worker.inbox.forget()
        self._worker.reset("asked to")
        response.success, response.message = True, "started a new map"
        return response

    async def _on_save(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        """The executor goes on meanwhile."""
        saving = self._worker.map_saver.save(self._worker.pipeline, Path(self.settings.map_folder))
        self._saves.append((saving, answer := Future(executor=self.executor)))
        response.success, response.message = await answer
        return response

    def _on_relocalise(self, _: Empty.Request, response: Empty.Response) -> Empty.Response:
        self.get_logger().info("searching the whole map anew")
        self._worker.pipeline.ask(lambda mapper: mapper.relocalise())
        return response

    def _on_tick(self) -> None:
        while self._saves and self._saves[0][0].done():
            saving, answer = self._saves.pop(0)
            error = saving.exception()
            answer.set_result((False, one_line(error)) if error else saving.result())
        try:
            self._worker.on_timer()
            if self._echo is not None and self._ticks % 2 == 0:
                self._echo.check()
        except Exception as error:  # tracking goes on without them
            self._health.report("maps", one_line(error))
        self._ticks += 1
        if self._ticks % round(1 / _TICK) == 0:
            self._diagnose()

    def _diagnose(self) -> None:
        worker, inbox, report = self._worker, self._worker.inbox, self._health.report
        now, ros_now = time.monotonic(), self.get_clock().now().nanoseconds * 1e-9
        if now - max(worker.inputs.last_arrival, self._started) > _PATIENCE:
            self._health.explain_silence(worker.inputs, self.settings)
        elif inbox.late and now - (worker.latest or (self._started,))[0] > _PATIENCE:
            report("stamps", "scans arrive, but their stamps do not advance")
        self._health.note_losses(worker.inputs, inbox.missing)
        if inbox.dropped > self._dropped:
            report("behind", f"falling behind: {inbox.dropped} scans dropped; consider stride")
        self._dropped = inbox.dropped
        is_tracking = worker.latest is not None and now - worker.latest[0] < _PATIENCE
        is_simulated = self.get_parameter("use_sim_time").value
        if not ros_now:
            is_offered = self.count_publishers(self.resolve_topic_name("/clock"))
            if now - self._started > 2 * _PATIENCE and (is_tracking or not is_offered):
                report("clock", "use_sim_time is set, but nothing publishes /clock")
        elif (
            worker.latest
            and is_tracking
            and abs(gap := ros_now - worker.latest[1].stamp) > 2 * _PATIENCE
        ):
            advice = "have /clock follow them" if is_simulated else "for a bag, set use_sim_time"
            report("clocks", f"stamps are {gap:.0f} s behind this node's clock; {advice}")
        pipeline, assemblers = worker.pipeline, list(self._receiver.assemblers.values())
        if pieces := pipeline.mapper.unjoined_components:
            builder = pipeline.mapper.builder
            if builder and not builder.is_on_main:
                report(
                    "piece",
                    "the robot is in a separate piece of map, not drawn until it is joined",
                )
        if (
            (localiser := pipeline.mapper.localiser)
            and worker.latest
            and not worker.latest[1].localised
        ):
            rivals = (
                f"{localiser.rivals} places fit"
                if localiser.rivals > 1
                else "no place fits for sure"
            )
            report("localised", f"not localised: {rivals}; drive on, or give an initial pose")
        findings = pipeline.findings()
        imu: Any = findings.pop("imu", {})
        figures = {
            "device": pipeline.device.description,
            **{name: pipeline.counts[name] for name in ("scans", "lost", "recoveries")},
            "degenerate_scans": pipeline.counts["degenerate"],
            **findings,
            **{f"imu_{name}": value for name, value in imu.items()},
            "loop_closures": pipeline.mapper.closure_count,
            "unjoined_pieces": pieces,
            "dropped": inbox.dropped,
            "missing": max(inbox.missing, worker.inputs.lost),
            "late": inbox.late,
            "rejected": worker.rejected,
            "tf": worker.frames.published,
            **({"late_packets": sum(each.late for each in assemblers)} if assemblers else {}),
            **worker.figures.copy(),
        }
        self._health.publish(is_tracking, figures)


class _ToRosLog(logging.Handler):
    def __init__(self, node: Node) -> None:
        super().__init__()
        self._logger = node.get_logger()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            self._logger.warning(record.getMessage())
        else:
            self._logger.info(record.getMessage())


def main() -> int:
    stops: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):  # the context must outlive the last save
        signal.signal(number, lambda number, _: stops.append(number))
    sys.setswitchinterval(0.001)  # the executor needs the GIL hundreds of times a second
    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
        node = RegistrationNode()
    except (RegistrationError, RuntimeError) as error:
        print(
            "error:",
            error if isinstance(error, RegistrationError) else one_line(error),
            file=sys.stderr,
        )
        return 2
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    try:
        while not stops:
            with contextlib.suppress(UnicodeDecodeError, InputError):  # of a message as it is taken
                executor.spin_once()
    finally:
        node.finish()
        node.destroy_node()
        rclpy.shutdown()
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
