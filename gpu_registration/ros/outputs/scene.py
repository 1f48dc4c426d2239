"""`~/status`: the robot's state, drawn into RViz's scene; and a frame for its camera to follow."""

import math
import threading
import time

import numpy as np
from rclpy.node import Node

from ...geometry import Array, Pose, translation
from ...mapping.mapper import Mapper
from ..inputs.hints import Click
from ..status import Confidence, Status, likely_rivals, status_of
from ..tracked_scan import TrackedScan
from .frames import Frames
from .markers import Colour, MarkerTopic, Shape, arrow, ellipse, label, plate_under

VIEW_FRAME = "gpu_registration_view"

# They must show on a map's white, on its grey, and on the dark background.
_COLOURS: dict[Confidence, Colour] = {
    Confidence.SURE: (0.0, 0.7, 0.25, 1.0),
    Confidence.UNSURE: (1.0, 0.55, 0.0, 1.0),
    Confidence.UNKNOWN: (0.95, 0.1, 0.1, 1.0),
}
_MIN_PERIOD = 0.04  # seconds between two messages
_SIZE_2D = 1.0  # Letters are this many metres high, and arrows about as long.
_SIZE_3D = 2.2  # The layout for a 3D lidar looks on from further away.
_CLICK_LIFETIME = 10.0  # The outcome of a click is shown for this many seconds.
_MAX_VIEW_OFFSET = 12.0  # The camera looks at most this many metres to one side of the robot.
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
            self._markers.publish(_shapes(scan, mapper, click=click, position=position))
            self._publish_view(position, centre, elapsed)

    def _publish_view(self, position: Array, centre: Array, elapsed: float) -> None:
        """The camera looks at the middle of a small map, and never loses the robot in a large."""
        limits = np.array([_MAX_VIEW_OFFSET, _MAX_VIEW_OFFSET, 0.0])
        offset = (centre - position).clip(-limits, limits)
        self._view_offset += (offset - self._view_offset) * -math.expm1(-elapsed / _GLIDE_TIME)
        self._frames.publish_in_map(VIEW_FRAME, translation(position + self._view_offset))


def _shapes(
    scan: TrackedScan | None, mapper: Mapper, *, click: Click | None, position: Array
) -> list[Shape]:
    drawing = _Drawing(position, _SIZE_3D if mapper.is_3d else _SIZE_2D)
    status = status_of(scan, mapper)
    drawing.add_caption("state", status)
    if click is not None:
        drawing.add_click(click)
    if scan is not None:
        if scan.has_map_pose:
            drawing.add_robot(scan, status.confidence)
        # The likeliest place is no rival while the robot is localised there.
        for rival in likely_rivals(mapper)[1 if scan.estimate.localised else 0 :]:
            drawing.add_rival(scan.T_map_robot_by(rival.T_map_odom), rival.probability)
    if mapper.is_3d:  # A cloud is seen from the side, and against the dark.
        return drawing.shapes
    return drawing.shapes + [plate_under(shape) for shape in drawing.shapes if shape.text]


class _Drawing:
    """The shapes of one moment. Captions are stacked above `position`."""

    def __init__(self, position: Array, size: float) -> None:
        self.shapes: list[Shape] = []
        self._position = position
        self._size = size
        self._caption_count = 0

    def add_caption(self, name: str, status: Status) -> None:
        """It rises along both y and z, and so is above the robot from the top and from the side."""
        rise = (1.8 + 1.2 * self._caption_count) * self._size
        self._caption_count += 1
        self._add_label(name, self._position + (0, rise, rise), status, height=self._size)

    def add_robot(self, scan: TrackedScan, confidence: Confidence) -> None:
        pose = scan.T_map_robot
        self._add_arrow("robot", pose, _COLOURS[confidence])
        # No covariance is true of a pose that is not known.
        if confidence is not Confidence.UNKNOWN:
            colour = _faded(_COLOURS[confidence])
            self.shapes.append(ellipse("covariance", pose[:3, 3], scan.robot_covariance, colour))

    def add_rival(self, pose: Pose, probability: float) -> None:
        self._add_arrow("rivals", pose, _COLOURS[Confidence.UNSURE])
        below = pose[:3, 3] + (0, -self._size, self._size)
        percent = f"{min(probability, 0.99):.0%}" if probability > 0.01 else "<1%"
        weight = Status(Confidence.UNSURE, percent)
        self._add_label("rivals' weights", below, weight, height=0.7 * self._size)

    def add_click(self, click: Click) -> None:
        outcome = click.outcome
        if outcome is None:
            status = Status(Confidence.UNSURE, "the initial pose waits for a scan")
        elif time.monotonic() - click.concluded < _CLICK_LIFETIME:
            confidence = Confidence.SURE if outcome.is_accepted else Confidence.UNKNOWN
            status = Status(confidence, f"the initial pose {outcome.verdict}")
        else:
            return
        self.add_caption("click's outcome", status)
        if click.T_map_robot is not None:
            self._add_arrow("click", click.T_map_robot, _faded(_COLOURS[status.confidence]))

    def _add_arrow(self, name: str, pose: Pose, colour: Colour) -> None:
        self.shapes.append(arrow(name, pose, 1.2 * self._size, colour))

    def _add_label(self, name: str, position: Array, status: Status, height: float) -> None:
        colour = _COLOURS[status.confidence]
        self.shapes.append(label(name, position, status.words, height=height, colour=colour))


def _faded(colour: Colour) -> Colour:
    red, green, blue, _ = colour
    return red, green, blue, 0.4
