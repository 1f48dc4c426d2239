"""`~/status`: the robot's state, drawn into RViz's scene; and a frame for its camera to follow."""

import math
import threading
import time

import numpy as np
from rclpy.node import Node

from ...geometry import Array, translation
from ...mapping.mapper import Mapper
from ..inputs.hints import Click
from ..status import Confidence, Status, likely_rivals, status_of
from ..tracked_scan import TrackedScan
from .frames import Frames
from .markers import Colour, MarkerTopic, Shape, arrow, ellipse, label

VIEW_FRAME = "gpu_registration_view"

# They must show on a map's white, on its grey, and on the dark background.
_COLOURS: dict[Confidence, Colour] = {
    Confidence.SURE: (0.0, 0.7, 0.25, 1.0),
    Confidence.UNSURE: (1.0, 0.55, 0.0, 1.0),
    Confidence.UNKNOWN: (0.95, 0.1, 0.1, 1.0),
}
_MIN_PERIOD = 0.04  # seconds between two messages
_TEXT_HEIGHT = 1.0  # metres
_ARROW_LENGTH = 1.2  # metres
_CLICK_LIFETIME = 10.0  # The outcome of a click is shown for this many seconds.
_MAX_VIEW_OFFSET = 8.0  # The camera looks at most this many metres to one side of the robot.
_GLIDE_TIME = 0.7  # The camera follows a growing map with this time constant, in seconds.


class Scene:
    """Nothing is sent while nobody subscribes. It is safe to use from any thread."""

    def __init__(self, node: Node, frames: Frames, map_frame: str) -> None:
        self._markers = MarkerTopic(node, "~/status", map_frame)
        self._frames = frames
        self._view_offset = np.zeros(3)
        self._last_time = -math.inf
        self._lock = threading.Lock()

    def publish(
        self,
        scan: TrackedScan | None,
        mapper: Mapper,
        *,
        click: Click | None,
        map_centre: Array | None,
    ) -> None:
        with self._lock:
            now = time.monotonic()
            elapsed = now - self._last_time
            if elapsed < _MIN_PERIOD or not self._markers.get_subscription_count():
                return
            self._last_time = now

            # Until the robot is found, the middle of the map stands in for its position.
            centre = np.zeros(3) if map_centre is None else np.append(map_centre, 0.0)
            position = scan.T_map_robot[:3, 3] if scan and scan.has_map_pose else centre
            status = status_of(scan, mapper)
            shapes = [_caption("state", position, status, line=1)]
            if scan is not None:
                shapes += _robot(scan, status) + _rivals(scan, mapper)
            if click is not None:
                shapes += _click(click, position, now)
            self._markers.publish(shapes)
            self._publish_view(position, centre, elapsed)

    def _publish_view(self, position: Array, centre: Array, elapsed: float) -> None:
        """The camera looks at the middle of a small map, and never loses the robot in a large."""
        limits = np.array([_MAX_VIEW_OFFSET, _MAX_VIEW_OFFSET, 0.0])
        offset = (centre - position).clip(-limits, limits)
        self._view_offset += (offset - self._view_offset) * -math.expm1(-elapsed / _GLIDE_TIME)
        self._frames.publish_in_map(VIEW_FRAME, translation(position + self._view_offset))


def _robot(scan: TrackedScan, status: Status) -> list[Shape]:
    if not scan.has_map_pose:
        return []
    pose = scan.T_map_robot
    colour = _COLOURS[status.confidence]
    shapes = [arrow("robot", pose, _ARROW_LENGTH, colour)]
    # No covariance is true of a pose that is not known.
    if status.confidence is not Confidence.UNKNOWN:
        shapes.append(
            ellipse("covariance", pose[:3, 3], scan.robot_covariance, _faded(colour, 0.4))
        )
    return shapes


def _rivals(scan: TrackedScan, mapper: Mapper) -> list[Shape]:
    """The places where the robot may be, but for the one where it is localised."""
    rivals = likely_rivals(mapper)[1 if scan.estimate.localised else 0 :]
    colour = _COLOURS[Confidence.UNSURE]
    shapes = []
    for rival in rivals:
        pose = scan.T_map_robot_by(rival.T_map_odom)
        below = pose[:3, 3] + (0, -_TEXT_HEIGHT, _TEXT_HEIGHT)
        share = f"{rival.probability:.0%}"
        shapes.append(arrow("rivals", pose, _ARROW_LENGTH, colour))
        shapes.append(
            label("rivals' weights", below, share, height=0.7 * _TEXT_HEIGHT, colour=colour)
        )
    return shapes


def _click(click: Click, position: Array, now: float) -> list[Shape]:
    outcome = click.outcome
    if outcome is None:
        status = Status(Confidence.UNSURE, "the initial pose waits for a scan")
    elif now - click.concluded < _CLICK_LIFETIME:
        confidence = Confidence.SURE if outcome.is_accepted else Confidence.UNKNOWN
        status = Status(confidence, f"the initial pose {outcome.verdict}")
    else:
        return []
    shapes = [_caption("click's outcome", position, status, line=2)]
    if click.T_map_robot is not None:
        colour = _faded(_COLOURS[status.confidence], 0.5)
        shapes.append(arrow("click", click.T_map_robot, _ARROW_LENGTH, colour))
    return shapes


def _caption(name: str, position: Array, status: Status, line: int) -> Shape:
    """It stands above the robot both in a view from the top and in one from the side."""
    rise = (0.6 + 1.2 * line) * _TEXT_HEIGHT
    colour = _COLOURS[status.confidence]
    return label(name, position + (0, rise, rise), status.words, height=_TEXT_HEIGHT, colour=colour)


def _faded(colour: Colour, opacity: float) -> Colour:
    red, green, blue, _ = colour
    return red, green, blue, opacity
