"""A CPU device that repeats each kernel's first launches on another device, and compares."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ..geometry import Array
from . import catalogue
from .algebra import Problem, Solution
from .cpu import CpuDevice
from .device import Device

_LAUNCHES = 3  # of each kernel
_TOLERATED = 0.02  # share of values; rounding moves a few points into the next cell
# Where a hash table puts an entry depends on the order of the work-items: compare these sorted.
_UNORDERED = {"count_buckets", "claim_voxels", "copy_voxels"}
_FLOATS = {"locate_returns"}  # whose large integers are the bits of floats
_SCRATCH = {"owners", "slots", "touched", "scratch", "moments", "new_moments", "new_patches"}


@dataclasses.dataclass
class Comparison:
    launches: int = 0
    differing: float = 0.0
    """The greatest share of the values of one output that differed."""
    cpu_seconds: float = 0.0
    other_seconds: float = 0.0

    @property
    def agrees(self) -> bool:
        return self.launches > 0 and self.differing <= _TOLERATED


class ComparingDevice(CpuDevice):
    def __init__(self, other: Device) -> None:
        super().__init__()
        self._other, self._token = other, other.zeros(1)
        self.comparisons = {name: Comparison() for name in catalogue.kernels()}

    map_later, downsampled, flagged = (
        Device.map_later,
        Device.downsampled,
        Device.flagged,
    )  # as a GPU does

    def map(self, kernel: str, items: int, *arguments: object) -> None:
        self._launch(super().map, self._other.map, kernel, items, arguments)

    def reduce(self, kernel: str, items: int, *arguments: object) -> Array:
        return np.asarray(
            self._launch(super().reduce, self._other.reduce, kernel, items, arguments)
        )

    def solve(
        self, kernel: str, items: int, problems: list[Problem], *arguments: object
    ) -> list[Solution]:
        """Compares the poses and twists that are found."""
        solved: list[list[Solution]] = []

        def on(device: Any, kernel: str, items: int, *arguments: object) -> Array:
            solved.append(device.solve(kernel, items, problems, *arguments))
            return np.array(
                [_pose_and_twist(*each) for each in zip(problems, solved[-1], strict=True)]
            )

        both = (functools.partial(on, device) for device in (super(), self._other))
        self._launch(next(both), next(both), kernel, items, arguments)
        return solved[0]

    def _launch(
        self,
        here: Callable[..., Any],
        there: Callable[..., Any],
        kernel: str,
        items: int,
        arguments: tuple[Any, ...],
    ) -> Any:
        record, parameters = self.comparisons[kernel], catalogue.kernels()[kernel].parameters
        if record.launches >= _LAUNCHES or not items:
            return here(kernel, items, *arguments)
        copies = [
            self._other.upload(value.copy(), value.dtype) if parameter.element else value
            for parameter, value in zip(parameters, arguments, strict=True)
        ]
        started = time.perf_counter()
        sums = here(kernel, items, *arguments)
        between = time.perf_counter()
        other_sums = there(kernel, items, *copies)
        self._other.download(self._token)  # waits for the launch
        record.other_seconds += time.perf_counter() - between
        record.cpu_seconds += between - started
        record.launches += 1
        shares = (
            [0.0] if sums is None else [_differing(sums, other_sums, 5e-3 * np.abs(sums).max())]
        )
        for parameter, ours, copy in zip(parameters, arguments, copies, strict=True):
            is_scratch = parameter.name in _SCRATCH and kernel != "add_to_voxels"
            if parameter.type.startswith("Out") and not is_scratch:
                both = [ours, self._other.download(copy)]
                both = (
                    [each >> 8 * (each > 1 << 24) for each in both] if kernel in _FLOATS else both
                )
                shares.append(_differing(*(map(np.sort, both) if kernel in _UNORDERED else both)))
        record.differing = max(record.differing, *shares)
        return sums


def _pose_and_twist(problem: Problem, solution: Solution) -> Array:
    position = solution.pose[:3, 3] - problem.origin[:3, 3]
    return np.concatenate([solution.pose[:3, :3].ravel(), position, solution.twist])


def _differing(ours: Array, theirs: Array, tolerance: float = 1e-3) -> float:
    """Of the values that are not zero in both."""
    if ours.dtype == np.int64:  # a rank's upper half is a float's bits, and may differ by rounding
        ours, theirs = ours.astype(np.int32), theirs.astype(np.int32)
    with np.errstate(all="ignore"):
        same = (
            np.isclose(ours, theirs, 1e-3, tolerance, True)
            if ours.dtype.kind == "f"
            else ours == theirs
        )
    return int(np.sum(~same)) / max(int(np.sum((ours != 0) | (theirs != 0))), 1)
