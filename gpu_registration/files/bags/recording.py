"""A bag as a recording: one lidar topic, with its transforms and metadata."""

import contextlib
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace

from ...cloud.scan import Scan
from ...errors import InputError
from ...sensors.messages import (
    ODOMETRY,
    PACKET,
    TEXT,
    TOPICS,
    TRANSFORMS,
    Message,
    frame_of,
    link_of,
)
from ...sensors.receiver import Receiver
from ...settings import Settings
from ..recording import Recording, Skipped
from ..text import read_text
from .bag import Bag

# Other Odometry topics may hold ground truth, or the output of a filter or of ourselves.
_WHEELS = re.compile(r"(^|/)(?<!gpu_registration/)odom$|wheel")


class BagRecording(Recording):
    def __init__(self, path: Path, files: list[Path], settings: Settings) -> None:
        super().__init__(path, settings)
        self._bag = Bag(files)
        self._topic = self._chosen_topic()
        self._kind, count, _ = self._bag.topics[self._topic]
        self.count = None if self._kind == PACKET else count
        self._tf = [name for name, topic in self._bag.topics.items() if topic.type == TRANSFORMS]

    def _scans(self) -> Iterator[Scan]:
        receiver, skipped = self._receiver(), Skipped()
        for record in self._bag.records({self._topic}):
            bodies = []
            with skipped:
                bodies = [self._bag.deserialise(record)]
                if self._kind == PACKET:
                    packet, bodies = bodies[0], []
                    bodies = receiver.take_packet(packet, record.nanoseconds * 1e-9)
            for body in bodies:
                if scan := skipped.attempt(receiver.decode, self._kind, body):
                    yield receiver.situate(scan)
        for revolution in receiver.assembler.flush() if receiver.assembler else ():
            yield receiver.situate(receiver.decode(PACKET, revolution))
            skipped.any_good = True
        skipped.report(self.path)
        self._bag.report_damage()

    def messages(self) -> Iterator[Message]:
        has_odometry = any(topic.type == ODOMETRY for topic in self._bag.topics.values())
        wheels = self._wheels(self._transforms()) if has_odometry else []
        records = self._bag.records({self._topic, *self._tf, *wheels})
        first = list(itertools.islice(records, 1))
        if first and self._kind == PACKET and (text := self._metadata()):
            yield Message("metadata", TEXT, first[0].nanoseconds * 1e-9, SimpleNamespace(data=text))
        for record in itertools.chain(first, records):
            kind, name = self._bag.topics[record.topic].type, TOPICS[self._kind]
            if kind in (TRANSFORMS, ODOMETRY):
                name = "/tf_static" if record.topic.endswith("_static") else "/tf"
            with contextlib.suppress(InputError):
                body = self._bag.deserialise(record)
                if kind == ODOMETRY:
                    kind, body = TRANSFORMS, SimpleNamespace(transforms=[link_of(body)])
                yield Message(name, kind, record.nanoseconds * 1e-9, body)
        self._bag.report_damage()

    def _receiver(self) -> Receiver:
        """Transforms and metadata are read first, since they may have been recorded late."""
        receiver = self._transforms()
        if self._kind == PACKET and (text := self._metadata()):
            receiver.take_metadata(text)
        wheels = self._wheels(receiver)
        for record in self._bag.records(wheels) if wheels else ():
            with contextlib.suppress(InputError):
                receiver.transforms.add(link_of(self._bag.deserialise(record)), static=False)
        return receiver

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

    def _metadata(self) -> str:
        if self.settings.ouster_metadata:
            return read_text(Path(self.settings.ouster_metadata))
        names = [n for n, t in self._bag.topics.items() if t.type == TEXT and "metadata" in n]
        beside = [n for n in names if n.rpartition("/")[0] == self._topic.rpartition("/")[0]]
        record = next(self._bag.records(beside or names), None) if names else None
        return str(self._bag.deserialise(record).data) if record else ""

    def _chosen_topic(self) -> str:
        topics, wanted = self._bag.topics, self.settings.topic
        usable = {
            name: f"{name} ({topic.type.rpartition('/')[2]}, {topic.messages})"
            for name, topic in topics.items()
            if topic.type in TOPICS and topic.messages and not name.endswith("imu_packets")
        }
        chosen = [name for name in usable if not wanted or name.strip("/") == wanted.strip("/")]
        if len(chosen) == 1:
            return chosen[0]
        if usable:
            trouble = f"no scans on {wanted}" if wanted else "several lidar topics"
            raise InputError(
                f"{self.path} has {trouble}; choose with --topic: {', '.join(usable.values())}"
            )
        advice = f"its topics are {', '.join(list(topics)[:30]) or 'none'}"
        if any(topic.type.endswith("/CustomMsg") for topic in topics.values()):
            advice = "record Livox data as PointCloud2 (xfer_format 0), not CustomMsg"
        raise InputError(f"{self.path} has no LaserScan, PointCloud2 or Ouster packets; {advice}")
