"""Velodyne packets to scans, through velodyne-decoder."""

import importlib
from types import ModuleType
from typing import Any

import numpy as np

from ..cloud.scan import Scan
from ..errors import InputError, one_line
from ..geometry import Array
from .messages import frame_of, stamp_of

_TIME_COLUMN = 4  # This column of the decoder's table holds seconds after the scan's stamp.


def velodyne_decoder() -> ModuleType:
    try:
        return importlib.import_module("velodyne_decoder")
    except ImportError as error:
        raise InputError(
            "Velodyne packets need velodyne-decoder: pip install 'gpu_registration[velodyne]'"
        ) from error


class VelodyneDecoder:
    """Decodes the packets of one sensor, whose model it finds from the packets."""

    def __init__(self) -> None:
        self._library = velodyne_decoder()
        self._decoder = self._library.ScanDecoder(self._library.Config())

    def decode(self, message: Any) -> Scan:
        library = self._library
        frame = frame_of(message.header.frame_id)
        if not message.packets:
            return Scan(np.zeros((0, 3), np.float32), stamp_of(message.header), frame=frame)
        try:
            packets = [library.VelodynePacket(time, list(data)) for time, data in message.packets]
            stamp, table = self._decoder.decode(library.PacketVector(packets))
        except (RuntimeError, ValueError) as error:
            raise InputError(f"velodyne-decoder refuses the packets: {one_line(error)}") from error
        return velodyne_scan(stamp.host, table, frame)


def velodyne_scan(stamp: float, table: Array, frame: str = "velodyne") -> Scan:
    points = np.ascontiguousarray(table[:, :3])
    return Scan(points, stamp, point_times=table[:, _TIME_COLUMN].astype(float), frame=frame)
