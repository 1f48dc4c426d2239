"""A map as values that can be written and read again."""

from typing import NamedTuple

import numpy as np

from ..geometry import Array
from .graph.pose_graph import Edge
from .graph.revisits import Revisits
from .graph.submap import Submap
from .grid.prior_map import PriorMap


class StoredMap(NamedTuple):
    """The fields `base` and `settled` are named as in the file format of docs/maps.md."""

    base: PriorMap | None
    """The map that was opened before these submaps were added, if one was."""
    submaps: tuple[Submap, ...] = ()
    poses: Array = np.zeros((0, 4, 4))
    """T_map_node of each submap."""
    edges: tuple[Edge, ...] = ()
    settled: frozenset[int] = frozenset()
    """The fixed nodes: those that `base` shows already, and that never move."""
    resolution: float = 0.0
    """Metres a cell, of the grid that the submaps are drawn in."""
    revisits: Revisits = Revisits()

    def shown_by(self, base: PriorMap, nodes: frozenset[int]) -> "StoredMap":
        """With a `base` in which these nodes are drawn, and all revisits that hang on them."""
        others = {node: node for node in range(len(self.submaps)) if node not in nodes}
        return self._replace(base=base, settled=nodes, revisits=self.revisits.of_nodes(others))
