"""Once a second: what is wrong with the node as a whole, and the figures of /diagnostics."""

import time
from typing import Any

from rclpy.node import Node

from ..sensors.receiver import Receiver
from .convert import now_of
from .health import Health
from .status import is_in_separate_piece, is_searching, places_that_fit, status_of
from .tracked_scan import TrackedScan
from .worker import Worker

_MAX_SILENCE = 3.0  # This many seconds without a scan, or without a pose, are reported.
_MAX_SIMULATED_AGE = 6.0  # A bag that is played fast makes its scans this many seconds old.
_CLOCK_WAIT = 6.0  # /clock may take this many seconds to begin.


class Monitor:
    def __init__(self, node: Node, worker: Worker, receiver: Receiver, health: Health) -> None:
        self._node = node
        self._worker = worker
        self._receiver = receiver
        self._health = health
        self._started = time.monotonic()
        self._dropped_so_far = 0
        self._mapping_failures_so_far = 0
        self._was_searching = False
        self._did_clocks_differ = False

    def diagnose(self) -> None:
        latest = self._worker.latest
        recent = latest if latest is not None and latest.is_recent else None
        figures = self._figures()
        self._check_input()
        self._check_clock(recent)
        self._check_map(recent)
        self._check_mapping(figures)
        self._check_saving()
        self._health.publish(is_tracking=recent is not None, figures=figures)

    def _check_input(self) -> None:
        worker = self._worker
        inbox = worker.inbox
        report = self._health.report
        now = time.monotonic()
        last_pose_time = self._started if worker.latest is None else worker.latest.time
        if now - max(worker.inputs.last_arrival, self._started) > _MAX_SILENCE:
            self._health.explain_silence(worker.inputs, worker.pipeline.settings)
        elif inbox.late and now - last_pose_time > _MAX_SILENCE:
            report("stamps", "scans arrive, but their stamps do not advance")
        self._health.note_losses(worker.inputs, inbox.missing)
        if inbox.dropped > self._dropped_so_far:
            report("behind", f"falling behind: {inbox.dropped} scans dropped; consider stride")
        self._dropped_so_far = inbox.dropped

    def _check_clock(self, recent: TrackedScan | None) -> None:
        node = self._node
        if now_of(node) == 0:  # Simulated time stays at zero until /clock comes.
            has_publisher = node.count_publishers(node.resolve_topic_name("/clock")) > 0
            is_overdue = time.monotonic() - self._started > _CLOCK_WAIT
            if is_overdue and (recent is not None or not has_publisher):
                self._health.report("clock", "use_sim_time is set, but nothing publishes /clock")
        elif recent is not None:
            self._check_age(recent)

    def _check_age(self, scan: TrackedScan) -> None:
        """One late scan is no cause for a warning, so this waits for the next diagnosis."""
        is_simulated = self._node.get_parameter("use_sim_time").value
        did_differ = self._did_clocks_differ
        max_age = _MAX_SIMULATED_AGE if is_simulated else scan.max_age
        self._did_clocks_differ = abs(scan.age) > max_age
        if did_differ and self._did_clocks_differ:
            gap = f"{abs(scan.age):.1f} s {'behind' if scan.age > 0 else 'ahead of'}"
            advice = "synchronise the clocks, or for a bag set use_sim_time"
            advice = "have /clock follow them" if is_simulated else advice
            self._health.report("clocks", f"stamps are {gap} this node's clock; {advice}")

    def _check_map(self, recent: TrackedScan | None) -> None:
        report = self._health.report
        mapper = self._worker.pipeline.mapper
        was_searching = self._was_searching
        self._was_searching = recent is not None and is_searching(recent, mapper)
        # The first search is no cause for a warning, so this waits for the next diagnosis.
        if was_searching and self._was_searching:
            advice = "drive on, or give an initial pose"
            report("localised", f"not localised: {places_that_fit(mapper)}; {advice}")
        elif recent is not None and not self._was_searching and is_in_separate_piece(mapper):
            report("piece", "the robot is in a separate piece of map, not drawn until it is joined")

    def _check_mapping(self, figures: dict[str, Any]) -> None:
        """The mapper has logged these itself."""
        failures = figures["mapping_errors"] + figures["shed_keyframes"]
        if failures > self._mapping_failures_so_far:
            cause = figures.get("last_mapping_error", "it has fallen too far behind")
            self._health.show("mapping", f"mapping leaves keyframes out: {cause}")
        self._mapping_failures_so_far = failures

    def _check_saving(self) -> None:
        """Whatever failed to write has logged it."""
        for subject, trouble in self._worker.saving_troubles().items():
            self._health.show(subject, trouble)

    def _figures(self) -> dict[str, object]:
        """The values of /diagnostics, which docs/node.md explains."""
        worker = self._worker
        inbox = worker.inbox
        pipeline = worker.pipeline
        findings = pipeline.findings()
        imu: Any = findings.pop("imu", {})
        wheel_mount: Any = findings.pop("wheel_mount", {})
        figures: dict[str, object] = {
            "state": status_of(worker.latest, pipeline.mapper).words,
            "map": pipeline.settings.map,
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
            "tf": worker.publishers.frames.published,
        }
        if assemblers := list(self._receiver.assemblers.values()):
            figures["late_packets"] = sum(each.late for each in assemblers)
        return figures | worker.figures.copy()
