"""A table that grows for as long as a run lasts, and so is kept in a temporary file."""

import copy
import tempfile
import weakref
from typing import Any

import numpy as np

from ..errors import OutputError
from ..geometry import Array

_BYTES_IN_MEMORY = 1 << 18  # a short run never touches the disk


class _TemporaryFile:
    """Closes its file when the last spool that shares it has gone."""

    def __init__(self) -> None:
        self.file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self.file.close)


class Spool:
    """Rows of one structured type. New rows wait in the list `pending` until `flush`."""

    def __init__(self, row_type: "np.dtype[np.void]") -> None:
        self.pending: list[tuple[Any, ...]] = []
        self._row_type = row_type
        self._storage = _TemporaryFile()
        self._written = 0

    def __len__(self) -> int:
        return self._written + len(self.pending)

    def copy(self) -> "Spool":
        """It shares the file, so only one of the two may be flushed or amended afterwards."""
        other = copy.copy(self)
        other.pending = self.pending.copy()
        return other

    def flush(self) -> None:
        """If the disk is full, the rows stay pending."""
        self._write(self._written, np.array(self.pending, self._row_type))
        self._written += len(self.pending)
        self.pending = []

    def amend(self, index: int, field: str, value: object) -> None:
        self.flush()
        row = self._read(index, index + 1).copy()
        row[field] = value
        self._write(index, row)

    def rows(self, last: int | None = None) -> Array:
        """The `last` rows, or all."""
        first = 0 if last is None else max(len(self) - last, 0)
        written = self._read(min(first, self._written), self._written)
        pending = self.pending[max(first - self._written, 0) :]
        return np.concatenate([written, np.array(pending, self._row_type)])

    def _read(self, first: int, end: int) -> Array:
        file = self._storage.file
        file.seek(first * self._row_type.itemsize)
        return np.frombuffer(file.read((end - first) * self._row_type.itemsize), self._row_type)

    def _write(self, first: int, rows: Array) -> None:
        file = self._storage.file
        try:
            file.seek(first * self._row_type.itemsize)
            file.write(rows.tobytes())
            file.flush()
        except OSError as error:
            folder = tempfile.gettempdir()
            message = f"cannot keep the trajectory in {folder}: {error.strerror}"
            raise OutputError(message) from error
