"""One bag, of one file or several, as deserialised messages."""

import functools
import logging
import shutil
import tempfile
import weakref
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import yaml
import zstandard
from rosbags.typesys import Stores, get_typestore

from ....errors import InputError, one_line
from ....sensors import wire
from ...folders import files_in
from ...text import read_text
from . import mcap_file, ros1, sqlite_file
from .storage import MAX_RECORD_BYTES, Record, Storage, Topic

_log = logging.getLogger(__name__)
_ZSTD = b"\x28\xb5\x2f\xfd"
_KINDS: dict[bytes, Callable[[Path], Storage]] = {
    ros1.MAGIC: ros1.Ros1Bag,
    mcap_file.MAGIC: mcap_file.McapFile,
    sqlite_file.MAGIC: sqlite_file.SqliteFile,
}


class Bag:
    def __init__(self, files: list[Path]) -> None:
        self._storages = [storage for path in files if (storage := self._open(path))]
        self.topics: dict[str, Topic] = {}
        for storage in self._storages:
            for name, topic in storage.topics.items():
                before = self.topics[name].messages if name in self.topics else 0
                self.topics[name] = topic._replace(messages=before + topic.messages)
        if not self.topics and (not self._storages or self._storages[0].is_damaged):
            raise InputError(f"{files[0]} is not a bag, or is cut off before its first message")

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        for storage in self._storages:
            yield from storage.records(topics)

    def report_damage(self) -> None:
        for storage in self._storages:
            storage.report_damage()

    def deserialise(self, record: Record) -> Any:
        topic = self.topics[record.topic]
        data = record.data
        try:
            if not topic.is_ros1 and data[:4] == _ZSTD:  # Plain CDR starts with a zero instead.
                data = zstandard.ZstdDecompressor().stream_reader(data).read(MAX_RECORD_BYTES)
            if topic.type in wire.READERS:
                return wire.from_bytes(topic.type, data, topic.is_ros1)
            store = _typestore(topic.is_ros1)
            read = store.deserialize_ros1 if topic.is_ros1 else store.deserialize_cdr
            return read(data, topic.type)
        except Exception as error:
            reason = one_line(error)
            raise InputError(f"a message on {record.topic} is damaged: {reason}") from error

    def _open(self, path: Path) -> Storage | None:
        with path.open("rb") as file:
            start = file.read(16)
        if start.startswith(_ZSTD):
            return self._open(self._unpacked(path))
        kind = next((kind for magic, kind in _KINDS.items() if start.startswith(magic)), None)
        return kind(path) if kind else None

    def _unpacked(self, path: Path) -> Path:
        folder = tempfile.mkdtemp()
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        target = Path(folder, path.stem)
        try:
            with path.open("rb") as packed, target.open("wb") as plain:
                zstandard.ZstdDecompressor().copy_stream(packed, plain)
        except zstandard.ZstdError:
            _log.warning("%s is damaged, and was unpacked as far as it goes", path)
        except OSError as error:
            raise InputError(f"cannot unpack {path} into {folder}: {error.strerror}") from error
        return target


def bag_files(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """The files of a split bag, in order. A power loss leaves no metadata.yaml: none is needed."""
    present = {path.name: path for path in files_in(folder, suffixes)}
    try:
        described = yaml.safe_load(read_text(folder / "metadata.yaml"))
        paths = described["rosbag2_bagfile_information"]["relative_file_paths"]
        listed = [Path(path).name for path in paths]
    except (InputError, yaml.YAMLError, LookupError, TypeError):
        listed = []
    if not any(name in present for name in listed):
        return [path for name, path in present.items() if f"{name}.zstd" not in present]
    if missing := [name for name in listed if name not in present]:
        _log.warning("%s lacks %s, which its metadata.yaml lists", folder, ", ".join(missing))
    return [present[name] for name in listed if name in present]


@functools.cache
def _typestore(is_ros1: bool) -> Any:
    return get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
