"""Tables of numbers, however they are separated, titled and rounded off."""

import collections
import contextlib
import itertools
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..geometry import Array
from .columns import Column, Header, unit_of
from .text import lines_of

_log = logging.getLogger(__name__)
_SAMPLE, _BATCH = 200, 20_000  # lines
_COMMENTS = "#", "//", "%"
_SPREADSHEET_ERROR = re.compile(r"#(\S+[!?]|N/?[AVD]|#{2,})\W*[\s,;]\W*\d", re.ASCII)
_SEPARATORS = {ord(mark): " " for mark in ";\"'|\xa0\x1a\ufeff"} | {ord("\u2212"): "-"}
_COMMAS = {True: _SEPARATORS | {ord(","): "."}, False: _SEPARATORS | {ord(","): " "}}


class Table:
    """Opening it reads only its first lines, to find how it is laid out."""

    def __init__(self, path: Path) -> None:
        self._path = path
        sample = [line for _, line in itertools.islice(self._lines(), _SAMPLE)]
        has_decimal_commas = _has_decimal_commas(path, sample)
        self._marks = _COMMAS[has_decimal_commas]
        runs = [
            range(0) if _is_comment(line) else _first_numbers(self._words(line)) for line in sample
        ]
        counts = [
            0 if _is_comment(line) else sum(map(_is_number, self._words(line))) for line in sample
        ]
        usual = collections.Counter(filter(None, counts))
        if not usual:
            raise InputError(f"{path} holds no rows of numbers")
        self._first = first = counts.index(max(usual, key=lambda count: (usual[count], count)))
        counted = collections.Counter(run for run in runs[first:] if run)
        self._run = max(counted, key=lambda run: (counted[run], len(run)), default=range(0))
        for (number, line), count in zip(self._lines(), counts[:first], strict=False):
            if count > max(len(self._words(line)) / 2, 1) or _SPREADSHEET_ERROR.match(
                line.lstrip()
            ):
                raise _bad_line(path, number, line, counts[first])
        self._has_counts = counts[first] > 1 and any(
            line.strip().isdigit() for line in sample[:first]
        )
        self._delimiter = next(
            (d for d in ";\t|,"[: 4 - has_decimal_commas] if d in sample[first].strip()), None
        )
        self.header = self._header(sample[:first], len(self._cells(sample[first])))
        """The line before the numbers that names each column, if one does."""

    def rows(self) -> Array:
        """The first run of numbers in each row. A label may come before it, and anything after."""

        def pick(line: str) -> Sequence[str] | None:
            words = self._words(line)
            return (
                words[self._run.start : self._run.stop]
                if _first_numbers(words) == self._run
                else None
            )

        if not self._run:
            raise InputError(f"{self._path} holds no rows of numbers")
        return self._parse(pick, len(self._run), None if self._run.start else slice(None))

    def columns(self, chosen: Sequence[Column]) -> Array:
        """As the file has them, whatever the other columns hold."""
        places = [column.place for column in chosen]
        width = len(self.header.names if self.header else ())

        def pick(line: str) -> Sequence[str] | None:
            cells = self._cells(line)
            words = [cells[k].translate(self._marks) for k in places if k < len(cells)]
            is_whole = len(words) == len(places) and (self._delimiter or len(cells) >= width)
            return words if is_whole and all(map(_is_number, words)) else None

        return self._parse(pick, len(places), places if len(self._run) == width else None)

    def _lines(self) -> Iterator[tuple[int, str]]:
        return (
            (n, line) for n, line in enumerate(lines_of(self._path), 1) if line.strip(" \t\n,;")
        )

    def _words(self, line: str) -> list[str]:
        return line.translate(self._marks).split()

    def _cells(self, line: str) -> list[str]:
        line = line.rstrip().rstrip(self._delimiter)
        return line.split(self._delimiter) if self._delimiter else self._words(line)

    def _header(self, lines: list[str], width: int) -> Header | None:
        units: list[str] = []
        for line in reversed(lines):
            text = line.strip(" \n").lstrip("#/% ").replace('"', "")
            is_delimited = self._delimiter is not None and self._delimiter in text
            spaced = re.findall(r"[^\s,;(\[]+(?:\s*[(\[].*?[)\]])?", text.rpartition(": ")[2])
            names = [name.strip() for name in self._cells(text)] if is_delimited else spaced
            if len(names) == width or (is_delimited and len(names) > width):
                if (
                    sum(bool(unit_of(name)) or not name.strip("-()[] ") for name in names)
                    > width / 2
                ):
                    units = names
                elif (
                    (header := Header(names, units)).is_familiar
                    or header.position()
                    or is_delimited
                ):
                    return header
            elif (header := Header(names)).position() and (
                line.lstrip().startswith(_COMMENTS) or len(names) > 2
            ):
                if len(names) < width and [c.place for c in header.position() or ()][:2] == [0, 1]:
                    return header  # it names the first columns only
                raise InputError(
                    f"{self._path} names {len(names)} columns, but its rows have {width}"
                )
        return None

    def _parse(
        self,
        pick: Callable[[str], Sequence[str] | None],
        width: int,
        plain: slice | list[int] | None,
    ) -> Array:
        """Odd lines are let pass only at the very end, where footers and cut-off lines are.

        `plain` picks the same from rows that are nothing but numbers, which is much faster.
        """
        lines, parts = itertools.islice(self._lines(), self._first, None), []
        odd: tuple[int, str] | None = None
        while batch := list(itertools.islice(lines, _BATCH)):
            if odd is None and plain is not None:
                with contextlib.suppress(ValueError):
                    numbers = np.array([self._words(line) for _, line in batch], float)
                    parts.append(numbers.reshape(len(batch), len(self._run))[:, plain])
                    continue
            rows = []
            for number, line in batch:
                if _is_comment(line) or (self._has_counts and line.strip().isdigit()):
                    continue
                if (row := pick(line)) is None:
                    odd = odd or (number, line.strip())
                elif odd is not None:
                    raise _bad_line(self._path, *odd, width)
                else:
                    rows.append(row)
            parts.append(np.array(rows, float).reshape(-1, width))
        if odd is not None and not sum(map(len, parts)):
            raise _bad_line(self._path, *odd, width)
        if odd is not None:
            _log.warning("%s: ignoring its end, from line %d: %.60r", self._path, *odd)
        return np.concatenate(parts)


def in_units(values: Array, columns: Sequence[Column]) -> Array:
    """A column without a unit shares that of the others, or else is left as it is."""
    shared = next((column.unit for column in columns if column.unit), 1.0)
    return np.asarray(values * [column.unit or shared for column in columns])


def _is_comment(line: str) -> bool:
    return (text := line.lstrip(' \t"')).startswith(_COMMENTS) and not _SPREADSHEET_ERROR.match(
        text
    )


def _has_decimal_commas(path: Path, lines: list[str]) -> bool:
    """Commas are decimal where something else already separates the numbers."""
    lines = [re.sub(r"\d{4}-\d\d-\d\d[ T][\d:.]+", "0", line) for line in lines]  # dates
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
    start = int(bool(words) and not _is_number(words[0]))
    return range(start, start + len(list(itertools.takewhile(_is_number, words[start:]))))


def _bad_line(path: Path, number: int, line: str, count: int) -> InputError:
    return InputError(f"{path}, line {number}: {line.strip()!r:.60} is not {count} numbers")
