"""Keeping passers-by out of the grid.

Log-odds alone would keep their trace wherever no wall lies behind them, as no ray clears there. So
a ray of an intermediate scan is judged by the cell that it ends in:

- if no ray of the scan before ended there, it is dropped;
- if one of each of the last `min_static_scans` did, it is kept as it is;
- otherwise it only clears.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...cloud.downsampling import cell_keys
from ...geometry import Array
from ..lazy import Lazy
from ..tuning import GRID
from .rays import RayScan, selected, without_hits


class DynamicFilter(NamedTuple):
    cell_size: float
    history: tuple[Lazy[Array], ...] = ()
    """The end cells of the last intermediate scans, the latest first."""

    def apply(self, scan: RayScan) -> tuple[RayScan, "DynamicFilter"]:
        """The filtered scan, and the filter for the next. No ray is judged before it is drawn."""
        cells = Lazy(functools.partial(_end_cells, scan, self.cell_size))
        rays = Lazy(functools.partial(_lasting_rays, scan, cells, self.history))
        history = (cells, *self.history)[: GRID.min_static_scans]
        return RayScan(rays, scan.pose, scan.index), DynamicFilter(self.cell_size, history)


def _end_cells(scan: RayScan, cell_size: float) -> Array:
    """For each ray, a number that names the cell of odom in which it ends."""
    ends = scan.rays[:, :2] @ scan.pose[:2, :2].T + scan.pose[:2, 3]
    return cell_keys(ends, cell_size)


def _lasting_rays(scan: RayScan, cells: Lazy[Array], history: Sequence[Lazy[Array]]) -> Array:
    if not history:
        return scan.rays[:0]
    has_stayed = _is_among(cells.get(), history[0].get())
    rays = selected(scan.rays, has_stayed)
    kept_cells = cells.get()[has_stayed]

    is_static = np.full(len(rays), len(history) == GRID.min_static_scans)
    for earlier in history[1:]:
        if not is_static.any():
            break
        is_static &= _is_among(kept_cells, earlier.get())
    return without_hits(rays, ~is_static)


def _is_among(cells: Array, others: Array) -> Array:
    """As `np.isin`, which takes several times as long on arrays this short."""
    if not len(others):
        return np.zeros(len(cells), bool)
    others = np.sort(others)
    return np.asarray(others.take(others.searchsorted(cells), mode="clip") == cells)
