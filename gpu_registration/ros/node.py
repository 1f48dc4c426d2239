"""The node: scans in; odometry, TF and maps out."""

import concurrent.futures
import contextlib
import logging
import signal
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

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
_TICKS_PER_DIAGNOSIS = 4
_MAX_SILENCE = 3.0  # This many seconds without a scan, or without a pose, are reported.
_MAX_CLOCK_GAP = 6.0  # This many seconds between the stamps and the node's clock are reported.
_CLOCK_WAIT = 6.0  # /clock may take this many seconds to begin.
_LIKELY = 0.01  # A place with this probability is reported as one that fits.
_TF_HISTORY = 10.0  # seconds


class _PendingSave(NamedTuple):
    saving: "concurrent.futures.Future[tuple[bool, str]]"
    answer: Future
    """The service awaits this, and only the executor's thread may complete it."""


class RegistrationNode(Node):
    def __init__(self) -> None:
        super().__init__("gpu_registration", automatically_declare_parameters_from_overrides=True)
        package_log = logging.getLogger("gpu_registration")
        package_log.handlers = [_ToRosLog(self)]
        package_log.propagate = False
        package_log.setLevel(logging.INFO)

        # Until the settings are declared, the node has only the parameters that the user gave.
        is_wheel_odometry_given = self.has_parameter("wheel_odometry")
        is_reliable_given = self.has_parameter("reliable")
        self.settings = settings = declared_settings(self)

        pipeline = Pipeline(
            settings, background=True, opened=open_map(settings), logs_troubles=False
        )
        self._health = Health(self)
        self._receiver = Receiver(settings, _TF_HISTORY)
        self._echo_guard = None if is_wheel_odometry_given else EchoGuard(self, self._receiver)
        self._worker = Worker(
            self,
            pipeline,
            self._receiver,
            report=self._health.report,
            adapts_reliability=not is_reliable_given,
        )

        self.create_subscription(PoseWithCovarianceStamped, "initialpose", self._on_pose, 1)
        self.create_service(Trigger, "~/reset", self._on_reset)
        self.create_service(
            Trigger, "~/save_map", self._on_save, callback_group=ReentrantCallbackGroup()
        )
        if settings.map:
            self.create_service(Empty, "reinitialize_global_localization", self._on_relocalise)

        self._pending_saves: list[_PendingSave] = []
        self._started = time.monotonic()
        self._ticks = 0
        self._dropped_so_far = 0
        self._is_searching = False
        # The timer is on the steady clock, so that a missing /clock is reported and not waited for.
        self.create_timer(_TICK, self._on_tick, clock=Clock(clock_type=ClockType.STEADY_TIME))
        self._worker.start()
        self.get_logger().info(f"listening on {', '.join(self._worker.inputs.wanted)}")

    def finish(self) -> None:
        self._worker.close()

    def _on_pose(self, message: PoseWithCovarianceStamped) -> None:
        frame = frame_of(message.header.frame_id)
        map_frame = self.settings.map_frame
        try:
            if frame not in ("", map_frame):
                raise InputError(f"it is in frame {frame}; set RViz's fixed frame to {map_frame}")
            pose = pose_of(message.pose.pose.position, message.pose.pose.orientation)
        except InputError as error:
            self._health.report("initialpose", f"ignoring the initial pose: {error}")
            return
        with self._worker.busy:
            self._worker.pipeline.set_pose(pose)

    def _on_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._worker.inbox.forget()
        self._worker.reset("asked to")
        response.success = True
        response.message = "started a new map"
        return response

    async def _on_save(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        """The map is written on another thread, and the executor goes on meanwhile."""
        saving = self._worker.map_saver.save(self._worker.pipeline, Path(self.settings.map_folder))
        answer = Future(executor=self.executor)
        self._pending_saves.append(_PendingSave(saving, answer))
        response.success, response.message = await answer
        return response

    def _on_relocalise(self, _: Empty.Request, response: Empty.Response) -> Empty.Response:
        self.get_logger().info("searching the whole map anew")
        self._worker.pipeline.ask(lambda mapper: mapper.relocalise())
        return response

    def _on_tick(self) -> None:
        while self._pending_saves and self._pending_saves[0].saving.done():
            saving, answer = self._pending_saves.pop(0)
            error = saving.exception()
            answer.set_result((False, one_line(error)) if error else saving.result())
        try:
            self._worker.on_timer()
            if self._echo_guard is not None and self._ticks % 2 == 0:
                self._echo_guard.check()
        except Exception as error:  # Tracking must go on, even if the maps cannot be published.
            self._health.report("maps", one_line(error))
        self._ticks += 1
        if self._ticks % _TICKS_PER_DIAGNOSIS == 0:
            self._diagnose()

    def _diagnose(self) -> None:
        latest = self._worker.latest
        is_tracking = latest is not None and time.monotonic() - latest.time < _MAX_SILENCE
        self._check_input()
        self._check_clock(is_tracking)
        self._check_map()
        self._health.publish(is_tracking, self._figures())

    def _check_input(self) -> None:
        worker = self._worker
        inbox = worker.inbox
        report = self._health.report
        now = time.monotonic()
        last_pose_time = self._started if worker.latest is None else worker.latest.time
        if now - max(worker.inputs.last_arrival, self._started) > _MAX_SILENCE:
            self._health.explain_silence(worker.inputs, self.settings)
        elif inbox.late and now - last_pose_time > _MAX_SILENCE:
            report("stamps", "scans arrive, but their stamps do not advance")
        self._health.note_losses(worker.inputs, inbox.missing)
        if inbox.dropped > self._dropped_so_far:
            report("behind", f"falling behind: {inbox.dropped} scans dropped; consider stride")
        self._dropped_so_far = inbox.dropped

    def _check_clock(self, is_tracking: bool) -> None:
        report = self._health.report
        latest = self._worker.latest
        ros_now = self.get_clock().now().nanoseconds * 1e-9
        if ros_now == 0:  # Simulated time stays at zero until /clock comes.
            has_publisher = self.count_publishers(self.resolve_topic_name("/clock")) > 0
            is_overdue = time.monotonic() - self._started > _CLOCK_WAIT
            if is_overdue and (is_tracking or not has_publisher):
                report("clock", "use_sim_time is set, but nothing publishes /clock")
        elif is_tracking and latest is not None:
            gap = ros_now - latest.estimate.stamp
            if abs(gap) > _MAX_CLOCK_GAP:
                if self.get_parameter("use_sim_time").value:
                    advice = "have /clock follow them"
                else:
                    advice = "for a bag, set use_sim_time"
                report("clocks", f"stamps are {gap:.0f} s behind this node's clock; {advice}")

    def _check_map(self) -> None:
        report = self._health.report
        mapper = self._worker.pipeline.mapper
        latest = self._worker.latest
        builder = mapper.builder
        if mapper.unjoined_components and builder and not builder.is_on_main:
            report("piece", "the robot is in a separate piece of map, not drawn until it is joined")
        localiser = mapper.localiser
        # The first search is no cause for a warning, so this waits for the next diagnosis.
        was_searching = self._is_searching
        self._is_searching = latest is not None and not latest.estimate.localised
        if localiser and was_searching and self._is_searching:
            rivals = sum(each.probability > _LIKELY for each in localiser.rivals())
            reason = f"{rivals} places fit" if rivals > 1 else "no place fits for sure"
            report("localised", f"not localised: {reason}; drive on, or give an initial pose")

    def _figures(self) -> dict[str, object]:
        """The values of /diagnostics, which docs/node.md explains."""
        worker = self._worker
        inbox = worker.inbox
        pipeline = worker.pipeline
        findings = pipeline.findings()
        imu: Any = findings.pop("imu", {})
        wheel_mount: Any = findings.pop("wheel_mount", {})
        figures: dict[str, object] = {
            "device": pipeline.device.description,
            **{name: pipeline.counts[name] for name in ("scans", "lost", "recoveries")},
            "degenerate_scans": pipeline.counts["degenerate"],
            **findings,
            **{f"imu_{name}": value for name, value in imu.items()},
            **{f"wheel_mount_{name}": value for name, value in wheel_mount.items()},
            "loop_closures": pipeline.mapper.closure_count,
            "unjoined_pieces": pipeline.mapper.unjoined_components,
            "dropped": inbox.dropped,
            "missing": max(inbox.missing, worker.inputs.lost),
            "late": inbox.late,
            "rejected": worker.rejected,
            "tf": worker.frames.published,
        }
        if assemblers := list(self._receiver.assemblers.values()):
            figures["late_packets"] = sum(each.late for each in assemblers)
        return figures | worker.figures.copy()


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
    # rclpy's own handlers would shut its context down before the last save.
    stop_signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: stop_signals.append(number))
    sys.setswitchinterval(0.001)  # The executor needs the GIL hundreds of times a second.
    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
        node = RegistrationNode()
    except (RegistrationError, RuntimeError) as error:
        cause = str(error) if isinstance(error, RegistrationError) else one_line(error)
        print("error:", cause, file=sys.stderr)
        return 2
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    try:
        while not stop_signals:
            # A malformed message can raise these while it is being taken.
            with contextlib.suppress(UnicodeDecodeError, InputError):
                executor.spin_once()
    finally:
        node.finish()
        node.destroy_node()
        rclpy.shutdown()
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
