"""A finished map, as it is shown and localised in."""

from typing import NamedTuple

from ...geometry import Array
from .occupancy import GridMap


class PriorMap(NamedTuple):
    grid: GridMap
    """As it is published. A Nav2 map may have grades between FREE and OCCUPIED."""
    cloud: Array | None = None
    trinary_grid: GridMap | None = None
    """The matching grid, if that is not `grid` itself. It has the same shape and origin."""

    @property
    def matching_grid(self) -> GridMap:
        """What scans are matched with: each cell is FREE, OCCUPIED or UNKNOWN."""
        return self.grid if self.trinary_grid is None else self.trinary_grid
