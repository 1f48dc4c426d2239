"""Tables of numbers, however they are separated, titled and rounded off."""

import collections
import contextlib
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
_COMMENTS = "#", "//", "%"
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
    words = [line.translate(marks).split() for _, line in sample]
    runs = [_first_numbers(each) for each in words]
    counted = collections.Counter(run for run in runs if run)
    if not counted:
        raise InputError(f"{path} holds no rows of numbers")
    columns = max(counted, key=lambda run: (counted[run], len(run)))
    first = runs.index(columns)
    for (number, line), each in zip(sample[:first], words, strict=False):
        numbers = sum(map(_is_number, each))
        if numbers > max(len(each) / 2, 1) and not line.lstrip().startswith(_COMMENTS):
            raise _bad_line(path, number, line, columns)
    header = re.sub(r"\(.*?\)|\[.*?\]", "", sample[first - 1][1].lower()) if first else ""
    names = re.findall(r"[^\W\d][\w.]*", header)
    is_whole = len(names) == len(words[first])
    rows = _parse(path, itertools.chain(sample[first:], lines), marks, columns)
    return Table(
        np.concatenate(list(rows)), names[columns.start : columns.stop] if is_whole else []
    )


def _has_decimal_commas(path: Path, lines: list[str]) -> bool:
    """Commas are decimal where something else already separates the numbers."""
    rows = [line.strip() for line in lines if re.search(r"\d,\d", line)]
    if any(re.search(r'"[^",]*\d,\d[^",]*",', row) for row in rows):
        raise InputError(f"{path}: commas both separate the numbers and mark their decimals")
    separated = [row for row in rows if re.search(r"\d\s+[-+\d]|[;|]", row)]
    if len(separated) <= len(lines) / 4:
        return False
    if any("." in row for row in separated):
        raise InputError(f"{path}: numbers hold both commas and points; which marks the decimals?")
    return True


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


def _first_numbers(words: list[str]) -> range:
    """Which words they are. One label may come before them, and anything after."""
    start = int(bool(words) and not _is_number(words[0]))
    if start and words[0].startswith(_COMMENTS):
        return range(0)
    return range(start, start + len(list(itertools.takewhile(_is_number, words[start:]))))


def _parse(
    path: Path, lines: Iterator[tuple[int, str]], marks: dict[int, str], columns: range
) -> Iterator[Array]:
    """Odd lines are let pass only at the very end, where footers and cut-off lines are."""
    odd: tuple[int, str] | None = None
    while batch := list(itertools.islice(lines, _BATCH)):
        words = [line.translate(marks).split() for _, line in batch]
        if odd is None and not columns.start:
            with contextlib.suppress(ValueError):
                yield np.array(words, float).reshape(len(batch), len(columns))
                continue
        rows = []
        for (number, line), each in zip(batch, words, strict=True):
            if _first_numbers(each) == columns:
                if odd is not None:
                    raise _bad_line(path, *odd, columns)
                rows.append(each[columns.start : columns.stop])
            elif odd is None and each and not each[0].startswith(_COMMENTS):
                odd = number, line.strip()
        yield np.array(rows, float).reshape(-1, len(columns))
    if odd is not None:
        _log.warning("%s: ignoring its end, from line %d: %.60r", path, *odd)


def _bad_line(path: Path, number: int, line: str, columns: range) -> InputError:
    return InputError(f"{path}, line {number}: {line.strip()!r:.60} is not {len(columns)} numbers")
