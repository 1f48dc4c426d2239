"""A record's arrays, each checked as it is taken.

A good checksum says only that a record is as it was written. The limits here are far beyond any
real map's values, and keep those that are absurd from reaching the kernels.
"""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from ...geometry import MAX_COORDINATE, Array, is_rigid

ANY = -1  # in a shape, an axis of any length
MAX_INTEGER = 1 << 53  # sums of a few such stay within 64 bits
MAX_TRAVEL = 1e15  # metres; each extension of a map moves the earlier travel back by 1e6
MAX_RANGE = 1e6  # metres from a scan's or a submap's origin; `max_range` is at most 1e4
_LENGTHS = (1e-6, 1e6)  # metres; the settings give spacings, steps and cells of 1e-5 to 2e5
_VARIANCES = (1e-24, 1e24)  # their products, in normal equations, stay finite
_MAX_ASYMMETRY = 1e-3  # of a correlation matrix, which is far above rounding
_RIGIDITY = 1e-3  # the error of R R^T, likewise

Shape: TypeAlias = tuple[int, ...]


class CheckedRecord:
    """Each method raises a ValueError that names the array and what it must be."""

    def __init__(self, arrays: Mapping[str, Array], prefix: str = "") -> None:
        self._arrays = arrays
        self._prefix = prefix

    def __contains__(self, name: str) -> bool:
        return self._prefix + name in self._arrays

    def with_prefix(self, prefix: str) -> "CheckedRecord":
        return CheckedRecord(self._arrays, prefix)

    def require(self, condition: object, name: str, demand: str) -> None:
        if not condition:
            raise ValueError(f"{self._prefix}{name} must {demand}")

    def array(self, name: str, shape: Shape, dtypes: tuple[type, ...]) -> Array:
        self.require(name in self, name, "be there")
        array = self._arrays[self._prefix + name]
        if array.shape == (0,) and shape[:1] in ((0,), (ANY,)):  # as NumPy saves an empty list
            return np.zeros((0, *(max(length, 0) for length in shape[1:])), dtypes[0])
        has_shape = array.ndim == len(shape) and all(
            wanted in (ANY, length) for wanted, length in zip(shape, array.shape, strict=True)
        )
        wanted_shape = str(shape).replace(str(ANY), "n")
        self.require(has_shape, name, f"have the shape {wanted_shape}, not {array.shape}")
        self.require(array.dtype in dtypes, name, f"be of {np.dtype(dtypes[0])}")
        return array

    def integers(self, name: str, shape: Shape, low: int = 0, high: int = MAX_INTEGER) -> Array:
        array = self.array(name, shape, (np.int64, np.int32))
        return self.within(name, array, low, high)

    def numbers(self, name: str, shape: Shape, limit: float) -> Array:
        array = self.array(name, shape, (np.float64, np.float32))
        return self.within(name, array, -limit, limit)

    def points(self, name: str, count: int = ANY) -> Array:
        array = self.array(name, (count, 3), (np.float32, np.float64))
        return self.within(name, array, -MAX_RANGE, MAX_RANGE).astype(np.float32, copy=False)

    def poses(self, name: str, shape: Shape = ()) -> Array:
        """`shape` is that of the stack."""
        poses = self.numbers(name, (*shape, 4, 4), MAX_COORDINATE).astype(float, order="C")
        self.require(not poses.size or is_rigid(poses, _RIGIDITY), name, "be rigid motions")
        return poses

    def covariances(self, name: str, count: int) -> Array:
        covariances = self.numbers(name, (count, 6, 6), _VARIANCES[1]).astype(float, order="C")
        variances = self.within(name, covariances.diagonal(axis1=1, axis2=2), *_VARIANCES)
        correlations = covariances / np.sqrt(variances[:, :, None] * variances[:, None, :])
        asymmetry = np.abs(correlations - correlations.swapaxes(1, 2)).max(initial=0)
        self.require(asymmetry < _MAX_ASYMMETRY, name, "be symmetric")
        self.require(np.all(np.linalg.eigvalsh(correlations) > 0), name, "be positive definite")
        return covariances

    def lengths(self, name: str, values: Array) -> Array:
        """Of values that were taken from the array `name`, as are those of `within`."""
        return self.within(name, values, *_LENGTHS)

    def within(self, name: str, values: Array, low: float, high: float) -> Array:
        is_within = not values.size or low <= values.min().item() <= values.max().item() <= high
        self.require(is_within, name, f"lie between {low:g} and {high:g}")
        return values
