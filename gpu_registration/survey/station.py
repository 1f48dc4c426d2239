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

_SEARCH_POINTS = 30_000  # About this many of a station's points enter the search for a pose.
_FINE_RATIO = 5  # The fine adjustment uses a spacing that is this many times smaller.
_CHUNK_POINTS = 1 << 20  # Points are converted in chunks, so that no whole copy is in float64.


@dataclasses.dataclass(frozen=True, eq=False)
class Station:
    """Points are float32 about `centre`, so coordinates such as UTM lose nothing."""

    name: str
    centre: Array
    """In the file's frame: its origin, unless that is far from the points."""
    spacing: float
    """Of the points in the search for a pose."""
    points: Array
    """For the merged cloud."""
    match_points: Array
    """The same, without vegetation."""
    rough_pose: Pose | None

    @property
    def fine_spacing(self) -> float:
        return self.spacing / _FINE_RATIO

    def cloud(self, device: Device, spacing: float) -> Cloud:
        points = downsample(device, device.upload(self.match_points), spacing)
        viewpoint = None if self.centre.any() else np.zeros(3)
        return Cloud(device, points, spacing=spacing, planar=False, viewpoint=viewpoint)


def prepare(
    device: Device, name: str, points: Array, rough_pose: Pose | None, settings: Settings
) -> Station:
    sampled = sample(points)
    centre, radius = extent_of(sampled) if len(sampled) else (np.zeros(3), 0.0)
    if np.linalg.norm(centre) <= 10 * radius:
        centre = np.zeros(3)  # The file's origin is near enough to be the scanner.
    chunks = []
    for first in range(0, len(points) + 1, _CHUNK_POINTS):
        chunk = points[first : first + _CHUNK_POINTS]
        chunks.append(as_xyz(chunk.compress(usable(chunk), axis=0) - centre))
    centred = np.concatenate(chunks)
    del chunks

    spacing = _FINE_RATIO * settings.voxel_size or _search_spacing(device, centred, radius)
    if settings.subsample:
        centred = device.download(downsample(device, device.upload(centred), spacing / _FINE_RATIO))
    match_points = centred
    if settings.remove_vegetation and len(centred):
        on_device = device.upload(centred)
        downsampled = downsample(device, on_device, spacing / 2)
        cloud = Cloud(device, downsampled, spacing=spacing / 2, planar=False)
        match_points = centred.compress(~is_vegetation(cloud, on_device), axis=0)
    return Station(
        name=name,
        centre=centre,
        spacing=spacing,
        points=centred,
        match_points=match_points,
        rough_pose=rough_pose,
    )


def _search_spacing(device: Device, points: Array, radius: float) -> float:
    """Most points lie near the scanner, so their radius alone would give too fine a spacing."""
    spacing = max(radius, 1e-5) * max(1 / 60, 1.5 / math.sqrt(len(points) + 1))
    stride = (len(points) // _CHUNK_POINTS) | 1
    sampled = device.upload(points[::stride])
    for _ in range(2):
        # The points cover surfaces, so their number falls with the square of the spacing.
        count = len(downsample(device, sampled, spacing))
        spacing *= max(math.sqrt(count / _SEARCH_POINTS), 1)
    return spacing
