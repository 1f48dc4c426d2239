"""Messages to scans that know their mount and wheel pose. The node and bags share it."""

import dataclasses
import logging
import math
from typing import Any

from ..cloud.scan import Scan
from ..compute.selection import on_device
from ..errors import InputError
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
        self._warn, self._mention = Throttle(_log.warning), Throttle(_log.info)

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
        """Raises MissingTransform without the mount; wheel odometry is never required."""
        settings, tree = self.settings, self.transforms
        mount = wheel_pose = None
        if settings.base_frame or settings.wheel_odometry:
            self._complete_ouster_frames()
        if settings.base_frame:
            mount = tree.lookup(settings.base_frame, scan.frame, scan.stamp, hold=True)
        if settings.wheel_odometry:
            try:
                wheel_pose = tree.lookup(settings.odom_frame, scan.frame, scan.stamp)
            except MissingTransform as error:
                self._warn("wheels", f"going without wheel odometry where it is missing: {error}")
        return dataclasses.replace(scan, mount=mount, wheel_pose=wheel_pose)

    def _complete_ouster_frames(self) -> None:
        """Packets alone come without the driver's transform, which the metadata also holds."""
        mount = self.assembler.metadata.T_sensor_lidar if self.assembler else None
        if mount is not None and len(self.transforms.ancestry(LIDAR_FRAME)) == 1:
            link = transform_message(0.0, "os_sensor", LIDAR_FRAME, mount).transforms[0]
            self.transforms.add(link, static=True)
