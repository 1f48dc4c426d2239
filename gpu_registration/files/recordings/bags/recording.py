"""A bag as a recording: its lidars and its IMU, with their transforms and metadata."""

import contextlib
import copy
import heapq
import itertools
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

from ....cloud.scan import Reading, Scan
from ....errors import InputError
from ....sensors.messages import (
    CLOUD,
    IMU,
    ODOMETRY,
    PACKET,
    TEXT,
    TOPICS,
    TRANSFORMS,
    Message,
    frame_of,
    point_cloud,
    transform_of,
)
from ....sensors.ouster_packets import is_legacy_imu
from ....sensors.receiver import Receiver
from ....sensors.rig import UnusableLidar
from ....sensors.topics import is_imu, namespace_of
from ....sensors.transforms import MissingTransform, is_named_like_odom
from ....settings import Settings
from ....throttle import Throttle
from ...text import read_text
from ..recording import Recording, Skipped
from .bag import Bag
from .choice import imu_topic, lidar_topics, odometry_topics, wheel_topic
from .storage import Record

_log = logging.getLogger(__name__)
_HOLD_SECONDS = 0.3  # A scan waits this long for its IMU samples, and for other lidars.
_MAX_HELD_SCANS = 64


class _HeldScan(NamedTuple):
    """These sort by their first two fields."""

    priority: float
    sequence: int
    recorded: float
    scan: Scan


class BagRecording(Recording):
    def __init__(self, path: Path, files: list[Path], settings: Settings) -> None:
        super().__init__(path, settings)
        self._bag = Bag(files)
        topics = self._bag.topics
        self._lidars = lidar_topics(path, topics, settings)
        self._imu = imu_topic(
            path,
            topics,
            lidar=self._lidars[0],
            undecodable=self._undecodable_imus(),
            settings=settings,
        )
        self._wheels = wheel_topic(path, topics, lidar=self._lidars[0], settings=settings)
        self._ousters = [name for name in self._lidars if topics[name].type == PACKET]
        self.count = None if self._ousters else sum(topics[n].messages for n in self._lidars)
        self._tf = [name for name, topic in topics.items() if topic.type == TRANSFORMS]

    def _scans(self) -> Iterator[Scan]:
        return (each for each in self._read(imu=None) if isinstance(each, Scan))

    def _readings(self) -> Iterator[Reading]:
        return self._read(self._imu)

    def messages(self) -> Iterator[Message]:
        """One lidar goes where the node listens unasked; several keep their topics."""
        topics = {*self._lidars, *self._tf, self._imu or ""}
        receiver = self._receiver_with_tf() if self._wheels else Receiver(self.settings)
        lidar_root = ""
        if self._wheels and not self._are_wheels_on_tf(receiver):
            topics.add(self._wheels)
            lidar_root = receiver.transforms.ancestry(self._lidar_frame())[-1]
        records = self._bag.records(topics)
        if (first := next(records, None)) is not None:
            yield from self._metadata_messages(first.nanoseconds * 1e-9)
            for record in itertools.chain([first], records):
                with contextlib.suppress(InputError):
                    yield self._message(record, receiver, lidar_root)
        self._bag.report_damage()

    def _metadata_messages(self, time: float) -> Iterator[Message]:
        for name in self._ousters:
            if text := self._metadata(name):
                namespace = namespace_of(name).lstrip("/") if len(self._lidars) > 1 else ""
                yield Message(
                    namespace + "metadata", TEXT, time=time, body=SimpleNamespace(data=text)
                )

    def _message(self, record: Record, receiver: Receiver, lidar_root: str) -> Message:
        kind = self._bag.topics[record.topic].type
        body = self._bag.deserialise(record)
        if kind == ODOMETRY:
            # The wheels go on TF only if they carry the lidar there. Otherwise the robot would be
            # in odom twice, at places that have nothing to do with each other.
            if lidar_root and frame_of(body.child_frame_id) == lidar_root:
                kind = TRANSFORMS
                body = SimpleNamespace(transforms=[transform_of(body)])
        elif record.topic in self._lidars and kind not in TOPICS:
            # As a PointCloud2, it can be played without the vendor's message package.
            body = point_cloud(receiver.decode(kind, body, record.topic))
            kind = CLOUD
        return Message(
            self._played_topic(record.topic, kind), kind, time=record.nanoseconds * 1e-9, body=body
        )

    def _played_topic(self, recorded_topic: str, kind: str) -> str:
        if kind == TRANSFORMS:
            return "/tf_static" if recorded_topic.endswith("_static") else "/tf"
        if kind == IMU:
            return "imu"
        if kind == ODOMETRY:
            return "odom"
        if len(self._lidars) > 1:
            return recorded_topic.lstrip("/")
        return "imu_packets" if recorded_topic == self._imu else TOPICS[kind]

    def _read(self, imu: str | None) -> Iterator[Reading]:
        receiver = self._prepared_receiver()
        skipped = Skipped()
        warn = Throttle(_log.warning)
        first_error = None
        is_any_mounted = False
        has_wheels = False
        for reading in self._in_order(self._decoded(receiver, skipped, imu), imu):
            if not isinstance(reading, Scan):
                yield reading
                continue
            try:
                scan = receiver.attach_transforms(reading)
                is_any_mounted = True
                has_wheels = has_wheels or scan.wheels is not None
                if trouble := receiver.wheels.trouble:
                    warn("wheels", trouble)
                yield scan
            except MissingTransform as error:
                if not isinstance(error, UnusableLidar) and len(self._lidars) == 1:
                    raise
                first_error = first_error or error
                warn(reading.lidar, str(error))
        if first_error and not is_any_mounted:
            raise first_error
        if not has_wheels:
            self._mention_unused_odometry()
        skipped.report(self.path)
        self._bag.report_damage()

    def _decoded(
        self, receiver: Receiver, skipped: Skipped, imu: str | None
    ) -> Iterator[tuple[float, Reading]]:
        """Each with the time that it was recorded."""
        time = 0.0
        warn = Throttle(_log.warning)
        for record in self._bag.records({*self._lidars, imu or ""}):
            name = record.topic
            kind = self._bag.topics[record.topic].type
            time = record.nanoseconds * 1e-9
            if name == imu:
                try:
                    if sample := receiver.decode_imu(kind, self._bag.deserialise(record), name):
                        yield time, sample
                except InputError as error:
                    warn("imu", f"leaving out IMU samples: {error}")
                continue
            bodies: Sequence[object] = []
            with skipped:
                body = self._bag.deserialise(record)
                unit = receiver.unit_of(kind, body, name)
                bodies = receiver.take_packet(body, time, name) if kind == PACKET else [body]
            for body in bodies:
                if scan := skipped.attempt(receiver.decode, kind, body, name, unit):
                    yield time, scan
        for name in self._ousters:
            assembler = receiver.assemblers.get(namespace_of(name))
            for revolution in assembler.flush() if assembler else ():
                yield time, receiver.decode(PACKET, revolution, name)
                skipped.any_good = True

    def _in_order(
        self, timed: Iterator[tuple[float, Reading]], imu: str | None
    ) -> Iterator[Reading]:
        """A scan after the IMU samples of its sweep; and the scans of several lidars by stamp."""
        has_several_lidars = len(self._lidars) > 1
        held: list[_HeldScan] = []
        for sequence, (time, reading) in enumerate(timed):
            if isinstance(reading, Scan) and (imu or has_several_lidars):
                # The scans of a single lidar stay in the order that they were recorded.
                priority = reading.stamp if has_several_lidars else 0.0
                heapq.heappush(held, _HeldScan(priority, sequence, recorded=time, scan=reading))
            else:
                yield reading
            while held:
                is_overdue = time > min(each.recorded for each in held) + _HOLD_SECONDS
                if not is_overdue and len(held) <= _MAX_HELD_SCANS:
                    break
                yield heapq.heappop(held).scan
        yield from (each.scan for each in sorted(held))

    def _prepared_receiver(self) -> Receiver:
        """Transforms and metadata are read first, since they may have been recorded late."""
        receiver = self._receiver_with_tf()
        for name in self._ousters:
            if text := self._metadata(name):
                receiver.take_metadata(text, name)
        if self._wheels and (self.settings.wheel_topic or not self._are_wheels_on_tf(receiver)):
            for record in self._bag.records([self._wheels]):
                with contextlib.suppress(InputError):
                    receiver.wheels.take(self._bag.deserialise(record))
        if len(self._lidars) > 1:
            # Poses are those of the first topic, even if another's scans come earlier.
            with contextlib.suppress(InputError, StopIteration):
                receiver.rig.first = next(self._only(self._lidars[0])._scans())
        return receiver

    def _only(self, topic: str) -> "BagRecording":
        """The same bag, with just one of its lidars."""
        recording = copy.copy(self)
        recording._lidars = [topic]
        recording._ousters = [name for name in self._ousters if name == topic]
        return recording

    def _receiver_with_tf(self) -> Receiver:
        receiver = Receiver(self.settings)
        if self._tf:
            for record in self._bag.records(self._tf):
                with contextlib.suppress(InputError):
                    for transform in self._bag.deserialise(record).transforms:
                        receiver.transforms.add(transform, static=record.topic.endswith("_static"))
        return receiver

    def _are_wheels_on_tf(self, receiver: Receiver) -> bool:
        """Whether TF already has an odom above the frame whose pose the wheels' topic gives."""
        assert self._wheels is not None
        if (odometry := self._first_message(self._wheels)) is None:
            return False
        frames = receiver.transforms.ancestry(frame_of(odometry.child_frame_id))
        return any(map(is_named_like_odom, frames[1:]))

    def _lidar_frame(self) -> str:
        """Of the first lidar. An Ouster's packets name none, and its driver's is os_sensor."""
        scan = self._first_message(self._lidars[0])
        return frame_of(scan.header.frame_id) if hasattr(scan, "header") else "os_sensor"

    def _undecodable_imus(self) -> list[str]:
        """The topics of an Ouster's IMU packets whose profile is not the one that we decode."""
        topics = self._bag.topics
        names = [name for name in topics if topics[name].type == PACKET and is_imu(name, PACKET)]
        packets = {name: self._first_message(name) for name in names}
        return [
            name for name, packet in packets.items() if packet and not is_legacy_imu(packet.buf)
        ]

    def _first_message(self, topic: str) -> Any:
        """None if there is none, or if it cannot be read."""
        with contextlib.suppress(InputError, StopIteration):
            return self._bag.deserialise(next(self._bag.records([topic])))
        return None

    def _mention_unused_odometry(self) -> None:
        names = ", ".join(odometry_topics(self._bag.topics))
        if names and self.settings.wheel_odometry and self._wheels is None:
            _log.warning("no wheel odometry was found; if it is on %s, set wheel_topic", names)

    def _metadata(self, topic: str) -> str:
        if self.settings.ouster_metadata:
            return read_text(Path(self.settings.ouster_metadata))
        names = [n for n, t in self._bag.topics.items() if t.type == TEXT and "metadata" in n]
        beside = [name for name in names if namespace_of(name) == namespace_of(topic)]
        record = next(self._bag.records(beside or names), None) if names else None
        return str(self._bag.deserialise(record).data) if record else ""
