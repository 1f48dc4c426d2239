"""Velodyne packets to scans, through velodyne-decoder."""

import importlib
import os
from types import ModuleType
from typing import Any

import numpy as np

from ..cloud.scan import Scan
from ..errors import InputError, one_line
from ..geometry import Array
from ..settings import Settings
from .messages import frame_of, stamp_of

_TIME_COLUMN = 4  # This column of the decoder's table holds seconds after the scan's stamp.
_ADVICE = "for an HDL-64E or a VLP-32A or B, set velodyne_model and velodyne_calibration"


def velodyne_decoder() -> ModuleType:
    try:
        return importlib.import_module("velodyne_decoder")
    except ImportError as error:
        raise InputError(
            "Velodyne packets need velodyne-decoder: pip install 'gpu_registration[velodyne]'"
        ) from error


def velodyne_config(settings: Settings) -> Any:
    """The decoder finds the model, and takes its nominal calibration, unless these are given."""
    library = velodyne_decoder()
    config = library.Config()
    if settings.velodyne_model != "auto":
        config.model = getattr(library.Model, settings.velodyne_model.upper())
    if path := os.path.expanduser(settings.velodyne_calibration):
        try:
            config.calibration = library.Calibration.read(path)
        except (RuntimeError, ValueError, TypeError) as error:
            raise InputError(f"cannot read the calibration {path}: {one_line(error)}") from error
    return config


def refusal(what: object, error: Exception) -> InputError:
    """The library's error in our words, with the remedy where it lacks a model or a calibration."""
    cause = one_line(error)
    advice = f"; {_ADVICE}" if "model" in cause.lower() or "calibration" in cause.lower() else ""
    return InputError(f"velodyne-decoder cannot read {what}: {cause}{advice}")


class VelodyneDecoder:
    """Decodes the packets of one sensor. A scan has its last packet's stamp, not its header's."""

    def __init__(self, settings: Settings) -> None:
        self._library = velodyne_decoder()
        config = velodyne_config(settings)
        try:
            self._decoder = self._library.ScanDecoder(config)
        except (RuntimeError, ValueError) as error:
            raise refusal("the packets", error) from error

    def decode(self, message: Any) -> Scan:
        library = self._library
        frame = frame_of(message.header.frame_id)
        if not message.packets:
            return Scan(np.zeros((0, 3), np.float32), stamp_of(message.header), frame=frame)
        try:
            packets = [library.VelodynePacket(time, list(data)) for time, data in message.packets]
            stamp, table = self._decoder.decode(library.PacketVector(packets))
        except (RuntimeError, ValueError) as error:
            raise refusal("the packets", error) from error
        return velodyne_scan(stamp.host, table, frame)


def velodyne_scan(stamp: float, table: Array, frame: str = "velodyne") -> Scan:
    points = np.ascontiguousarray(table[:, :3])
    return Scan(points, stamp, point_times=table[:, _TIME_COLUMN].astype(float), frame=frame)
