"""Hints of where the robot is: a click in RViz, or a script's initial pose."""

import dataclasses
import time
from typing import Any

from ...errors import InputError
from ...geometry import Pose, flattened, inverse
from ...mapping.recognition.hint import HintOutcome
from ...pipeline.pipeline import Pipeline
from ...sensors.messages import frame_of, pose_of
from ...sensors.receiver import Receiver
from .polling import Report


@dataclasses.dataclass
class Click:
    """A hint, and what has come of it."""

    T_map_robot: Pose | None
    """None if the message could not be used."""
    outcome: HintOutcome | None = None
    concluded: float = 0.0
    """When the outcome came, on the monotonic clock."""

    def conclude(self, outcome: HintOutcome) -> None:
        self.concluded = time.monotonic()
        self.outcome = outcome


class HintInput:
    """A hint is the robot's pose, also where the pipeline follows a lidar's.

    Its methods are called only while no scan is in the pipeline.
    """

    def __init__(self, receiver: Receiver, report: Report) -> None:
        self.latest: Click | None = None
        self._receiver = receiver
        self._report = report
        self._waiting: Click | None = None

    def take(self, message: Any) -> None:
        """Take a PoseWithCovarianceStamped."""
        frame = frame_of(message.header.frame_id)
        map_frame = self._receiver.settings.map_frame
        try:
            if frame not in ("", map_frame):
                raise InputError(f"it is in frame {frame}; set RViz's fixed frame to {map_frame}")
            T_map_robot = pose_of(message.pose.pose.position, message.pose.pose.orientation)
        except InputError as error:
            self._report("initialpose", f"ignoring the initial pose: {error}")
            self.latest = Click(None)
            self.latest.conclude(HintOutcome(False, f"is ignored: {error}"))
        else:
            self.latest = self._waiting = Click(T_map_robot)

    def forget(self) -> None:
        """The pipeline has been replaced, and will never answer a hint that it was given."""
        self.latest = self._waiting

    def pass_on(self, pipeline: Pipeline) -> None:
        """A hint waits until a scan has shown which lidar's mount it needs."""
        click = self._waiting
        if click is None or click.T_map_robot is None:
            return
        if (T_base_robot := self._receiver.robot_in_base()) is None:
            return
        self._waiting = None
        # The map lies in the base's plane, so only the mount's place in that plane counts.
        T_map_base = click.T_map_robot @ inverse(flattened(T_base_robot))
        pipeline.set_pose(T_map_base, on_outcome=click.conclude)
