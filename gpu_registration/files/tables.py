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
_SAMPLE_LINES = 200  # The layout is found from this many lines at the start.
_BATCH_LINES = 20_000
_COMMENTS = "#", "//", "%"
_SPREADSHEET_ERROR = re.compile(r"#(\S+[!?]|N/?[AVD]|#{2,})\W*[\s,;]\W*\d", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d[ T][\d:.]+")
_SEPARATORS = {ord(mark): " " for mark in ";\"'|\xa0\x1a\ufeff"} | {ord("\u2212"): "-"}


class Table:
    """Opening it reads only its first lines, to find how it is laid out."""

    def __init__(self, path: Path, read: Callable[[Path], Iterator[str]] = lines_of) -> None:
        self._path = path
        self._read = read
        sample = [line for _, line in itertools.islice(self._lines(), _SAMPLE_LINES)]
        has_decimal_commas = _has_decimal_commas(path, sample)
        self._translation = _SEPARATORS | {ord(","): "." if has_decimal_commas else " "}
        sample_words = [[] if _is_comment(line) else self._words(line) for line in sample]

        # The data begin at the first line that has the commonest count of numbers.
        counts = [sum(map(_is_number, words)) for words in sample_words]
        frequencies = collections.Counter(count for count in counts if count)
        if not frequencies:
            raise InputError(f"{path} holds no rows of numbers")
        numbers_per_row = max(frequencies, key=lambda count: (frequencies[count], count))
        self._first_row = counts.index(numbers_per_row)
        titles = sample[: self._first_row]
        first_row = sample[self._first_row]

        runs = collections.Counter(filter(None, map(_numeric_run, sample_words[self._first_row :])))
        self._run = max(runs, key=lambda run: (runs[run], len(run)), default=range(0))
        """Which words of a row are its numbers."""

        # A line before the data that is mostly numbers is a damaged row, and no title.
        for (number, line), count in zip(self._lines(), counts[: self._first_row], strict=False):
            is_mostly_numbers = count > max(len(self._words(line)) / 2, 1)
            if is_mostly_numbers or _SPREADSHEET_ERROR.match(line.lstrip()):
                raise self._bad_line(number, line, numbers_per_row)

        self._has_count_lines = numbers_per_row > 1 and any(
            line.strip().isdigit() for line in titles
        )
        """Whether blocks of rows each follow a line with their count, as in a .pts file."""
        delimiters = ";\t|" if has_decimal_commas else ";\t|,"
        self._delimiter = next((each for each in delimiters if each in first_row.strip()), None)
        self.header = self._header(titles, width=len(self._cells(first_row)))
        """The line before the numbers that names each column, if one does."""

    def rows(self) -> Array:
        """The first run of numbers in each row. A label may come before it, and anything after."""
        run = self._run
        if not run:
            raise InputError(f"{self._path} holds no rows of numbers")

        def pick(line: str) -> Sequence[str] | None:
            words = self._words(line)
            return words[run.start : run.stop] if _numeric_run(words) == run else None

        return self._parse(pick, len(run), fast_columns=None if run.start else slice(None))

    def columns(self, chosen: Sequence[Column]) -> Array:
        """As the file has them, whatever the other columns hold."""
        numbers = [column.number for column in chosen]
        width = len(self.header.names) if self.header else 0

        def pick(line: str) -> Sequence[str] | None:
            cells = self._cells(line)
            words = [cells[k].translate(self._translation) for k in numbers if k < len(cells)]
            is_whole = len(words) == len(numbers) and (self._delimiter or len(cells) >= width)
            return words if is_whole and all(map(_is_number, words)) else None

        fast_columns = numbers if len(self._run) == width else None
        return self._parse(pick, len(numbers), fast_columns=fast_columns)

    def _lines(self) -> Iterator[tuple[int, str]]:
        """The lines that are not blank, each with its number."""
        return (
            (n, line) for n, line in enumerate(self._read(self._path), 1) if line.strip(" \t\n,;")
        )

    def _words(self, line: str) -> list[str]:
        return line.translate(self._translation).split()

    def _cells(self, line: str) -> list[str]:
        """Unlike words, cells may be empty or hold spaces."""
        line = line.rstrip().rstrip(self._delimiter)
        return line.split(self._delimiter) if self._delimiter else self._words(line)

    def _header(self, titles: list[str], width: int) -> Header | None:
        """The last of the lines that names the columns. A line of units may follow it."""
        units: list[str] = []
        for line in reversed(titles):
            text = line.strip(" \n").lstrip("#/% ").replace('"', "")
            is_delimited = self._delimiter is not None and self._delimiter in text
            if is_delimited:
                names = [name.strip() for name in self._cells(text)]
            else:
                # A name may have a unit in brackets, and the list may follow a title and a colon.
                names = re.findall(r"[^\s,;(\[]+(?:\s*[(\[].*?[)\]])?", text.rpartition(": ")[2])

            if len(names) == width or (is_delimited and len(names) > width):
                like_units = [name for name in names if unit_of(name) or not name.strip("-()[] ")]
                if len(like_units) > width / 2:
                    units = names
                    continue
                header = Header(names, units)
                if header.is_familiar or header.position() or is_delimited:
                    return header
                continue

            header = Header(names)
            position = header.position()
            if position and (line.lstrip().startswith(_COMMENTS) or len(names) > 2):
                if len(names) < width and [column.number for column in position[:2]] == [0, 1]:
                    return header  # It names only the first columns.
                raise InputError(
                    f"{self._path} names {len(names)} columns, but its rows have {width}"
                )
        return None

    def _parse(
        self,
        pick: Callable[[str], Sequence[str] | None],
        width: int,
        fast_columns: slice | list[int] | None,
    ) -> Array:
        """`pick` gives a line's `width` numbers as words, or None if the line is malformed.

        Malformed lines are let pass only at the very end, where footers and cut-off lines are.
        `fast_columns` picks the same from rows that are nothing but numbers, which is much faster.
        """
        lines = itertools.islice(self._lines(), self._first_row, None)
        parts = []
        bad_number = 0
        bad_line: str | None = None
        while batch := list(itertools.islice(lines, _BATCH_LINES)):
            if bad_line is None and fast_columns is not None:
                with contextlib.suppress(ValueError):
                    numbers = np.array([self._words(line) for _, line in batch], float)
                    parts.append(numbers.reshape(len(batch), len(self._run))[:, fast_columns])
                    continue
            rows = []
            for number, line in batch:
                if _is_comment(line) or (self._has_count_lines and line.strip().isdigit()):
                    continue
                row = pick(line)
                if row is None:
                    if bad_line is None:
                        bad_number = number
                        bad_line = line.strip()
                elif bad_line is not None:
                    raise self._bad_line(bad_number, bad_line, width)
                else:
                    rows.append(row)
            parts.append(np.array(rows, float).reshape(-1, width))
        if bad_line is not None:
            if not any(len(part) for part in parts):
                raise self._bad_line(bad_number, bad_line, width)
            _log.warning(
                "%s: ignoring its end, from line %d: %.60r", self._path, bad_number, bad_line
            )
        return np.concatenate(parts)

    def _bad_line(self, number: int, line: str, count: int) -> InputError:
        text = f"{line.strip()!r:.60}"
        return InputError(f"{self._path}, line {number}: {text} is not {count} numbers")


def in_units(values: Array, columns: Sequence[Column]) -> Array:
    """A column without a unit shares that of the others, or else is left as it is."""
    shared = next((column.unit for column in columns if column.unit), 1.0)
    return np.asarray(values * [column.unit or shared for column in columns])


def _is_comment(line: str) -> bool:
    text = line.lstrip(' \t"')
    return text.startswith(_COMMENTS) and not _SPREADSHEET_ERROR.match(text)


def _has_decimal_commas(path: Path, lines: list[str]) -> bool:
    """Commas are decimal where something else already separates the numbers."""
    lines = [_DATE.sub("0", line) for line in lines]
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


def _numeric_run(words: list[str]) -> range:
    """The indices of the first run of numbers, which may follow one word of a label."""
    start = 1 if words and not _is_number(words[0]) else 0
    return range(start, start + len(list(itertools.takewhile(_is_number, words[start:]))))
