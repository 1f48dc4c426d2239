"""The runs that a node has set aside: their names, and which of them are kept."""

import contextlib
import datetime
import logging
import re
import shutil
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ...errors import RegistrationError
from ...mapping.grid.occupancy import UNKNOWN
from ...settings import Settings
from ..folder_lock import FolderInUse, owning
from ..output import rename
from .opening import open_folder
from .results import FILES
from .run_notes import Note, folders_in, names_in, note_of

_log = logging.getLogger(__name__)
KEPT = 5  # so many of the latest runs, and so many of the largest
_NAME = re.compile(r"run_\d{8}_\d{6}_*")
_REMOVED = ".removed"  # A run gets this suffix first, so that a kill leaves no half of it.


def set_aside(folder: Path) -> None:
    """Rename a run's folder by the time of its last write."""
    times = [path.lstat().st_mtime for path in folder.iterdir() if path.name in FILES]
    ended = datetime.datetime.fromtimestamp(max(times, default=folder.stat().st_mtime))
    name = f"run_{ended:%Y%m%d_%H%M%S}"
    while folder.with_name(name).exists():
        name += "_"
    rename(folder, folder.with_name(name))


def measure_runs(home: Path) -> dict[Path, float]:
    """The area of each run that may be removed at all. Each map is read once, and then noted."""
    runs = [each for each in folders_in(home) if _is_ours(each)]
    if len(runs) <= KEPT:
        return {}
    areas = {}
    for run in runs:
        area = note_of(run).area
        if area is None:
            area = _measure(run)
        if area is not None:
            areas[run] = area
    return areas


def remove_surplus_runs(home: Path, areas: Mapping[Path, float], present: Settings) -> None:
    """Those of `areas` that are neither among the latest or the largest, nor needed by another."""
    notes = {folder: note_of(folder) for folder in folders_in(home)}
    runs = [run for run in areas if run in notes]  # Another node may have removed some.
    latest_first = sorted(runs, key=lambda run: (notes[run].number, run.name), reverse=True)
    largest_first = sorted(latest_first, key=lambda run: -areas[run])
    surplus = set(latest_first[KEPT:]) & set(largest_first[KEPT:])

    # What a kept run needs is kept too, and may need others in turn.
    needs = Note(needed_names=names_in(present.map, present.map_folder))
    newly_kept = set(notes) - surplus
    while newly_kept:
        for folder in newly_kept:
            needs = needs.needing_also(notes[folder])
        newly_kept = {
            run
            for run in surplus
            if run.name in needs.needed_names or notes[run].number in needs.needed_numbers
        }
        surplus -= newly_kept

    for run in sorted(surplus):
        _remove(run, areas[run])
    for removed in home.glob(f".run_*{_REMOVED}"):
        shutil.rmtree(removed, ignore_errors=True)


def _is_ours(folder: Path) -> bool:
    """A link is the user's, and so is a run into which the user has put other files."""
    if not _NAME.fullmatch(folder.name) or folder.is_symlink():
        return False
    try:
        return all(path.name in FILES or path.name[0] == "." for path in folder.iterdir())
    except OSError:
        return False


def _measure(run: Path) -> float | None:
    """The square metres of its grid that are known. None if it does not open."""
    try:
        prior_map = open_folder(run, Settings(threads=1)).base
    except (RegistrationError, OSError, MemoryError) as error:
        _log.warning("keeping %s, which cannot be measured: %s", run, error)
        return None
    assert prior_map is not None
    grid = prior_map.matching_grid
    area = float(np.count_nonzero(grid.cells != UNKNOWN) * grid.resolution**2)
    with contextlib.suppress(OSError):  # It is then measured again next time.
        note_of(run)._replace(area=area).write(run)
    return area


def _remove(run: Path, area: float) -> None:
    """Unless it is being written to, or has changed or been damaged since it was measured."""
    with contextlib.suppress(FolderInUse), owning(run):
        if _measure(run) == area:
            rename(run, run.with_name(f".{run.name}{_REMOVED}"))
            _log.info(
                "removed the earlier run %s, of %.0f m²: the %d latest and the %d largest are kept",
                run,
                area,
                KEPT,
                KEPT,
            )
