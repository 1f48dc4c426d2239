"""A finished map, as it is shown and localised in."""

from typing import NamedTuple

from ...geometry import Array
from .occupancy import GridMap


class PriorMap(NamedTuple):
    grid: GridMap
    """As it is published."""
    cloud: Array | None = None

    @property
    def matching_grid(self) -> GridMap:
        """What scans are matched with: each cell is FREE, OCCUPIED or UNKNOWN."""
        return self.grid
