"""Branch and bound for the rotations that best correlate two spectra."""

import math

import numpy as np

from ..geometry import Array

_SPLIT = 4  # Each interval that survives is divided into this many.


def best_rotations(
    source: Array, target: Array, count: int = 1, tolerance: float = math.radians(0.1)
) -> list[float]:
    """The `count` highest peaks in [0, pi) of the correlation of two spectra, highest first.

    The correlation is the Fourier series

        C(theta) = Re sum_k c_k exp(-2 i k theta),  with c_k = target_k conj(source_k),

    so its n-th derivative is nowhere larger than M_n = sum_k |c_k| (2 k)^n. By Taylor's theorem,
    an interval of half-width h can hold one of the wanted peaks only if, at its centre,

        C + |C'| h + M_2 h^2 / 2 >= the height of `count` peaks that are known to exist,
        |C'| <= |C''| h + M_3 h^2 / 2,  so that the slope can reach zero, and
        C'' <= M_3 h,  so that the curvature can be negative.
    """
    series = (target * source.conj())[1:]
    frequencies = 2.0 * np.arange(1, len(series) + 1)
    M_2 = np.abs(series) @ frequencies**2
    M_3 = np.abs(series) @ frequencies**3
    if not M_2 > 0:
        return [0.0]
    derivatives = np.column_stack([series, -1j * frequencies * series, -(frequencies**2) * series])

    h = np.pi / (8 * len(series))
    centres = (2 * np.arange(4 * len(series)) + 1) * h
    known_height = None
    while True:
        phases = np.cumprod(np.tile(np.exp(-2j * centres)[:, None], len(series)), axis=1)
        values, slopes, curvatures = (phases @ derivatives).real.T
        if known_height is None:
            # Each local maximum of the samples lies under a peak of its own.
            known_height = np.sort(values[_is_local_maximum(values)])[-count:][0]
        may_hold_peak = values + np.abs(slopes) * h + M_2 * h**2 / 2 >= known_height
        may_hold_peak &= np.abs(slopes) <= np.abs(curvatures) * h + M_3 * h**2 / 2
        may_hold_peak &= curvatures <= M_3 * h
        centres = centres[may_hold_peak]
        values = values[may_hold_peak]
        if h <= tolerance:
            break
        h /= _SPLIT
        centres = np.add.outer(centres, h * np.arange(1 - _SPLIT, _SPLIT, 2)).ravel()

    # Adjacent intervals survive around each peak, and the highest of them stands for it.
    gap_follows = np.diff(centres, append=centres[0] + np.pi) > 3 * h
    beats_next = gap_follows | (values >= np.roll(values, -1))
    beats_previous = np.roll(gap_follows, 1) | (values >= np.roll(values, 1))
    is_peak = beats_next & beats_previous
    highest = np.argsort(-values[is_peak])[:count]
    return [float(centre) for centre in centres[is_peak][highest]]


def _is_local_maximum(values: Array) -> Array:
    """For samples of a periodic function."""
    return np.asarray((values >= np.roll(values, 1)) & (values >= np.roll(values, -1)))
