"""One station, reduced to what registration needs as soon as it is read."""

import dataclasses
import math

import numpy as np

from ..cloud.cloud import Cloud
from ..cloud.downsampling import downsample
from ..cloud.scan import as_xyz, extent_of, sample, usable
from ..cloud.vegetation import is_vegetation
from ..compute.device import Device
from ..geometry import Array, Pose
from ..settings import Settings

_MATCHED_POINTS = 30_000  # about, in the search for a pose
_FINER = 5  # times, in the fine adjustment
_CHUNK = 1 << 20


@dataclasses.dataclass(frozen=True, eq=False)
class Station:
    """Points are float32 about `centre`, so coordinates such as UTM lose nothing."""

    name: str
    centre: Array
    """In the file's frame: its origin, unless that is far from the points."""
    spacing: float
    shown: Array
    """For the merged cloud."""
    matched: Array
    """The same, without vegetation."""
    rough_pose: Pose | None

    @property
    def fine_spacing(self) -> float:
        return self.spacing / _FINER

    def cloud(self, device: Device, spacing: float) -> Cloud:
        viewpoint = None if self.centre.any() else np.zeros(3)
        return Cloud(
            device,
            downsample(device, device.upload(self.matched), spacing),
            spacing,
            False,
            viewpoint,
        )


def prepare(
    device: Device, name: str, points: Array, rough_pose: Pose | None, settings: Settings
) -> Station:
    some = sample(points)
    centre, radius = extent_of(some) if len(some) else (np.zeros(3), 0.0)
    centre = centre * (np.linalg.norm(centre) > 10 * radius)
    chunks = (points[first : first + _CHUNK] for first in range(0, len(points) + 1, _CHUNK))
    shown = np.concatenate(
        [as_xyz(part.compress(usable(part), axis=0) - centre) for part in chunks]
    )
    spacing = _FINER * settings.voxel_size or _spacing(device, shown, radius)
    if settings.subsample:
        shown = device.download(downsample(device, device.upload(shown), spacing / _FINER))
    matched = shown
    if settings.remove_vegetation and len(shown):
        on_device = device.upload(shown)
        judged = Cloud(device, downsample(device, on_device, spacing / 2), spacing / 2, False)
        matched = shown.compress(~is_vegetation(judged, on_device), axis=0)
    return Station(name, centre, spacing, shown, matched, rough_pose)


def _spacing(device: Device, points: Array, radius: float) -> float:
    """Most points lie near the scanner, so their radius alone would give too fine a spacing."""
    spacing = max(radius, 1e-5) * max(1 / 60, 1.5 / math.sqrt(len(points) + 1))
    some = device.upload(points[:: len(points) // _CHUNK | 1])
    for _ in range(2):
        spacing *= max(math.sqrt(len(downsample(device, some, spacing)) / _MATCHED_POINTS), 1)
    return spacing
