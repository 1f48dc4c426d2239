"""MCAP files, of the ROS 2 or the ROS 1 profile."""

from collections.abc import Collection, Iterator
from pathlib import Path

from mcap import records
from mcap.reader import SeekingReader
from mcap.stream_reader import StreamReader

from ....sensors.messages import modern_type
from .storage import MAX_RECORD_BYTES, Record, Storage, Topic

MAGIC = b"\x89MCAP"


class McapFile(Storage):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        try:
            self.topics = self._summarised()
        except Exception:
            self._is_indexed = False
            self._count_by_reading()

    def _summarised(self) -> dict[str, Topic]:
        with self.path.open("rb") as file:
            summary = SeekingReader(file, record_size_limit=MAX_RECORD_BYTES).get_summary()
        if summary is None or summary.statistics is None:
            raise ValueError("it has no summary")
        # Without an index of chunks, the library would load the whole file to sort it.
        self._is_indexed = bool(summary.chunk_indexes)
        topics: dict[str, Topic] = {}
        for channel in summary.channels.values():
            count = summary.statistics.channel_message_counts.get(channel.id, 0)
            count += topics[channel.topic].messages if channel.topic in topics else 0
            topics[channel.topic] = _topic(channel, summary.schemas, count)
        return topics

    def _records(self, topics: Collection[str]) -> Iterator[Record]:
        with self.path.open("rb") as file:
            if self._is_indexed:
                reader = SeekingReader(file, record_size_limit=MAX_RECORD_BYTES)
                for _, channel, message in reader.iter_messages(list(topics)):
                    yield Record(channel.topic, message.log_time, message.data)
                return
            schemas = {}
            names = {}
            for record in StreamReader(file, record_size_limit=MAX_RECORD_BYTES).records:
                if isinstance(record, records.Schema):
                    schemas[record.id] = record
                elif isinstance(record, records.Channel):
                    names[record.id] = record.topic
                    self.topics.setdefault(record.topic, _topic(record, schemas, 0))
                elif isinstance(record, records.Message) and names[record.channel_id] in topics:
                    yield Record(names[record.channel_id], record.log_time, record.data)


def _topic(channel: records.Channel, schemas: dict[int, records.Schema], count: int) -> Topic:
    schema = schemas.get(channel.schema_id)
    kind = modern_type(schema.name) if schema else ""
    return Topic(kind, count, channel.message_encoding == "ros1")
