"""Tables of numbers, however they are separated, titled and rounded off."""

import collections
import itertools
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..geometry import Array
from .text import lines_of

_log = logging.getLogger(__name__)
_SAMPLE, _BATCH = 200, 20_000  # lines
_SEPARATORS = {ord(mark): " " for mark in ";\"'|\xa0\x1a\ufeff"} | {ord("\u2212"): "-"}
_COMMAS = {True: _SEPARATORS | {ord(","): "."}, False: _SEPARATORS | {ord(","): " "}}


class Table(NamedTuple):
    rows: Array
    names: list[str]
    """Of the columns, in lower case, if a header gives one for each."""

    def columns(self, *names: str) -> Array | None:
        if not set(names) <= set(self.names):
            return None
        return self.rows[:, [self.names.index(name) for name in names]]


def read_table(path: Path) -> Table:
    lines = ((n, line) for n, line in enumerate(lines_of(path), 1) if line.strip(" \t\n,;"))
    sample = list(itertools.islice(lines, _SAMPLE))
    marks = _COMMAS[_has_decimal_commas(path, [line for _, line in sample])]
    widths = [len(_numbers(line.translate(marks))) for _, line in sample]
    counted = collections.Counter(width for width in reversed(widths) if width)
    if not counted:
        raise InputError(f"{path} holds no rows of numbers")
    width = max(counted, key=lambda each: (counted[each], each))
    first = widths.index(width)
    if any(other > 1 for other in widths[:first]):
        raise InputError(f"{path}: its first rows differ in length, from line {sample[0][0]} on")
    header = sample[first - 1][1] if first else ""
    names = re.findall(r"[a-z_][\w.]*", re.sub(r"\(.*?\)|\[.*?\]", "", header.lower()))
    rows = _parse(path, itertools.chain(sample[first:], lines), marks, width)
    return Table(np.concatenate(list(rows)), names if len(names) == width else [])


def _has_decimal_commas(path: Path, lines: list[str]) -> bool:
    """Commas are decimal where something else already separates the numbers."""
    rows = [line.strip() for line in lines if re.match(r"""[\s"']*[-+\u2212]?[.,]?\d""", line)]
    rows = [row for row in rows if "," in row and not re.search(r"[b-df-hj-mo-z]", row.lower())]
    if any(re.search(r'"[^",]*\d,\d[^",]*",', row) for row in rows):
        raise InputError(f"{path}: commas both separate the numbers and mark their decimals")
    separated = [row for row in rows if re.search(r"[^,\s]\s+[^,\s]|[;|]", row)]
    if len(separated) <= len(rows) / 2:
        return False
    if any("." in row for row in separated):
        raise InputError(f"{path}: numbers hold both commas and points; which marks the decimals?")
    return True


def _numbers(line: str) -> list[float]:
    try:
        return [float(word) for word in line.partition("#")[0].split()]
    except ValueError:
        return []


def _parse(
    path: Path, lines: Iterator[tuple[int, str]], marks: dict[int, str], width: int
) -> Iterator[Array]:
    odd: tuple[int, str] | None = None
    while batch := list(itertools.islice(lines, _BATCH)):
        words = [line.translate(marks).split() for _, line in batch]
        try:
            if odd is None:
                yield np.array(words, float).reshape(len(batch), width)
                continue
        except ValueError:
            pass
        rows = []
        for number, line in batch:
            row = _numbers(line.translate(marks))
            if len(row) == width and odd is not None:
                raise InputError(f"{path}, line {odd[0]}: {odd[1]!r:.60} is not {width} numbers")
            if len(row) == width:
                rows.append(row)
            elif odd is None and not line.lstrip().startswith(("#", "//", "%", "\x1a")):
                odd = number, line.strip()
        yield np.array(rows).reshape(-1, width)
    if odd is not None:
        _log.warning("%s: ignoring its end, from line %d: %.60r", path, *odd)
