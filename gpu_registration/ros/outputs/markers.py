"""Shapes for RViz, and a topic that shows them. All are in the map frame, and sized in metres."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from geometry_msgs.msg import Point
from rclpy.node import Node

from ...geometry import Array, Pose, planar_pose, translation
from ..convert import message_class, optional_class
from ..poses import set_pose

_CLOSURE_COLOUR = 0.75, 0.2, 0.9, 0.6
_LETTER_WIDTH = 0.37  # of a label's height, on average
_SIGMAS = 3  # An ellipse reaches this many standard deviations.

Colour = tuple[float, float, float, float]
"""Red, green, blue and opacity, from 0 to 1."""


class Shape(NamedTuple):
    name: str
    """RViz lists shapes by this, and can hide them by it."""
    kind: str
    """The name of one of Marker's types."""
    pose: Pose
    size: tuple[float, float, float]
    colour: Colour
    text: str = ""
    points: Sequence[Sequence[float]] = ()


def arrow(name: str, pose: Pose, length: float, colour: Colour) -> Shape:
    """It starts at the pose, and points along its x."""
    return Shape(name, "ARROW", pose, (length, length / 4, length / 4), colour)


def label(name: str, position: Array, text: str, *, height: float, colour: Colour) -> Shape:
    space_width = height / 3  # RViz takes this from the scale's x, and its default is far too wide.
    size = space_width, 0.0, height
    return Shape(name, "TEXT_VIEW_FACING", translation(position), size, colour, text)


def plate_under(text: Shape) -> Shape:
    """A flat white one, on which a label can be read from above whatever the map shows there."""
    height = text.size[2]
    width = (_LETTER_WIDTH * len(text.text) + 1) * height
    pose = translation((0, 0, -0.1)) @ text.pose
    return Shape("plates", "CUBE", pose, (width, 1.15 * height, 0.01), (1.0, 1.0, 1.0, 0.9))


def ellipse(name: str, position: Array, covariance: Array, colour: Colour) -> Shape:
    """A flat one, whose axes are the eigenvectors of the covariance of x and y."""
    variances, axes = np.linalg.eigh(covariance[:2, :2])
    minor, major = (2 * _SIGMAS * np.sqrt(variances.clip(1e-6))).tolist()
    pose = translation(position) @ planar_pose(0, 0, math.atan2(axes[1, 1], axes[0, 1]))
    return Shape(name, "CYLINDER", pose, (major, minor, 0.02), colour)


def loop_closures(ends: Array) -> list[Shape]:
    """A line between the two ends of each, (n, 2, 3). They are often close, so both get a ball."""
    if not len(ends):
        return []
    points = ends.reshape(-1, 3).tolist()
    origin = np.eye(4)
    return [
        Shape("links", "LINE_LIST", origin, (0.05, 0.0, 0.0), _CLOSURE_COLOUR, points=points),
        Shape("ends", "SPHERE_LIST", origin, (0.2, 0.2, 0.2), _CLOSURE_COLOUR, points=points),
    ]


class MarkerTopic:
    """Each message replaces the last. Without visualization_msgs, it never has a subscriber."""

    def __init__(self, node: Node, topic: str, frame: str) -> None:
        self._type = optional_class("visualization_msgs/MarkerArray")
        self._publisher = self._type and node.create_publisher(self._type, topic, 5)
        self._frame = frame
        self._shown: set[tuple[str, int]] = set()

    def get_subscription_count(self) -> int:
        return int(self._publisher.get_subscription_count()) if self._publisher else 0

    def publish(self, shapes: Sequence[Shape]) -> None:
        markers: dict[tuple[str, int], Any] = {}
        for shape in shapes:
            number = sum(name == shape.name for name, _ in markers)
            markers[shape.name, number] = self._marker_of(shape, number)
        deletions = [self._marker(*key, action="DELETE") for key in self._shown - markers.keys()]
        self._shown = set(markers)
        self._publisher.publish(self._type(markers=[*markers.values(), *deletions]))

    def _marker_of(self, shape: Shape, number: int) -> Any:
        marker = self._marker(shape.name, number, action="ADD")
        marker.type = getattr(marker, shape.kind)
        set_pose(marker.pose, shape.pose)
        marker.scale.x, marker.scale.y, marker.scale.z = shape.size
        marker.color.r, marker.color.g, marker.color.b, marker.color.a = shape.colour
        marker.text = shape.text
        marker.points = [Point(x=x, y=y, z=z) for x, y, z in shape.points]
        return marker

    def _marker(self, name: str, number: int, action: str) -> Any:
        """Its stamp stays zero, so that RViz waits for no transform."""
        marker = message_class("visualization_msgs/Marker")(ns=name, id=number)
        marker.action = getattr(marker, action)
        marker.header.frame_id = self._frame
        return marker
