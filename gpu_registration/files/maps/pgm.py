"""PGM images, binary and ASCII. This is the usual format of a map, so it needs no library.

The header is a magic number, the width, the height and `maxval`, the sample that means white.
White space parts them, and a comment runs from a `#` to the end of its line.
"""

import os
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...errors import InputError
from ...geometry import Array
from ..output import writing
from .size_limit import check_size

WHITE = 255
WHITE_16_BIT = 65535

_BINARY = b"P5"
_ASCII = b"P2"
_MAX_DIGITS = 18  # of a number; so many always fit in 64 bits
_BLOCK_BYTES = 1 << 16  # of ASCII samples that are parsed at once, to bound the memory
_COMMENT = re.compile(rb"#[^\r\n]*")
_DIGITS_AND_BLANKS = re.compile(rb"[\d\s]*")


def is_pgm(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) in (_BINARY, _ASCII)


def read_pgm(path: Path) -> Array:
    """Greys of 8 bits, with the top row first."""
    with path.open("rb") as file:
        magic = file.read(2)
        width = _read_header_number(file, path, "width")
        height = _read_header_number(file, path, "height")
        maxval = _read_header_number(file, path, "maxval")
        check_size(str(path), width, height)
        if maxval > WHITE_16_BIT:
            raise InputError(f"{path} is damaged: its maxval of {maxval} is over {WHITE_16_BIT}")

        read_samples = _read_binary_samples if magic == _BINARY else _read_ascii_samples
        samples = read_samples(file, width * height, maxval)
    if len(samples) < width * height:
        raise InputError(
            f"{path} is cut off or damaged: it has {len(samples):,} of {width * height:,} pixels"
        )
    return to_8_bits(samples, maxval).reshape(height, width)


def write_pgm(path: Path, greys: Array) -> None:
    height, width = greys.shape
    with writing(path) as file:
        file.write(b"%b\n%d %d\n%d\n" % (_BINARY, width, height, WHITE))
        file.write(np.ascontiguousarray(greys).data)


def to_8_bits(samples: Array, maxval: int) -> Array:
    """grey = floor(255 sample / maxval). A sample over `maxval` is white."""
    if maxval == WHITE and samples.dtype == np.uint8:
        return samples
    every_sample = np.arange(np.iinfo(samples.dtype).max + 1)
    grey_of_sample = np.minimum(WHITE * every_sample // maxval, WHITE).astype(np.uint8)
    return np.asarray(grey_of_sample[samples])


def _read_header_number(file: BinaryIO, path: Path, name: str) -> int:
    """The next number, which must be positive. The one blank that ends it is read too."""
    character = _read_header_character(file)
    while character.isspace():
        character = _read_header_character(file)

    digits = b""
    while character.isdigit() and len(digits) < _MAX_DIGITS:
        digits += character
        character = _read_header_character(file)

    if not character:
        raise InputError(f"{path} is cut off in its header, at the {name}")
    if not character.isspace() or int(digits) == 0:
        raise InputError(f"{path} is damaged: its header has no valid {name}")
    return int(digits)


def _read_header_character(file: BinaryIO) -> bytes:
    """A comment reads as the line break that ends it. The end of the file reads as empty."""
    character = file.read(1)
    if character == b"#":
        while character not in (b"\r", b"\n", b""):
            character = file.read(1)
    return character


def _sample_type(maxval: int) -> "np.dtype[Any]":
    """One byte, or two with the high one first."""
    return np.dtype("u1" if maxval <= WHITE else ">u2")


def _read_binary_samples(file: BinaryIO, count: int, maxval: int) -> Array:
    """Up to `count` samples: fewer if the file ends."""
    sample_type = _sample_type(maxval)
    bytes_left = os.fstat(file.fileno()).st_size - file.tell()
    return np.fromfile(file, sample_type, min(count, bytes_left // sample_type.itemsize))


def _read_ascii_samples(file: BinaryIO, count: int, maxval: int) -> Array:
    """Up to `count` samples: fewer if the file ends, or holds something that is no number."""
    samples = np.empty(count, _sample_type(maxval))
    filled = 0
    unfinished = b""
    while filled < count:
        block = file.read(_BLOCK_BYTES)
        # A line break stands for the end of the file, which ends a number too.
        text, unfinished = _split_off_unfinished(unfinished + (block or b"\n"))
        valid = _DIGITS_AND_BLANKS.match(text)
        assert valid is not None  # it also matches no text
        numbers_text = valid.group().strip()
        if numbers_text:
            numbers = np.fromstring(numbers_text, np.uint64, sep=" ")[: count - filled]
            samples[filled : filled + len(numbers)] = np.minimum(numbers, maxval)
            filled += len(numbers)

        is_damaged = valid.end() < len(text) or len(unfinished) > _MAX_DIGITS
        if is_damaged or not block:
            break
    return samples[:filled]


def _split_off_unfinished(text: bytes) -> tuple[bytes, bytes]:
    """The text without comments, and the start of a comment or number that the next block ends."""
    last_line_start = max(text.rfind(b"\n"), text.rfind(b"\r")) + 1
    without_comments = _COMMENT.sub(b" ", text)
    if b"#" in text[last_line_start:]:
        return without_comments, b"#"
    finished = without_comments.rstrip(b"0123456789")
    return finished, without_comments[len(finished) :]
