"""A thinned cloud on a device. What matching needs of it is computed once, when first asked for."""

import dataclasses
import functools
import math

import numpy as np

from ..compute.device import Buffer, Device
from ..geometry import Array
from .neighbours import NeighbourGrid
from .range_image import RangeImage
from .thinning import thin

_MOST_HIDDEN = 0.15  # foliage and edges hide up to a tenth of a real scan from its own sensor


@dataclasses.dataclass(frozen=True, eq=False)
class Cloud:
    device: Device
    points: Buffer
    spacing: float
    """About how far apart the points are. Every other length in matching is a multiple of it."""
    planar: bool
    viewpoint: Array | None = None
    """Where the sensor may have stood; None for a cloud merged from several places."""
    seen: int | None = None
    """Of a merged cloud that has a viewpoint: how many of its first points were taken there."""

    def __len__(self) -> int:
        return len(self.points)

    def thinned(self, spacing: float) -> "Cloud":
        points = thin(self.device, self.points, spacing)
        return dataclasses.replace(self, points=points, spacing=spacing, seen=None)

    @functools.cached_property
    def sparse(self) -> "Cloud":
        return self.thinned(2 * self.spacing)

    @functools.cached_property
    def coarse(self) -> "Cloud":
        return self.thinned(3 * self.spacing)

    @functools.cached_property
    def host(self) -> Array:
        return self.device.download(self.points)

    @functools.cached_property
    def lever(self) -> float:
        """The RMS distance from the origin: how far a turn of one radian moves a point."""
        return max(math.sqrt(np.vdot(self.host, self.host) / max(len(self), 1)), self.spacing)

    @functools.cached_property
    def grid(self) -> NeighbourGrid:
        return NeighbourGrid(self.device, self.points, 3 * self.spacing, self.planar)

    @functools.cached_property
    def surfaces(self) -> Buffer:
        """For each point its normal and curvature, by PCA over its neighbours."""
        surfaces, radius = self.device.empty((len(self), 4)), 2 * self.spacing
        self.device.map(
            "fit_surfaces", len(self), self.points, *self.grid.arguments, radius, surfaces
        )
        return surfaces

    @functools.cached_property
    def view(self) -> RangeImage | None:
        """The cloud from its viewpoint, unless it hides itself there and so was not taken there."""
        if self.viewpoint is None:
            return None
        image = RangeImage(self.device, self.points[: self.seen], self.viewpoint, self.planar)
        if self.seen is not None:
            return image
        hidden = image.compare(self.coarse.points, np.eye(4), 2 * self.spacing).behind
        return image if hidden <= _MOST_HIDDEN * len(self.coarse) else None
