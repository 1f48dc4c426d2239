"""What a node notes in the folder of each run: its place in the order, and which runs it needs.

The clock cannot give the order, so runs are numbered. The name `last_run` passes from run to run,
so a run that opened one under that name notes its number.
"""

import contextlib
import json
import os
import re
from pathlib import Path
from typing import NamedTuple

from ...errors import RegistrationError
from ...settings import Settings
from ..config import read_config
from ..output import write_text
from ..text import read_text
from .replacement import latest, standing_for
from .results import SETTINGS

NOTE = ".run.json"
_UNNUMBERED = 0  # the number that all runs of releases 1 and 2 share
_REUSED_NAME = re.compile(r"\.?last_(run|localisation)(_\d+)?(\.next)?")  # with successors


class Note(NamedTuple):
    number: int = _UNNUMBERED
    needed_names: tuple[str, ...] = ()
    needed_numbers: tuple[int, ...] = ()
    area: float | None = None
    """Square metres that its map covers, once that has been measured."""

    def needing_also(self, other: "Note") -> "Note":
        return self._replace(
            needed_names=tuple(sorted({*self.needed_names, *other.needed_names})),
            needed_numbers=tuple(sorted({*self.needed_numbers, *other.needed_numbers})),
        )

    def write(self, folder: Path) -> None:
        write_text(folder / NOTE, json.dumps(self._asdict()) + "\n")


def note_of(folder: Path) -> Note:
    """It also needs every run whose name is in a path of its settings.yaml.

    Names are enough, since the working directory of a relative path is no longer known. If a
    folder without a note opened `last_run`, that may have been any run without a number.
    """
    map_path, map_folder = _paths_in_settings(folder)
    note = _read_note(folder)
    if note is None:
        opened_last_run = any(map(_REUSED_NAME.fullmatch, _parts_of(map_path)))
        note = Note(needed_numbers=(_UNNUMBERED,) if opened_last_run else ())
    return note.needing_also(Note(needed_names=names_in(map_path, map_folder)))


def new_note(home: Path, settings: Settings) -> Note:
    """For a run that begins now. Folders with a reused name are first given notes of their own."""
    reused = [each for each in folders_in(home) if _REUSED_NAME.fullmatch(each.name)]
    for folder in sorted(reused, reverse=True):  # `last_localisation` may need `last_run`'s number.
        if _read_note(folder) is None and latest(folder, SETTINGS).exists():
            map_path, _ = _paths_in_settings(folder)
            opened = [each for each in reused if each.name in _parts_of(map_path)]
            with contextlib.suppress(OSError):  # One that is read-only stays unnumbered.
                _next_note(home, opened).needing_also(note_of(folder)).write(folder)

    opened = []
    if settings.map:
        path = standing_for(_real(settings.map))
        opened = [each for each in reused if path.is_relative_to(each.resolve())]
    note = _next_note(home, opened)
    return note._replace(needed_names=names_in(settings.map, settings.map_folder))


def names_in(map_path: str, map_folder: str) -> tuple[str, ...]:
    """The names in these two settings that may be those of earlier runs."""
    names = _parts_of(map_path) | _parts_of(map_folder)
    return tuple(sorted(name for name in names if name.startswith("run_")))


def folders_in(home: Path) -> list[Path]:
    return sorted(each for each in home.iterdir() if os.path.isdir(each))


def _next_note(home: Path, opened: list[Path]) -> Note:
    numbers = {folder: (_read_note(folder) or Note()).number for folder in folders_in(home)}
    return Note(
        number=1 + max(numbers.values(), default=_UNNUMBERED),
        needed_numbers=tuple(number for folder, number in numbers.items() if folder in opened),
    )


def _read_note(folder: Path) -> Note | None:
    try:
        values = json.loads(read_text(folder / NOTE))
        return Note(
            number=int(values["number"]),
            needed_names=tuple(map(str, values["needed_names"])),
            needed_numbers=tuple(map(int, values["needed_numbers"])),
            area=None if values["area"] is None else float(values["area"]),
        )
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        return None


def _paths_in_settings(folder: Path) -> tuple[str, str]:
    """Its `map` and its `map_folder`."""
    try:
        values = read_config(latest(folder, SETTINGS))
    except RegistrationError:
        values = {}
    return str(values.get("map") or ""), str(values.get("map_folder") or "")


def _parts_of(path: str) -> set[str]:
    """As it is spelt, and with its symbolic links followed."""
    return {*Path(path).parts, *_real(path).parts} if path else set()


def _real(path: str) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))
