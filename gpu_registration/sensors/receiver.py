"""Messages to scans that know their mount and wheel pose. The node and bags share it."""

import contextlib
import dataclasses
import functools
import logging
import math
from typing import Any

from ..cloud.scan import Scan
from ..compute.selection import on_device
from ..errors import InputError
from ..geometry import Array, Pose, inverse, log
from ..settings import Settings
from ..throttle import Throttle
from .laser import decode_echoes, decode_laser
from .messages import CLOUD, ECHOES, LASER, transform_message
from .ouster import Assembler, Revolution
from .ouster_metadata import parse_metadata
from .ouster_packets import LIDAR_FRAME, to_scan
from .point_cloud import as_bytes, decode_cloud
from .transforms import MissingTransform, TransformTree

_log = logging.getLogger(__name__)


class Receiver:
    def __init__(self, settings: Settings, history: float = math.inf) -> None:
        self.settings = settings
        self.transforms = TransformTree(history)
        self.assembler: Assembler | None = None
        self.hears_wheels = settings.wheel_odometry
        """The node turns this off when what is on TF is its own odometry, come back."""
        self._mention = Throttle(_log.info)

    def take_metadata(self, text: str) -> None:
        if self.assembler is None or self.assembler.metadata.text != text:
            self.assembler = Assembler(parse_metadata(text), self.settings.packet_stamps)

    def take_packet(self, message: Any, arrival: float) -> list[Revolution]:
        if self.assembler is None:
            raise InputError(
                "Ouster packets need the sensor's metadata, and no metadata topic has given it: "
                "set ouster_metadata to its JSON file"
            )
        revolutions = self.assembler.add(as_bytes(message.buf), arrival)
        if (
            revolutions
            and abs(gap := self.assembler.clock_gap) > 1
            and self.settings.packet_stamps == "auto"
        ):
            self._mention("clock", f"the sensor's clock is {gap:.0f} s behind; stamping by arrival")
        return revolutions

    def decode(self, kind: str, message: Any) -> Scan:
        """`message` is of the type `kind`; for packets it is a Revolution."""
        settings = self.settings
        if kind == LASER:
            scan = decode_laser(message, settings.clear_range)
        elif kind == ECHOES:
            scan = decode_echoes(message, settings.clear_range)
        elif kind == CLOUD:
            scan = decode_cloud(message, settings.point_time_unit)
        else:
            scan = on_device(settings, lambda device: to_scan(device, *message))
        if scan.point_times is None and settings.deskew and len(scan.points):
            self._mention("times", "the scans have no point times, so they are not deskewed")
        return scan

    def situate(self, scan: Scan) -> Scan:
        """With what TF knows of its sensor. Raises MissingTransform only without the mount."""
        self._complete_ouster_frames()
        mount, mount_twist = self._mount(scan) if self.settings.base_frame else (None, None)
        return dataclasses.replace(
            scan,
            mount=mount,
            mount_twist=mount_twist,
            wheel_pose=self._wheel_pose(scan) if self.hears_wheels else None,
            height=self._height(scan) if scan.points.shape[1] == 3 else None,
        )

    def _mount(self, scan: Scan) -> tuple[Pose, Array | None]:
        """At the stamp; and its twist through the sweep, if a joint moves it."""
        base, times = self.settings.base_frame, scan.point_times
        at = functools.partial(self.transforms.lookup, base, scan.frame, hold=True)
        mount = at(scan.stamp)
        if times is None or not len(times) or self.transforms.is_rigid(base, scan.frame):
            return mount, None
        first, last = float(times.min()), float(times.max())
        moved = inverse(at(scan.stamp + first)) @ at(scan.stamp + last)
        return mount, log(moved) / (last - first) if last > first else None

    def _wheel_pose(self, scan: Scan) -> Pose | None:
        """From `odom_frame`, or else from an ancestor named like it, such as robot1/odom."""
        ancestors = self.transforms.ancestry(scan.frame)[1:]
        named = [frame for frame in ancestors if "odom" in frame.lower()]
        frames = [self.settings.odom_frame] if self.settings.odom_frame in ancestors else named
        with contextlib.suppress(MissingTransform):
            return self.transforms.lookup(frames[0], scan.frame, scan.stamp) if frames else None
        return None

    def _height(self, scan: Scan) -> float | None:
        """By REP 120 base_footprint is on the floor. Any other base is at least not below it."""
        tree, base = self.transforms, self.settings.base_frame
        robot = next((f for f in tree.ancestry(scan.frame) if f.endswith("base_link")), base)
        footprint = robot.removesuffix("base_link") + "base_footprint"
        for floor in (footprint, robot):
            if tree.are_linked(floor, scan.frame):
                return float(tree.lookup(floor, scan.frame, scan.stamp, hold=True)[2, 3])
        return None

    def _complete_ouster_frames(self) -> None:
        """Packets alone come without the driver's transform, which the metadata also holds."""
        mount = self.assembler.metadata.T_sensor_lidar if self.assembler else None
        if mount is not None and len(self.transforms.ancestry(LIDAR_FRAME)) == 1:
            link = transform_message(0.0, "os_sensor", LIDAR_FRAME, mount).transforms[0]
            self.transforms.add(link, static=True)
