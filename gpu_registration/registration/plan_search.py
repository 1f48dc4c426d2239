"""Where a plan lies in a much larger one: every rotation and every place, by branch and bound.

A scan is a small part of a map, so their spectra need not peak together, and no rotation can be
ruled out. But where there is no time for all, the spectra say which to try first.
"""

import functools
import math

import numpy as np

from ..compute.device import Device
from ..geometry import Array, Pose, yaw_of
from .ars import Prior, without_strays
from .spectrum import spectrum
from .translation_search import TranslationSearch, Window

_MOST_POINTS = 160  # of the source
_SPECTRUM_POINTS, _ORDER = 20_000, 32
_MOST_POSES = 4e7  # rotations times the cells that the source may stand on, in one search
_SHARE = 0.85  # of the best count, that a rival needs
_LEAST = 0.5  # of the points, that the best needs


class PlanSearch:
    """`places` are where a sensor can stand, give or take `radius`."""

    def __init__(
        self, device: Device, plan: Array, cell: float, places: Array, radius: float
    ) -> None:
        self._device, self._plan, self._attempts = device, plan, 0
        self._search = search = TranslationSearch(device, plan, cell, 5, (places, radius))
        self._area = min(len(places) * (2 * radius / search.cell + 1) ** 2, search.side**2)

    def placements(self, source: Array, prior: Prior | None, count: int) -> list[Pose]:
        """Likely poses of the source, the best first."""
        source, cell = without_strays(source), self._search.cell
        if len(source) < 8:
            return []
        # Out of order, so that a hopeless box is known by its first few points.
        shares = np.arange(min(len(source), _MOST_POINTS)) * 0.6180339887 % 1
        few = source[(shares.argsort().argsort() * len(source)) // len(shares)]
        step = min(1.5 * cell / math.sqrt(np.mean(few[:, :2] ** 2) * 2), 0.1)
        middle, angle = (0.0, math.pi) if prior is None else (yaw_of(prior.pose), prior.angle)
        rotations = middle + np.arange(-(angle // step), angle // step + 1) * step
        window = prior and Window(prior.pose[:2, 3], prior.distance)
        area = min(self._area, (2 * window.radius / cell) ** 2) if window else self._area
        if len(rotations) * area > _MOST_POSES:
            rotations = self._likeliest(source, rotations, max(int(_MOST_POSES / area), 16))
        least = math.ceil(_LEAST * len(few))
        found = self._search.best(few, rotations.tolist(), window, count, _SHARE, least)
        return [each.pose for each in found]

    def _likeliest(self, source: Array, rotations: Array, count: int) -> Array:
        """Half by the correlation of the spectra; the others take turns, search after search."""
        ours = spectrum(self._device, source, self._search.cell, _ORDER)
        waves = np.exp(-2j * rotations[:, None] * np.arange(1, _ORDER + 1))
        ranked = rotations[np.argsort(-(waves @ (self._spectrum * ours.conj())[1:]).real)]
        self._attempts, half = self._attempts + 1, count // 2
        others = np.roll(np.sort(ranked[half:]), -self._attempts * half)
        return np.concatenate([ranked[:half], others[:half]])

    @functools.cached_property
    def _spectrum(self) -> Array:
        some = self._plan[:: len(self._plan) // _SPECTRUM_POINTS + 1]
        return spectrum(self._device, some, self._search.cell, _ORDER)
