"""Branch and bound for the rotations that best correlate two spectra."""

import math

import numpy as np

from ..geometry import Array

_SPLIT = 4


def best_rotations(
    source: Array, target: Array, count: int = 1, tolerance: float = math.radians(0.1)
) -> list[float]:
    """The `count` highest peaks in [0, pi) of the correlation, highest first.

    The correlation is a Fourier series, so its second derivative is bounded. That bounds both
    the value and the slope over an interval, which is dropped when it cannot hold a peak, or
    none as high as `count` peaks that are known to exist.
    """
    series = (target * source.conj())[1:]
    rates = 2.0 * np.arange(1, len(series) + 1)
    bend, jerk = np.abs(series) @ rates**2, np.abs(series) @ rates**3
    if not bend > 0:
        return [0.0]
    derivatives = np.column_stack([series, -1j * rates * series, -(rates**2) * series])

    half = np.pi / (8 * len(series))
    centres = (2 * np.arange(4 * len(series)) + 1) * half
    floor = None
    while True:
        phases = np.cumprod(np.tile(np.exp(-2j * centres)[:, None], len(series)), axis=1)
        values, slopes, bends = (phases @ derivatives).real.T
        if floor is None:  # each local maximum of the samples lies under a peak of its own
            floor = np.sort(values[_summits(values)])[-count:][0]
        alive = values + np.abs(slopes) * half + bend * half**2 / 2 >= floor
        alive &= np.abs(slopes) <= np.abs(bends) * half + jerk * half**2 / 2
        alive &= bends <= jerk * half
        centres, values = centres[alive], values[alive]
        if half <= tolerance:
            break
        half /= _SPLIT
        centres = np.add.outer(centres, half * np.arange(1 - _SPLIT, _SPLIT, 2)).ravel()

    gaps = np.diff(centres, append=centres[0] + np.pi) > 3 * half
    peaks = (gaps | (values >= np.roll(values, -1))) & (
        np.roll(gaps, 1) | (values >= np.roll(values, 1))
    )
    return [float(centre) for centre in centres[peaks][np.argsort(-values[peaks])[:count]]]


def _summits(values: Array) -> Array:
    return np.asarray((values >= np.roll(values, 1)) & (values >= np.roll(values, -1)))
