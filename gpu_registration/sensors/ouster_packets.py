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
LEGACY_COLUMNS = 16  # A packet of the legacy profile holds this many columns.
ENCODER_TICKS = 90112  # The encoder counts this many in a revolution.
IMU_PACKET = struct.Struct("<3Q6f")
"""Three clocks in nanoseconds, the gyro's last; acceleration in g; angular velocity in deg/s."""
_LEGACY_HEADER_WORDS = 4  # This many 32-bit words precede a legacy column's first range.
_LEGACY_PIXEL_WORDS = 3  # The ranges of a legacy column lie this many words apart.
_LEGACY_VALID = 0xFFFFFFFF  # This is the status of a legacy column that can be used.
_SAMPLE_BEAMS = 4096  # About this many beams are decoded on the host.
_host = functools.cache(CpuDevice)


class Columns(NamedTuple):
    """The valid columns of one packet, or of several."""

    frames: Array
    """The sensor's count of revolutions."""
    numbers: Array
    """Each column's index in its revolution."""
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


class _PackedSweep:
    """A revolution's ranges, which any device can turn into points. It is a `Packets`."""

    def __init__(self, metadata: Metadata, columns: Columns) -> None:
        self._metadata = metadata
        self._words = columns.words
        angles = -2 * np.pi * columns.turns  # The sensor spins clockwise.
        seconds = (columns.times - columns.times.min()) * 1e-9
        self._cos_sin_time = np.column_stack([np.cos(angles), np.sin(angles), seconds])
        self.duration = float(seconds.max())

    def __len__(self) -> int:
        return len(self._words) * len(self._metadata.beams)

    def decoded(self, device: Device, every: int) -> tuple[Buffer, Buffer]:
        """p = Rz(encoder angle) (origin + beam (range - |origin|)), and each point's time."""
        beams = self._metadata.beams
        words_per_column = self._words.shape[1]
        if words_per_column == len(beams):
            layout = [0, 1, words_per_column]
        else:
            layout = [_LEGACY_HEADER_WORDS, _LEGACY_PIXEL_WORDS, words_per_column]
        count = math.ceil(len(self) / every)
        points = device.empty((count, 3))
        times = device.empty(count)
        device.map(
            "packets_to_points",
            count,
            every,
            device.upload(self._words, np.int32),
            layout,
            device.upload(self._cos_sin_time),
            device.upload(beams),
            self._metadata.beam_origin.tolist(),
            points,
            times,
        )
        return points, times


def to_scan(metadata: Metadata, columns: Columns, stamp: float) -> Scan:
    """`stamp` is the time of the earliest column. Only a sample is decoded, on the host."""
    sweep = _PackedSweep(metadata, columns)
    stride = (len(sweep) // _SAMPLE_BEAMS) | 1  # An odd stride visits every row.
    points, times = sweep.decoded(_host(), stride)
    # The sample's times must span the whole sweep.
    times[0] = 0
    times[-1] = sweep.duration
    return Scan(points, stamp, point_times=times, frame=LIDAR_FRAME, packets=sweep)


def is_legacy_imu(packet: bytes | Array) -> bool:
    """Whether it is of the one profile that we decode. ROS 1 drivers add one byte."""
    return len(packet) - IMU_PACKET.size in (0, 1)


def imu_sample(packet: bytes | Array, mount: Pose | None, delay: float = 0.0) -> ImuSample:
    """In SI units, and `delay` seconds after the sensor's own clock."""
    if not is_legacy_imu(packet):
        raise InputError(
            f"an Ouster IMU packet has {len(packet)} bytes, not the legacy profile's "
            f"{IMU_PACKET.size}; set imu_topic to the driver's imu topic"
        )
    _, _, time, ax, ay, az, wx, wy, wz = IMU_PACKET.unpack_from(packet)  # type: ignore[arg-type]
    angular_velocity = math.radians(wx), math.radians(wy), math.radians(wz)
    acceleration = GRAVITY * ax, GRAVITY * ay, GRAVITY * az
    return ImuSample(time * 1e-9 + delay, angular_velocity + acceleration, mount)


def _legacy_reader(metadata: Metadata) -> Callable[[Array], Columns]:
    dtype = legacy_column(len(metadata.beams))

    def read(packet: Array) -> Columns:
        table = _trimmed(packet, LEGACY_COLUMNS * dtype.itemsize, metadata).view(dtype)
        if min(table["status"].tolist()) != _LEGACY_VALID:
            table = table[table["status"] == _LEGACY_VALID]
        numbers = table["number"]
        turns = numbers / metadata.columns if metadata.columns else table["encoder"] / ENCODER_TICKS
        words = table.view("<i4").reshape(len(table), dtype.itemsize // 4)
        return Columns(
            frames=table["frame"], numbers=numbers, times=table["time"], turns=turns, words=words
        )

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
        numbers = layout.packet_header(core.ColHeader.MEASUREMENT_ID, data)
        columns = Columns(
            frames=np.full(len(numbers), layout.frame_id(data) & 0xFFFF),
            numbers=numbers,
            times=layout.packet_header(core.ColHeader.TIMESTAMP, data),
            turns=numbers / info.w,
            words=layout.packet_field("RANGE", data).T,
        )
        status = layout.packet_header(core.ColHeader.STATUS, data)
        return columns.where((status & 1) == 1)

    return read


def _trimmed(packet: Array, size: int, metadata: Metadata) -> Array:
    """Older ROS 1 drivers add one byte."""
    if len(packet) - size not in (0, 1):
        raise InputError(
            f"an Ouster packet has {len(packet)} bytes, but the metadata ({metadata.profile}, "
            f"{len(metadata.beams)} rows) implies {size}: is it this sensor's, and the lidar topic?"
        )
    return packet[:size]
