"""A bag as a recording: its lidars and its IMU, with their transforms and metadata."""

import contextlib
import copy
import heapq
import itertools
import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import SimpleNamespace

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
from ....sensors.receiver import Receiver
from ....sensors.rig import UnusableLidar
from ....sensors.topics import namespace_of
from ....sensors.transforms import MissingTransform
from ....settings import Settings
from ....throttle import Throttle
from ...text import read_text
from ..recording import Recording, Skipped
from .bag import Bag
from .choice import imu_topic, lidar_topics
from .storage import Record

_log = logging.getLogger(__name__)
_HOLD = 0.3, 64  # seconds and scans that a scan waits for its IMU samples and for other lidars
# Other Odometry topics may hold ground truth, or the output of a filter or of ourselves.
_WHEELS = re.compile(r"(^|/)(?<!gpu_registration/)odom$|wheel")


class BagRecording(Recording):
    def __init__(self, path: Path, files: list[Path], settings: Settings) -> None:
        super().__init__(path, settings)
        self._bag = Bag(files)
        topics = self._bag.topics
        self._lidars = lidar_topics(path, topics, settings)
        self._imu = imu_topic(path, topics, self._lidars[0], settings)
        self._ousters = [name for name in self._lidars if topics[name].type == PACKET]
        self.count = None if self._ousters else sum(topics[n].messages for n in self._lidars)
        self._tf = [name for name, topic in topics.items() if topic.type == TRANSFORMS]

    def _scans(self) -> Iterator[Scan]:
        return (each for each in self._read(None) if isinstance(each, Scan))

    def _readings(self) -> Iterator[Reading]:
        return self._read(self._imu)

    def messages(self) -> Iterator[Message]:
        """One lidar goes where the node listens unasked; several keep their topics."""
        topics, receiver = self._bag.topics, Receiver(self.settings)
        has_odometry = any(topic.type == ODOMETRY for topic in topics.values())
        wheels = self._wheels(self._transforms()) if has_odometry else []
        records = self._bag.records({*self._lidars, *self._tf, *wheels, self._imu or ""})
        first, is_one = list(itertools.islice(records, 1)), len(self._lidars) == 1
        for name in self._ousters if first else ():
            if text := self._metadata(name):
                topic = namespace_of(name).lstrip("/") * (not is_one) + "metadata"
                time = first[0].nanoseconds
                yield Message(topic, TEXT, time * 1e-9, SimpleNamespace(data=text))
        for name, nanoseconds, data in itertools.chain(first, records):
            with contextlib.suppress(InputError):
                kind = topics[name].type
                body = self._bag.deserialise(Record(name, nanoseconds, data))
                if kind == ODOMETRY:
                    kind, body = TRANSFORMS, SimpleNamespace(transforms=[transform_of(body)])
                elif name in self._lidars and kind not in TOPICS:  # no vendor's package is needed
                    kind, body = CLOUD, point_cloud(receiver.decode(kind, body, name))
                if kind == TRANSFORMS:
                    name = "/tf_static" if name.endswith("_static") else "/tf"
                elif name == self._imu:
                    name = "imu" if kind == IMU else "imu_packets" if is_one else name
                elif is_one:
                    name = TOPICS[kind]
                name = name if kind == TRANSFORMS else name.lstrip("/")
                yield Message(name, kind, nanoseconds * 1e-9, body)
        self._bag.report_damage()

    def _read(self, imu: str | None) -> Iterator[Reading]:
        receiver, skipped, warn = self._receiver(), Skipped(), Throttle(_log.warning)
        missing, is_any_mounted = None, False
        for reading in self._in_order(self._decoded(receiver, skipped, imu), imu):
            try:
                yield receiver.attach_transforms(reading) if isinstance(reading, Scan) else reading
                is_any_mounted |= isinstance(reading, Scan)
            except MissingTransform as error:
                if not isinstance(error, UnusableLidar) and len(self._lidars) == 1:
                    raise
                assert isinstance(reading, Scan)
                missing = missing or error
                warn(reading.lidar, str(error))
        if missing and not is_any_mounted:
            raise missing
        skipped.report(self.path)
        self._bag.report_damage()

    def _decoded(
        self, receiver: Receiver, skipped: Skipped, imu: str | None
    ) -> Iterator[tuple[float, Reading]]:
        """Each with the time that it was recorded."""
        time, warn = 0.0, Throttle(_log.warning)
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
                bodies = receiver.take_packet(body, time, name) if kind == PACKET else [body]
            for body in bodies:
                if scan := skipped.attempt(receiver.decode, kind, body, name):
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
        is_several, held = len(self._lidars) > 1, list[tuple[float, int, float, Scan]]()
        for number, (time, reading) in enumerate(timed):
            if isinstance(reading, Scan) and (imu or is_several):
                heapq.heappush(held, (reading.stamp * is_several, number, time, reading))
            else:
                yield reading
            while held and (
                time > min(each[2] for each in held) + _HOLD[0] or len(held) > _HOLD[1]
            ):
                yield heapq.heappop(held)[-1]
        yield from (scan for *_, scan in sorted(held))

    def _receiver(self) -> Receiver:
        """Transforms and metadata are read first, since they may have been recorded late."""
        receiver = self._transforms()
        for name in self._ousters:
            if text := self._metadata(name):
                receiver.take_metadata(text, name)
        wheels = self._wheels(receiver)
        for record in self._bag.records(wheels) if wheels else ():
            with contextlib.suppress(InputError):
                receiver.transforms.add(transform_of(self._bag.deserialise(record)), static=False)
        if len(self._lidars) > 1:  # poses are the first topic's, though another may come earlier
            with contextlib.suppress(InputError, StopIteration):
                scans = self._with(self._lidars[0])._scans()
                receiver.rig.first = next(scans)
        return receiver

    def _with(self, topic: str) -> "BagRecording":
        alone = copy.copy(self)
        alone._lidars, alone._ousters = [topic], [name for name in self._ousters if name == topic]
        return alone

    def _transforms(self) -> Receiver:
        receiver = Receiver(self.settings)
        for record in self._bag.records(self._tf) if self._tf else ():
            with contextlib.suppress(InputError):
                for link in self._bag.deserialise(record).transforms:
                    receiver.transforms.add(link, record.topic.endswith("_static"))
        return receiver

    def _wheels(self, receiver: Receiver) -> list[str]:
        """The topic of wheel odometry, if the bag has one that says what its TF does not."""
        for name, topic in self._bag.topics.items() if self.settings.wheel_odometry else ():
            if topic.type == ODOMETRY and topic.messages and _WHEELS.search(name):
                with contextlib.suppress(InputError, StopIteration):
                    link = self._bag.deserialise(next(self._bag.records([name])))
                    if len(receiver.transforms.ancestry(frame_of(link.child_frame_id))) == 1:
                        return [name]
        return []

    def _metadata(self, topic: str) -> str:
        if self.settings.ouster_metadata:
            return read_text(Path(self.settings.ouster_metadata))
        names = [n for n, t in self._bag.topics.items() if t.type == TEXT and "metadata" in n]
        beside = [name for name in names if namespace_of(name) == namespace_of(topic)]
        record = next(self._bag.records(beside or names), None) if names else None
        return str(self._bag.deserialise(record).data) if record else ""
