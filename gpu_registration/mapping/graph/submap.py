"""Gathers keyframes into submaps, and says how far odometry can be trusted between them."""

import collections
from typing import NamedTuple

import numpy as np

from ...cloud.downsampling import first_in_each_voxel, take
from ...cloud.motion import move
from ...cloud.scales import Scales
from ...compute.device import Device
from ...geometry import Array, Pose, inverse
from .atlas import Submap, View

_MOST_KEYFRAMES = 14
_MOST_VIEWS = 8  # of those between keyframes


class Placed(NamedTuple):
    points: Array
    pose: Pose


class SubmapBuilder:
    def __init__(self) -> None:
        self._keyframes: collections.deque[Placed] = collections.deque(maxlen=_MOST_KEYFRAMES)
        self._key_views: list[View] = []
        self._other_views: collections.deque[View] = collections.deque(maxlen=_MOST_VIEWS)
        self.fresh = 0
        """How many keyframes no submap has yet."""

    @property
    def views(self) -> list[View]:
        return [*self._key_views, *self._other_views]

    def add_view(self, view: View, is_keyframe: bool) -> None:
        (self._key_views if is_keyframe else self._other_views).append(view)

    def add(self, keyframe: Placed) -> None:
        self._keyframes.append(keyframe)
        self.fresh += 1

    def forget(self) -> None:
        """Later keyframes may not line up with those so far."""
        self._keyframes.clear()
        self.fresh = 0

    def peek(self, device: Device, scales: Scales, travel: float) -> Submap:
        """The submap that ends at the latest keyframe."""
        latest = list(self._keyframes)[::-1]
        if not scales.planar:  # one laser scan is too little to know a place by, so those overlap
            latest = latest[: max(self.fresh, 1) : 3]
        anchor, spacing = latest[0].pose, scales.match_spacing
        to_anchor = inverse(anchor)
        moved = [move(device, device.upload(points), to_anchor @ pose) for points, pose in latest]
        merged = device.upload(np.concatenate([device.download(points) for points in moved]))
        kept = first_in_each_voxel(device, merged, spacing / 2 if scales.planar else spacing)
        seen = int(np.searchsorted(device.download(kept), len(moved[0])))
        points = device.download(take(device, merged, kept))
        return Submap(
            anchor, points, seen, spacing, self.views, travel, scales.submap_step, scales.planar
        )

    def next(self) -> None:
        self._key_views.clear()
        self._other_views.clear()
        self.fresh = 0
