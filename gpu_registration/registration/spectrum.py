"""The Angular Radon Spectrum (Fontana and Lodi Rizzini, 2023).

Each point is a Gaussian of width sigma. S(theta) is the integral of the square of the mixture's
projection onto direction theta: pi-periodic, unchanged by translation, shifted by rotation.
Both forms here give its Fourier coefficients a_k + i b_k, of cos 2k theta and sin 2k theta.
"""

import functools
import math

import numpy as np
from scipy.fft import next_fast_len
from scipy.special import ive

from ..cloud.scan import as_xyz
from ..compute.device import Device
from ..geometry import Array

_ORDERS, _TAPS = 33, 12  # as in kernels/spectrum.h
_BESSEL_ROWS, _KNEE = 4096, 16.0
_BIN = 0.6  # in sigmas
_MOST_SCRATCH = 1 << 19  # floats


def spectrum(device: Device, points: Array, sigma: float, order: int) -> Array:
    """By whichever form is the cheaper for these points."""
    count, (xs, ys, radius) = len(points), _in_bins(points, sigma)
    linear_cost = _direction_count(radius * _BIN, order) * (2 * count + radius)
    if linear_cost < 25 * count**2 * (order / _ORDERS + 1):
        return _sampled(device, xs, ys, radius, order) / sigma
    return pairwise_spectrum(device, points, sigma, order)


def pairwise_spectrum(device: Device, points: Array, sigma: float, order: int) -> Array:
    """The closed form, summed over every pair of points inside the kernel."""
    count = len(points)
    on_device = device.upload(as_xyz(np.column_stack(_centred(points, sigma))))
    parts = []
    for first in range(0, order + 1, _ORDERS):
        table = device.upload(_bessel_table(first))
        sums = device.reduce("pairwise_spectrum", count, on_device, table, _KNEE, first)
        parts.append(sums[:_ORDERS] + 1j * sums[_ORDERS:])
    # Each pair counts in both orders, and each point pairs with itself.
    coefficients = 4 * np.concatenate(parts)[: order + 1] * (-1.0) ** np.arange(order + 1)
    coefficients[0] = coefficients[0] / 2 + count
    return np.asarray(coefficients / (count**2 * math.sqrt(4 * math.pi) * sigma))


def linear_spectrum(device: Device, points: Array, sigma: float, order: int) -> Array:
    """S(theta) as defined, sampled in enough directions, in time linear in the points."""
    return _sampled(device, *_in_bins(points, sigma), order) / sigma


def _in_bins(points: Array, sigma: float) -> tuple[Array, Array, float]:
    """Centred, and the radius."""
    xs, ys = _centred(points, _BIN * sigma)
    return xs, ys, math.sqrt((xs * xs + ys * ys).max())


def _sampled(device: Device, xs: Array, ys: Array, radius: float, order: int) -> Array:
    count, shuffled = len(xs), _shuffled(len(xs))
    directions = _directions(_direction_count(radius * _BIN, order)).copy()
    directions[:, 2] += radius + 1
    bins = (int(2 * radius) + _TAPS + 5) // 16 * 16 + 16
    batch = min(max(_MOST_SCRATCH // bins, 32), len(directions))
    common = device.upload(xs[shuffled]), device.upload(ys[shuffled])
    taps, scratch, energies = device.upload(_taps()), device.empty(batch * bins), []
    for first in range(0, len(directions), batch):
        some = device.upload(directions[first : first + batch])
        energies.append(device.empty(len(some)))
        device.map("projected_energy", len(some), *common, some, taps, bins, scratch, energies[-1])
    samples = np.concatenate([device.download(energy) for energy in energies]).astype(float)
    coefficients = 2 * np.fft.rfft(samples)[: order + 1].conj()
    coefficients[0] /= 2
    return np.asarray(coefficients / (len(directions) * count**2))


def _centred(points: Array, unit: float) -> tuple[Array, Array]:
    xs, ys = (points[:, axis].astype(float) / unit for axis in (0, 1))
    return xs - xs.sum() / len(xs), ys - ys.sum() / len(ys)


def _direction_count(radius: float, order: int) -> int:
    """A wall `radius` sigmas long makes a peak that narrow; fewer samples would alias it."""
    return int(next_fast_len(int(min(radius, 1e9)) + 2 * order + 64, real=True))


@functools.lru_cache(32)
def _directions(count: int) -> Array:
    """Cosine, sine and an offset. Offsets that differ keep the binning error from adding up."""
    angles, offsets = np.arange(count) * (np.pi / count), np.arange(count) * 0.6180339887 % 1
    return np.column_stack([np.cos(angles), np.sin(angles), offsets]).astype(np.float32)


@functools.lru_cache(4)
def _shuffled(count: int) -> Array:
    stride = int(0.382 * count) | 1
    while math.gcd(stride, count) > 1:
        stride += 1
    return np.arange(count) * stride % count


@functools.cache
def _taps() -> Array:
    """A Gaussian of variance 2 sigma^2, less the bin^2 / 3 that linear spreading has added."""
    variance = 2 - _BIN**2 / 3
    taps = 2 * np.exp(-((np.arange(_TAPS) * _BIN) ** 2) / (2 * variance))
    taps[0] /= 2
    return np.asarray(taps / math.sqrt(2 * math.pi * variance))


@functools.cache
def _bessel_table(first_order: int) -> Array:
    """e^-l I_k(l), tabulated on d / (d + knee), where it is smooth from no distance to infinity."""
    place = np.arange(_BESSEL_ROWS - 1) / (_BESSEL_ROWS - 1)
    spread = (_KNEE * place / (1 - place)) ** 2 / 8
    table = ive(first_order + np.arange(_ORDERS), spread[:, None])
    return np.vstack([table, np.zeros(_ORDERS)]).astype(np.float32)
