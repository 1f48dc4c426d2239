"""Clouds as tables: which columns are the coordinates is read, or plain, and never guessed."""

import logging
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...geometry import Array
from ..tables import Table, in_units

_log = logging.getLogger(__name__)
_ADVICE = "name the columns in a header, with x, y and z among them"


def read_text_cloud(path: Path) -> tuple[Array, Array | None]:
    """The points as the file has them, and the metres in each column's unit if it says."""
    table = Table(path)
    if (header := table.header) and (named := header.position()):
        is_declared = any(column.unit for column in named)
        return table.columns(named), in_units(np.ones(len(named)), named) if is_declared else None
    rows = table.rows()
    if header and (rows.shape[1] > 3 or header.is_polar or header.time()):
        names = ", ".join(header.names)[:200]
        raise InputError(f"{path}: of its columns ({names}) no one set is x, y and z; rename them")
    if header:
        _log.warning(
            "%s: taking its columns %s for x, y and z", path, ", ".join(header.names)[:200]
        )
    if rows.shape[1] < 2:
        raise InputError(f"{path} has one number a line, where points need two or three")
    if rows.shape[1] in (4, 6) and not (rows % 1).any() and (rows[:, 1::2] >= 0).all():
        raise InputError(
            f"{path} holds only whole numbers in pairs: are its commas decimal? "
            "Name the columns in a header, or separate them by semicolons"
        )
    is_numbered = rows.shape[1] > 3 and len(rows) > 3 and (np.diff(rows[:, 0]) == 1).all()
    first_column = 1 if is_numbered else 0
    rows = rows[:, first_column:]
    if found := _first_non_coordinate(rows[np.isfinite(rows).all(axis=1)][:100_000]):
        column, kind = found
        raise InputError(f"{path}: column {first_column + column + 1} holds {kind}; {_ADVICE}")
    return rows[:, :3], None


def _first_non_coordinate(rows: Array) -> tuple[int, str] | None:
    """One of the first three columns that is plainly something else, and what it holds.

    A column is suspected only if three others follow it that could be the coordinates.
    """
    if rows.shape[1] < 4 or len(rows) < 10:
        return None
    spans = np.ptp(rows, axis=0)
    has_fractions = (rows % 1).max(axis=0) > 0
    for column, values in enumerate(rows.T[:3]):
        is_constant_z = column == 2 and spans[2] == 0
        fractions_follow = np.count_nonzero(has_fractions[column + 1 :]) >= 3
        if not has_fractions[column] and fractions_follow and not is_constant_z:
            return column, "whole numbers, such as rows or labels"
        steps = np.diff(values)
        is_steady = np.ptp(steps) < 0.1 * steps.max()
        is_like_time = values[0] > 1e8 or spans[column] < 0.02 * spans[:4].max() or is_steady
        if column < 2 and steps.min() >= 0 and is_like_time and len(spans[column + 1 :]) >= 3:
            return column, "numbers that only rise, such as times"
    return None
