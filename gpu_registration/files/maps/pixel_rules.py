"""What a pixel's grey means, as tables with a cell's value for each of the 256 greys.

The rules are those of Nav2's map_server from Jazzy on, in nav2_map_server/src/map_io.cpp. It
computes in float32, and so does this module: that decides the greys which lie on a threshold.
"""

from dataclasses import dataclass

import numpy as np

from ...geometry import Array
from ...mapping.grid.occupancy import FREE, OCCUPIED, UNKNOWN
from .pgm import WHITE

MODES = ("trinary", "scale", "raw")
UNKNOWN_GREY = 205  # what map savers write for an unknown cell

_EVERY_GREY = np.arange(WHITE + 1)


@dataclass(frozen=True)
class PixelRules:
    """The fields are named as in a map.yaml. The defaults are what we save with."""

    mode: str = "trinary"
    negate: bool = False
    free_thresh: float = 0.196
    """The unknown grey has an occupancy of 0.19608, and would be free with any more."""
    occupied_thresh: float = 0.65

    @property
    def heeds_alpha(self) -> bool:
        """Whether a pixel that is not opaque is unknown."""
        return self.mode != "raw"

    def published_table(self) -> Array:
        """The values that map_server publishes: 0 to 100, and UNKNOWN."""
        if self.mode == "raw":
            return np.where(_EVERY_GREY <= OCCUPIED, _EVERY_GREY, UNKNOWN).astype(np.int8)

        occupancy = self._occupancy()
        table = self._thresholded(occupancy)
        if self.mode == "scale":
            # grade = 100 (p - free) / (occupied - free), with halves rounded up
            is_between = table == UNKNOWN
            above_free = occupancy[is_between] - np.float32(self.free_thresh)
            span = np.float32(self.occupied_thresh - self.free_thresh)
            grades = above_free / span * np.float32(OCCUPIED)
            table[is_between] = np.floor(grades.astype(float) + 0.5)
        return table

    def matching_table(self) -> Array:
        """FREE, OCCUPIED or UNKNOWN by the thresholds, but the unknown grey is always UNKNOWN.

        Humble's map saver writes a free_thresh of 0.25, by which all that was never seen is free.
        """
        table = self._thresholded(self._occupancy())
        if self.mode == "raw":
            table[_EVERY_GREY > OCCUPIED] = UNKNOWN
        else:
            table[WHITE - UNKNOWN_GREY if self.negate else UNKNOWN_GREY] = UNKNOWN
        return table

    def _occupancy(self) -> Array:
        """p = 1 - grey / 255, or grey / 255 if negated. A raw grey is p in percent, even so."""
        greys = _EVERY_GREY.astype(np.float32)
        if self.mode == "raw":
            return greys / np.float32(OCCUPIED)
        brightness = greys / np.float32(WHITE)
        return brightness if self.negate else np.float32(1) - brightness

    def _thresholded(self, occupancy: Array) -> Array:
        """Both thresholds are inclusive. Where they overlap, a cell is free."""
        table = np.full(len(occupancy), UNKNOWN, np.int8)
        table[occupancy >= np.float32(self.occupied_thresh)] = OCCUPIED
        table[occupancy <= np.float32(self.free_thresh)] = FREE
        return table
