"""A table that grows for as long as a run lasts, and so is kept in a temporary file."""

import contextlib
import copy
import os
import tempfile
import threading
import weakref
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from ..geometry import Array

_BYTES_IN_MEMORY = 1 << 18  # a short run never touches the disk
_CHUNK = 1 << 13  # rows that are read at a time; working on that many poses takes about 10 MB


class _Storage:
    """Bytes, of which the newest are in memory. So are all those that a full disk has refused.

    One thread may write while others read.
    """

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._size_on_disk = 0
        self._newest = bytearray()
        self._lock = threading.Lock()

    def read(self, start: int, end: int) -> bytes:
        with self._lock:
            split = self._size_on_disk
            newer = self._newest[max(start - split, 0) : max(end - split, 0)]
            if self._file is None or start >= split:
                return bytes(newer)
            self._file.seek(start)
            return self._file.read(min(end, split) - start) + newer

    def write(self, start: int, data: bytes) -> None:
        """Either at the end, or over a part of one earlier write."""
        with self._lock:
            offset = start - self._size_on_disk
            if self._file is not None and offset < 0:
                os.pwrite(self._file.fileno(), data, start)
                return
            self._newest[offset : offset + len(data)] = data
            if len(self._newest) > _BYTES_IN_MEMORY:
                with contextlib.suppress(OSError):
                    self._move_to_disk()

    def _move_to_disk(self) -> None:
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        written = os.pwrite(self._file.fileno(), self._newest, self._size_on_disk)
        if written == len(self._newest):
            self._size_on_disk += written
            self._newest.clear()


class Spool:
    """Rows of one structured type. New rows wait in the list `pending` until `flush`."""

    def __init__(self, row_type: "np.dtype[np.void]") -> None:
        self.pending: list[tuple[Any, ...]] = []
        self._row_type = row_type
        self._storage = _Storage()
        self._written = 0

    def __len__(self) -> int:
        return self._written + len(self.pending)

    def __getitem__(self, index: int) -> np.void:
        return self.rows(index, index + 1)[0]

    def copy(self) -> "Spool":
        """It shares the file, so only one of the two may be flushed or amended afterwards."""
        other = copy.copy(self)
        other.pending = self.pending.copy()
        return other

    def flush(self) -> None:
        self.extend(np.array(self.pending, self._row_type))
        self.pending = []

    def extend(self, rows: Array) -> None:
        """They come before any that are pending."""
        self._storage.write(self._written * self._row_type.itemsize, rows.tobytes())
        self._written += len(rows)

    def amend(self, index: int, field: str, value: object) -> None:
        self.flush()
        row = self.rows(index, index + 1)
        row[field] = value
        self._storage.write(index * self._row_type.itemsize, row.tobytes())

    def rows(self, first: int, end: int) -> Array:
        """As far as there are any."""
        size = self._row_type.itemsize
        data = self._storage.read(min(first, self._written) * size, min(end, self._written) * size)
        pending = self.pending[max(first - self._written, 0) : max(end - self._written, 0)]
        parts = [np.frombuffer(data, self._row_type), np.array(pending, self._row_type)]
        return np.concatenate(parts, dtype=self._row_type)

    def chunks(self, first: int = 0) -> Iterator[Array]:
        """The rows from `first` on, some at a time."""
        for start in range(max(first, 0), len(self), _CHUNK):
            yield self.rows(start, start + _CHUNK)
