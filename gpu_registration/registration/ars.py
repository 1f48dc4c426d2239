"""Global registration in 2D: rotation from the spectra, then translation, by branch and bound.

One peak is not enough in buildings, whose walls repeat every quarter turn. So several peaks and
their half turns are placed, and the caller refines and judges each placement.
"""

import math
from typing import NamedTuple

import numpy as np

from ..compute.device import Device
from ..geometry import Array, Pose, yaw_of
from .rotation_search import best_rotations
from .spectrum import spectrum
from .translation_search import TranslationSearch, Window

_ORDER = 32
_PEAKS = 6
_MOST_TURNS = 40  # to either side of a prior
_MOST_POINTS = 300  # of the source, in the translation search


class Prior(NamedTuple):
    """What is known beforehand: a pose, good to `distance` metres and `angle` radians."""

    pose: Pose
    distance: float
    angle: float

    def allows(self, pose: Pose) -> bool:
        """As seen from above."""
        turn = math.remainder(yaw_of(pose) - yaw_of(self.pose), math.tau)
        return abs(turn) <= self.angle and np.abs(pose - self.pose)[:2, 3].max() <= self.distance


def placements(
    device: Device,
    source: Array,
    target: Array,
    spacing: float,
    prior: Prior | None = None,
    count: int = 8,
) -> list[Pose]:
    """Likely poses T_target_source of evenly spaced points, most matches first."""
    source, target = without_strays(source), without_strays(target)
    if min(len(source), len(target)) < 3:
        return []
    spectra = [spectrum(device, points, spacing * 0.75, _ORDER) for points in (source, target)]
    peaks = best_rotations(spectra[0], spectra[1], _PEAKS, math.radians(0.5))
    rotations, window = [peak + turn for peak in peaks for turn in (0, math.pi)], None
    if prior is not None:
        yaw = yaw_of(prior.pose)
        near = [r for r in rotations if abs(math.remainder(r - yaw, math.tau)) <= prior.angle]
        rotations, window = [*near, yaw], Window(prior.pose[:2, 3], prior.distance)
    return _placed(device, source, target, spacing, rotations, window, count)


def placements_near(
    device: Device, source: Array, target: Array, spacing: float, prior: Prior, count: int = 4
) -> list[Pose]:
    """The same under every rotation that the prior allows: for clutter, which blurs the peaks."""
    source, target = without_strays(source), without_strays(target)
    if min(len(source), len(target)) < 3:
        return []
    step = max(2 * spacing / math.sqrt(np.mean(source**2) * 3), prior.angle / _MOST_TURNS)
    turns = np.arange(-(prior.angle // step), prior.angle // step + 1) * step
    rotations, window = yaw_of(prior.pose) + turns, Window(prior.pose[:2, 3], prior.distance)
    return _placed(device, source, target, spacing, rotations.tolist(), window, count)


def _placed(
    device: Device,
    source: Array,
    target: Array,
    spacing: float,
    rotations: list[float],
    window: Window | None,
    count: int,
) -> list[Pose]:
    search = TranslationSearch(device, target, 1.25 * spacing)
    few = source[:: -(-len(source) // _MOST_POINTS)]
    share = 0.7 if len(rotations) < 16 else 0.85
    return [
        found.pose for found in search.best(few, rotations, window, count, share, len(few) // 3)
    ]


def without_strays(points: Array) -> Array:
    """One wild point must not set the size of the spectrum's bins or the search grid."""
    if not len(points):
        return points
    distances = np.abs(points - np.median(points, axis=0)).max(axis=1)
    return np.asarray(points[distances <= 3 * np.quantile(distances, 0.9)])
