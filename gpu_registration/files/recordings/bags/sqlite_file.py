"""rosbag2's sqlite3 files. The two tables read here are the same in every version."""

import contextlib
import sqlite3
from collections.abc import Collection, Iterator
from pathlib import Path

from ....sensors.messages import modern_type
from .storage import Record, Storage, Topic

MAGIC = b"SQLite format 3\0"


class SqliteFile(Storage):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        try:
            with self._opened() as database:
                counts = dict(
                    database.execute("SELECT topic_id, count(*) FROM messages GROUP BY 1")
                )
                self.topics = {
                    name: Topic(modern_type(kind), counts.get(number, 0), False)
                    for number, name, kind in database.execute("SELECT id, name, type FROM topics")
                }
            self._is_whole = True
        except sqlite3.Error:
            self._is_whole = False
            self._count_by_reading()

    def _records(self, topics: Collection[str]) -> Iterator[Record]:
        with self._opened() as database:
            if not self._is_whole:
                # This lets SQLite open a file that is shorter than its header says.
                database.execute("PRAGMA writable_schema = ON")
            names = {}
            for number, name, kind in database.execute("SELECT id, name, type FROM topics"):
                self.topics.setdefault(name, Topic(modern_type(kind), 0, False))
                if name in topics:
                    names[int(number)] = name
            rows = database.execute(
                "SELECT topic_id, timestamp, data FROM messages "
                f"WHERE topic_id IN ({', '.join(map(str, names))}) "
                f"ORDER BY {'timestamp' if self._is_whole else 'id'}"
            )
            for number, time, data in rows:
                yield Record(names[number], time, data)

    def _opened(self) -> "contextlib.closing[sqlite3.Connection]":
        """Read-only. After a power loss the latest messages are in a log beside the file."""
        has_log = Path(f"{self.path}-wal").exists()
        address = f"{self.path.resolve().as_uri()}?{'mode=ro' if has_log else 'immutable=1'}"
        return contextlib.closing(sqlite3.connect(address, uri=True))
