"""What each kind of bag file offers."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from ....errors import one_line

_log = logging.getLogger(__name__)
MAX_RECORD_BYTES = 1 << 30


class Topic(NamedTuple):
    type: str
    messages: int
    is_ros1: bool


class Record(NamedTuple):
    topic: str
    nanoseconds: int
    data: bytes


class Storage(ABC):
    topics: dict[str, Topic]

    def __init__(self, path: Path) -> None:
        self.path = path
        self._damage: str | None = None

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        """As far as the file can be read. Its libraries raise errors of every kind at damage."""
        try:
            yield from self._records(topics)
        except Exception as error:
            self._damage = one_line(error)

    def report_damage(self) -> None:
        if self._damage is not None:
            _log.warning("%s is cut off or damaged, and was read as far as it goes", self.path)

    @property
    def is_damaged(self) -> bool:
        return self._damage is not None

    @abstractmethod
    def _records(self, topics: Collection[str]) -> Iterator[Record]: ...

    def _count_by_reading(self) -> None:
        """For a file with no index. `_records` adds each topic to `topics` as it meets it."""
        self.topics = {}
        self._damage = "it has no index"
        for record in self.records(_EveryTopic()):
            topic = self.topics[record.topic]
            self.topics[record.topic] = topic._replace(messages=topic.messages + 1)


class _EveryTopic(frozenset[str]):
    def __contains__(self, topic: object) -> bool:
        return True
