"""What a compute device offers. Algorithms never ask which one they have."""

from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..geometry import Array

# An array on a device. Algorithms may take its `len`, slice off rows and hand it to kernels.
Buffer: TypeAlias = Any
Shape: TypeAlias = int | tuple[int, ...]


class Device(ABC):
    name: str  # "cpu" or "cuda"
    description: str

    @abstractmethod
    def empty(self, shape: Shape, dtype: DTypeLike = np.float32) -> Buffer: ...

    @abstractmethod
    def fill(self, buffer: Buffer, byte: int) -> None:
        """Set every byte of `buffer`."""

    @abstractmethod
    def upload(self, array: ArrayLike, dtype: DTypeLike = np.float32) -> Buffer:
        """The result may share memory with `array`."""

    @abstractmethod
    def download(self, buffer: Buffer) -> Array:
        """The result may share memory with `buffer`."""

    @abstractmethod
    def map(self, kernel: str, items: int, *arguments: object) -> None:
        """Run a MAP or SCATTER kernel. A Pose is a 4x4 matrix; a Vec3 or Cell is a list."""

    @abstractmethod
    def reduce(self, kernel: str, items: int, *arguments: object) -> Array:
        """Run a REDUCE kernel and return its sums."""

    @abstractmethod
    def solve(self, kernel: str, items: int, problems: Array, *arguments: object) -> Array:
        """Run a SOLVE kernel on each row of `problems` (kernels/solver.h), and give them back."""

    @abstractmethod
    def prefix_sum(self, values: Buffer) -> Buffer:
        """For n int32 values, the n + 1 sums of none, one, ... all of them."""

    def zeros(self, shape: Shape, dtype: DTypeLike = np.float32) -> Buffer:
        buffer = self.empty(shape, dtype)
        self.fill(buffer, 0)
        return buffer

    def flagged(self, flags: Buffer) -> Buffer:
        """The indices of the int32 flags that are 1, in order."""
        starts = self.prefix_sum(flags)
        indices = self.empty(int(self.download(starts[len(flags) :])[0]), np.int32)
        self.map("list_flagged", len(flags), starts, indices)
        return indices


def table_size(entries: float) -> int:
    """The least power of two above `entries`, as the kernels' hash tables need."""
    return 1 << max(int(entries), 15).bit_length()
