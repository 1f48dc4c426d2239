"""CARMEN logs: FLASER or ROBOTLASER1 lines, with the wheel odometry that they carry."""

import dataclasses
import logging
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...cloud.scan import Scan
from ...errors import InputError
from ...geometry import Array, Pose, inverse, planar_pose
from ...sensors.laser import decode_laser
from ...sensors.messages import LASER, TOPICS, TRANSFORMS, Message, laser_scan, transform_message
from ..text import CutOff, lines_of
from .recording import Recording, Skipped

_log = logging.getLogger(__name__)
_KINDS = "FLASER", "ROBOTLASER1"
_SICK_LIMIT = 80.0  # This is a SICK laser's range in metres. Its error codes lie just above.


class _Line(NamedTuple):
    stamp: float
    message: Any
    pose: list[float]
    """The laser's x, y and yaw, by wheel odometry."""
    mount: Pose


class CarmenLog(Recording):
    def _scans(self) -> Iterator[Scan]:
        settings = self.settings
        for reading in self._lines():
            yield dataclasses.replace(
                decode_laser(reading.message),
                stamp=reading.stamp,
                mount=reading.mount if settings.base_frame else None,
                wheel_pose=planar_pose(*reading.pose) if settings.wheel_odometry else None,
            )

    def messages(self) -> Iterator[Message]:
        settings = self.settings
        base = settings.base_frame or "base_link"
        for index, (stamp, message, pose, mount) in enumerate(self._lines()):
            if index == 0:
                link = transform_message(stamp, parent=base, child="laser", pose=mount)
                yield Message("/tf_static", TRANSFORMS, time=stamp, body=link)
            if settings.wheel_odometry:
                wheels = planar_pose(*pose) @ inverse(mount)
                link = transform_message(stamp, parent=settings.odom_frame, child=base, pose=wheels)
                yield Message("/tf", TRANSFORMS, time=stamp, body=link)
            yield Message(TOPICS[LASER], LASER, time=stamp, body=message)

    def _lines(self) -> Iterator[_Line]:
        """A log may hold each scan in both forms; the one met first is read."""
        parser = _Parser()
        skipped = Skipped()
        chosen = self.settings.topic.upper()
        kinds = (chosen,) if chosen in _KINDS else _KINDS
        try:
            for number, line in enumerate(lines_of(self.path), 1):
                if line.lstrip().startswith((*kinds, "PARAM robot_frontlaser_offset")):
                    with skipped:
                        if reading := parser.parse(number, line.replace(",", ".").split()):
                            kinds = (line.split(None, 1)[0],)
                            skipped.any_good = True
                            yield reading
        except CutOff as error:
            if not skipped.any_good:
                raise
            _log.warning("%s; it was read as far as it goes", error)
        skipped.report(self.path)
        if not skipped.any_good:
            raise InputError(
                f"{self.path} is no recording that can be read: not a bag, pcap or OSF, "
                "and without the FLASER or ROBOTLASER1 lines of a CARMEN log"
            )


class _Parser:
    def __init__(self) -> None:
        self._mount = np.eye(4)
        self._longest = 0.0

    def parse(self, number: int, words: list[str]) -> _Line | None:
        try:
            if words[0] == "PARAM":
                self._mount = planar_pose(_finite(words[2:3])[0], 0, 0)
                return None
            return self._flaser(words) if words[0] == "FLASER" else self._robot_laser(words)
        except (ValueError, IndexError, TypeError, ZeroDivisionError) as error:
            raise InputError(
                f"line {number} is cut short or holds something but numbers"
            ) from error

    def _flaser(self, words: list[str]) -> _Line:
        """FLASER count ranges... x y yaw odom_x odom_y odom_yaw stamp ...

        These lines carry no angles: the beams fan over half a turn.
        """
        count = int(words[1])
        ranges = _ranges(words, at=1)
        x, y, yaw, _, _, _, stamp = _finite(words[2 + count : 9 + count])
        step = math.pi / (count - count % 2)
        limit = self._range_limit(ranges)
        message = laser_scan(stamp, ranges, first=-math.pi / 2, step=step, limit=limit)
        return _Line(stamp, message, pose=[x, y, yaw], mount=self._mount)

    def _robot_laser(self, words: list[str]) -> _Line:
        """ROBOTLASER1 type first_angle field_of_view step max_range accuracy remission_mode
        count ranges... count remissions... laser_pose(3) robot_pose(3) motion(5) stamp ...
        """
        first_angle, _, step, max_range = _finite(words[2:6])
        ranges = _ranges(words, at=8)
        remission_count = int(words[9 + len(ranges)])
        at = 10 + len(ranges) + remission_count
        laser_pose = _finite(words[at : at + 3])
        robot_pose = _finite(words[at + 3 : at + 6])
        (stamp,) = _finite(words[at + 11 : at + 12])
        mount = inverse(planar_pose(*robot_pose)) @ planar_pose(*laser_pose)
        if not 0 < abs(step) < 1:
            raise ValueError
        limit = min(0.99 * max_range, self._range_limit(ranges))
        message = laser_scan(stamp, ranges, first=first_angle, step=step, limit=limit)
        return _Line(stamp, message, pose=laser_pose, mount=mount)

    def _range_limit(self, ranges: Array) -> float:
        """A beam with no return is logged as some large range, which is the longest one met."""
        longest = float(ranges.max(initial=0, where=ranges < 82))
        self._longest = max(self._longest, longest)
        return min(0.98 * self._longest, _SICK_LIMIT) if self._longest > 30 else _SICK_LIMIT


def _ranges(words: list[str], at: int) -> Array:
    """The numbers that follow their count, which is word `at`."""
    count = int(words[at])
    if not 0 <= count < len(words) - at:
        raise ValueError
    return np.array(words[at + 1 : at + 1 + count], float).clip(-1, 1e6)


def _finite(words: list[str]) -> list[float]:
    numbers = [float(word) for word in words]
    if not all(abs(number) < 1e12 for number in numbers):
        raise ValueError
    return numbers
