"""Ouster lidar packets to columns of ranges, and those to points."""

import functools
import importlib
import math
import struct
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..cloud.scan import ImuSample, Scan
from ..compute.cpu import CpuDevice
from ..compute.device import Buffer, Device
from ..errors import InputError, one_line
from ..geometry import GRAVITY, Array, Pose
from .ouster_metadata import Metadata

LIDAR_FRAME = "os_lidar"
LEGACY_COLUMNS = 16  # in a packet
ENCODER_TICKS = 90112
_LEGACY_RANGES = 4, 3  # the word of a column that holds the first, and how many to the next
_SAMPLE = 4096  # beams
_host = functools.cache(CpuDevice)
IMU_PACKET = struct.Struct("<3Q6f")  # three clocks in ns, of which the gyro's is last; g; deg/s


class Columns(NamedTuple):
    """The valid columns of one packet, or of several."""

    frames: Array
    numbers: Array
    times: Array
    """Nanoseconds, on the sensor's clock."""
    turns: Array
    """The encoder's angle, in revolutions."""
    words: Array
    """For each column: its bytes as they came, if the profile is legacy; else only its ranges."""

    def where(self, chosen: Array) -> "Columns":
        return Columns(*(values[chosen] for values in self))

    @staticmethod
    def joined(parts: "list[Columns]") -> "Columns":
        return Columns(*map(np.concatenate, zip(*parts, strict=True)))


def legacy_column(rows: int) -> "np.dtype[np.void]":
    head = [("time", "<u8"), ("number", "<u2"), ("frame", "<u2"), ("encoder", "<u4")]
    return np.dtype([*head, ("pixels", "<u4", (rows, 3)), ("status", "<u4")])


def packet_reader(metadata: Metadata) -> Callable[[Array], Columns]:
    """A function from a packet's bytes to its columns."""
    return _legacy_reader(metadata) if metadata.profile == "LEGACY" else _sdk_reader(metadata)


def ouster_sdk(purpose: str, module: str = "ouster.sdk") -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs ouster-sdk: pip install 'gpu_registration[ouster]'"
        ) from error


class _Sweep:
    def __init__(self, metadata: Metadata, columns: Columns) -> None:
        self._metadata, self._words = metadata, columns.words
        angles, seconds = -2 * np.pi * columns.turns, (columns.times - columns.times.min()) * 1e-9
        self.turns = np.column_stack([np.cos(angles), np.sin(angles), seconds])

    def __len__(self) -> int:
        return len(self._words) * len(self._metadata.beams)

    def decoded(self, device: Device, every: int) -> tuple[Buffer, Buffer]:
        beams, count, width = self._metadata.beams, -(-len(self) // every), self._words.shape[1]
        layout = [0, 1, width] if width == len(beams) else [*_LEGACY_RANGES, width]
        points, times = device.empty((count, 3)), device.empty(count)
        device.map(
            *("packets_to_points", count, every, device.upload(self._words, np.int32), layout),
            *(device.upload(self.turns), device.upload(beams), self._metadata.beam_origin.tolist()),
            *(points, times),
        )
        return points, times


def to_scan(metadata: Metadata, columns: Columns, stamp: float) -> Scan:
    """`stamp` is the time of the earliest column. Only a sample is decoded, on the host."""
    sweep = _Sweep(metadata, columns)
    points, times = sweep.decoded(_host(), len(sweep) // _SAMPLE | 1)
    times[0], times[-1] = 0, sweep.turns[:, 2].max()  # so that they span the sweep
    return Scan(points, stamp, times, LIDAR_FRAME, packets=sweep)


def imu_sample(packet: bytes | Array, mount: Pose | None, delay: float = 0.0) -> ImuSample:
    """In SI units, and `delay` seconds after the sensor's own clock. ROS 1 drivers add one byte."""
    if len(packet) - IMU_PACKET.size not in (0, 1):
        raise InputError(
            f"an Ouster IMU packet has {len(packet)} bytes, not the legacy profile's "
            f"{IMU_PACKET.size}; set imu_topic to the driver's imu topic"
        )
    _, _, time, *values = IMU_PACKET.unpack_from(packet)  # type: ignore[arg-type]
    si = *map(math.radians, values[3:]), *(GRAVITY * each for each in values[:3])
    return ImuSample(time * 1e-9 + delay, si, mount)


def _legacy_reader(metadata: Metadata) -> Callable[[Array], Columns]:
    dtype = legacy_column(len(metadata.beams))

    def read(packet: Array) -> Columns:
        table = _trimmed(packet, LEGACY_COLUMNS * dtype.itemsize, metadata).view(dtype)
        if min(table["status"].tolist()) != 0xFFFFFFFF:
            table = table[table["status"] == 0xFFFFFFFF]
        numbers, per_turn = table["number"], metadata.columns
        turns = numbers / per_turn if per_turn else table["encoder"] / ENCODER_TICKS
        words = table.view("<i4").reshape(len(table), dtype.itemsize // 4)
        return Columns(table["frame"], numbers, table["time"], turns, words)

    return read


def _sdk_reader(metadata: Metadata) -> Callable[[Array], Columns]:
    core = ouster_sdk(f"the packet profile {metadata.profile}", "ouster.sdk.core")
    try:
        info = core.SensorInfo(metadata.text)
        layout = core.PacketFormat(info)
    except (RuntimeError, ValueError) as error:
        raise InputError(f"ouster-sdk refuses the metadata: {one_line(error)}") from error
    if info.h != len(metadata.beams):
        raise InputError(f"the Ouster metadata has {len(metadata.beams)} beams for {info.h} rows")

    def read(packet: Array) -> Columns:
        data = _trimmed(packet, layout.lidar_packet_size, metadata).copy()
        numbers, times, status = (
            layout.packet_header(getattr(core.ColHeader, name), data)
            for name in ("MEASUREMENT_ID", "TIMESTAMP", "STATUS")
        )
        frames = np.full(len(numbers), layout.frame_id(data) & 0xFFFF)
        ranges = layout.packet_field("RANGE", data).T
        return Columns(frames, numbers, times, numbers / info.w, ranges).where(status & 1 == 1)

    return read


def _trimmed(packet: Array, size: int, metadata: Metadata) -> Array:
    """Older ROS 1 drivers add one byte."""
    if len(packet) - size not in (0, 1):
        raise InputError(
            f"an Ouster packet has {len(packet)} bytes, but the metadata ({metadata.profile}, "
            f"{len(metadata.beams)} rows) implies {size}: is it this sensor's, and the lidar topic?"
        )
    return packet[:size]
