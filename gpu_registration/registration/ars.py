"""Global registration in 2D: rotation from the spectra, then translation, by branch and bound.

One peak is not enough in buildings, whose walls repeat every quarter turn. So a translation is
searched for several peaks and their half turns, and the caller refines and judges each pose.
"""

import math
from typing import NamedTuple

import numpy as np

from ..compute.device import Device
from ..geometry import Array, Pose, yaw_of
from .rotation_search import best_rotations
from .spectrum import spectrum
from .translation_search import TranslationSearch, Window

_SPECTRUM_ORDER = 32
_PEAKS = 6  # This many peaks of the spectra's correlation are tried.
_MAX_ROTATION_STEPS = 40  # At most this many rotations are tried on either side of a prior.
_MAX_SOURCE_POINTS = 300  # The translation search takes at most this many points of the source.


class Prior(NamedTuple):
    """What is known beforehand: a pose, good to `distance` metres and `angle` radians."""

    pose: Pose
    distance: float
    angle: float

    def allows(self, pose: Pose) -> bool:
        """Whether the yaw, x and y of `pose` are within the limits."""
        yaw_error = math.remainder(yaw_of(pose) - yaw_of(self.pose), math.tau)
        return (
            abs(yaw_error) <= self.angle and np.abs(pose - self.pose)[:2, 3].max() <= self.distance
        )

    def window(self) -> Window:
        """The translations that it allows."""
        return Window(self.pose[:2, 3], self.distance)


def placements(
    device: Device,
    source: Array,
    target: Array,
    spacing: float,
    prior: Prior | None = None,
    count: int = 8,
) -> list[Pose]:
    """Likely poses T_target_source of evenly spaced points, most matches first."""
    source = without_outliers(source)
    target = without_outliers(target)
    if min(len(source), len(target)) < 3:
        return []
    source_spectrum = spectrum(device, source, sigma=0.75 * spacing, order=_SPECTRUM_ORDER)
    target_spectrum = spectrum(device, target, sigma=0.75 * spacing, order=_SPECTRUM_ORDER)
    peaks = best_rotations(
        source_spectrum, target_spectrum, count=_PEAKS, tolerance=math.radians(0.5)
    )
    # A spectrum has a period of pi, so each peak stands for two rotations.
    rotations = [peak + half_turn for peak in peaks for half_turn in (0, math.pi)]
    if prior is not None:
        yaw = yaw_of(prior.pose)
        rotations = [r for r in rotations if abs(math.remainder(r - yaw, math.tau)) <= prior.angle]
        rotations.append(yaw)
    return _search_translations(
        device, source, target, spacing=spacing, rotations=rotations, prior=prior, count=count
    )


def placements_near(
    device: Device, source: Array, target: Array, spacing: float, prior: Prior, count: int = 4
) -> list[Pose]:
    """Likely poses under every rotation that the prior allows. Clutter blurs a spectrum's peaks."""
    source = without_outliers(source)
    target = without_outliers(target)
    if min(len(source), len(target)) < 3:
        return []
    # One step of rotation moves a typical point by two spacings.
    rms_range = math.sqrt(np.mean(source**2) * 3)
    step = max(2 * spacing / rms_range, prior.angle / _MAX_ROTATION_STEPS)
    rotations = rotations_around(yaw_of(prior.pose), prior.angle, step).tolist()
    return _search_translations(
        device, source, target, spacing=spacing, rotations=rotations, prior=prior, count=count
    )


def rotations_around(yaw: float, max_angle: float, step: float) -> Array:
    """Angles `step` apart, up to `max_angle` on either side of `yaw`."""
    steps = max_angle // step
    return yaw + np.arange(-steps, steps + 1) * step


def without_outliers(points: Array) -> Array:
    """The points near the rest. One far away must not set the size of the bins or of the grid."""
    if not len(points):
        return points
    distances = np.abs(points - np.median(points, axis=0)).max(axis=1)
    return np.asarray(points[distances <= 3 * np.quantile(distances, 0.9)])


def _search_translations(
    device: Device,
    source: Array,
    target: Array,
    *,
    spacing: float,
    rotations: list[float],
    prior: Prior | None,
    count: int,
) -> list[Pose]:
    sample = source[:: math.ceil(len(source) / _MAX_SOURCE_POINTS)]
    candidates = TranslationSearch(device, target, cell=1.25 * spacing).best(
        sample,
        rotations,
        window=None if prior is None else prior.window(),
        count=count,
        rival_ratio=0.7 if len(rotations) < 16 else 0.85,
        min_matches=len(sample) // 3,
    )
    return [candidate.pose for candidate in candidates]
