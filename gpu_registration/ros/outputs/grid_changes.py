"""When a grid is worth sending again. Each one costs its full size, and resets Nav2's costmaps."""

import itertools
import math

import numpy as np

from ...geometry import Array
from ...mapping.grid.occupancy import GridMap

_MAX_RATE = 1e6  # bytes a second, which leaves most of a Wi-Fi link free
_NOISE_DELAY = 30.0  # A grid in which edges have only wavered waits for this many seconds.


class GridChanges:
    def __init__(self) -> None:
        self.is_holding_back = False
        """Whether the last grid that was offered differs from the one that was sent."""
        self._sent: GridMap | None = None
        self._sent_time = -math.inf

    def admit(self, grid: GridMap, now: float) -> bool:
        """Whether to send this grid, at `now` seconds. If so, it counts as sent."""
        self.is_holding_back = False
        if self._sent is not None:
            delay = _delay(self._sent, grid)
            if now - self._sent_time < delay:
                self.is_holding_back = delay < math.inf
                return False
        self._sent = grid
        self._sent_time = now
        return True


def _delay(sent: GridMap, grid: GridMap) -> float:
    """Seconds that must pass between the two; infinite if they are the same."""
    by_size = sent.cells.size / _MAX_RATE
    is_same_frame = (sent.resolution, sent.origin) == (grid.resolution, grid.origin)
    if not is_same_frame or sent.cells.shape != grid.cells.shape:
        return by_size
    rows, columns = np.nonzero(sent.cells != grid.cells)
    if not len(rows):
        return math.inf
    is_noise = _is_beside_its_like(sent.cells, rows, columns, grid.cells[rows, columns]).all()
    return max(by_size, _NOISE_DELAY) if is_noise else by_size


def _is_beside_its_like(cells: Array, rows: Array, columns: Array, values: Array) -> Array:
    """Whether one of each cell's neighbours has its new value. Then an edge has moved by a cell."""
    height, width = cells.shape
    is_beside = np.zeros(len(rows), bool)
    for up, right in itertools.product((-1, 0, 1), repeat=2):
        neighbours = cells[(rows + up).clip(0, height - 1), (columns + right).clip(0, width - 1)]
        is_beside |= neighbours == values
    return is_beside
