"""Text as people save it: any common encoding, line ending and compression."""

import bz2
import codecs
import contextlib
import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from ..errors import InputError, one_line

_MAX_LINE_LENGTH = 1 << 20
_MAX_TEXT_LENGTH = 1 << 24  # This limits a file that is read whole: settings or metadata.
_UNPACKERS: dict[bytes, Any] = {b"BZh": bz2.open, b"\x1f\x8b\x08": gzip.open}


class CutOff(InputError):
    """A compressed file ends early."""


def lines_of(path: Path) -> Iterator[str]:
    with _opened(path) as file:
        while line := file.readline(_MAX_LINE_LENGTH):
            if len(line) == _MAX_LINE_LENGTH:
                raise InputError(f"{path} has a line of over {_MAX_LINE_LENGTH} characters")
            yield line


def read_text(path: Path) -> str:
    with _opened(path) as file:
        text = file.read(_MAX_TEXT_LENGTH)
    if len(text) == _MAX_TEXT_LENGTH:
        raise InputError(f"{path} is too large: the limit is {_MAX_TEXT_LENGTH} characters")
    return text


def check_readable(path: Path) -> None:
    try:
        if not path.is_dir():
            with path.open("rb") as file:
                if not file.read(1):
                    raise InputError(f"{path} is empty")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[IO[str]]:
    try:
        with path.open("rb") as raw:
            plain = _UNPACKERS.get(raw.peek(3)[:3], io.BufferedReader)(raw)
            yield io.TextIOWrapper(plain, _encoding(plain.peek(64)[:64]), "replace")
    except (EOFError, zlib.error) as error:
        raise CutOff(f"{path} is cut off or damaged: {one_line(error)}") from error
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or one_line(error)}") from error


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for zeros, name in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return name
    return "utf-8-sig"
