"""The self-filter: the robot's own posts, a cart or a follower would hold the pose still."""

import numpy as np

from ...cloud.downsampling import take
from ...cloud.scales import Scales
from ...cloud.visibility import VisibilityImages
from ...compute.device import Buffer, Device
from ...geometry import Array
from ..tuning import LocalMapTuning

_IDENTITY = np.eye(4)


class SelfFilter:
    """Masks what has travelled with the sensor through the latest two keyframes."""

    def __init__(self, device: Device, tuning: LocalMapTuning) -> None:
        self._device = device
        self._tuning = tuning
        self._mask: VisibilityImages | None = None

    def learn(
        self, images: VisibilityImages, points: Buffer, sensor_origin: Array, scales: Scales
    ) -> None:
        """`points` are those that made the latest of the `images`."""
        carried = images.carried(points, scales.tolerance, self._tuning.self_filter_range)
        if len(carried) < self._tuning.min_self_points:
            self._mask = None
            return
        self.mask(take(self._device, points, carried), sensor_origin, scales)

    def mask(self, own_points: Buffer, sensor_origin: Array, scales: Scales) -> None:
        """Mask whatever is later seen at these points' places in the base frame."""
        if self._mask is None:
            self._mask = VisibilityImages(self._device, scales.planar, count=2)
        self._mask.add(own_points, sensor_origin, _IDENTITY, 2 * scales.spacing)

    def kept(self, points: Buffer, scales: Scales) -> Buffer | None:
        """The indices of the points that are not masked; None if there is no mask."""
        return None if self._mask is None else self._mask.unseen(points, scales.tolerance)
