"""A map as values that can be written and read again."""

from typing import NamedTuple

import numpy as np

from ..geometry import Array
from .graph.atlas import Submap
from .graph.pose_graph import Edge
from .grid.occupancy import GridMap


class Base(NamedTuple):
    """A finished map, as it is shown and localised in."""

    grid: GridMap
    cloud: Array | None = None


class StoredMap(NamedTuple):
    base: Base | None
    """What was opened before these submaps were added, if anything was."""
    submaps: tuple[Submap, ...] = ()
    poses: Array = np.zeros((0, 4, 4))
    edges: tuple[Edge, ...] = ()
    settled: frozenset[int] = frozenset()
    """The submaps that `base` shows already. They stay where they are."""
    resolution: float = 0.0
