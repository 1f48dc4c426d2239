"""How much of a scan is new. Scans that show the same things count once."""

import math
from typing import NamedTuple

import numpy as np

from ...geometry import Array
from ..keyframe import Keyframe
from .tuning import LOCALISER


class Viewpoints(NamedTuple):
    """The poses in odom whose scans have been counted lately, the oldest first."""

    features: Array = np.zeros((0, 6))
    """The position, and the forward axis times a lever arm. So distances are in metres."""
    travels: Array = np.zeros(0)

    def novelty_of(self, keyframe: Keyframe) -> tuple[float, "Viewpoints"]:
        """From 0 to 1 views, by the distance from the nearest of them; and those for the next."""
        view_length = LOCALISER.view_steps * keyframe.scales.submap_step
        first = self.travels.searchsorted(
            keyframe.travel - LOCALISER.remembered_views * view_length
        )
        features = self.features[first:]

        # A turn counts as much as it does in `Keyframe.travel`.
        lever_arm = keyframe.scales.typical_range / 4
        feature = np.concatenate([keyframe.pose[:3, 3], lever_arm * keyframe.pose[:3, 0]])
        offsets = features - feature
        distance = math.sqrt(np.einsum("ij,ij->i", offsets, offsets).min(initial=math.inf))
        novelty = min(distance / view_length, 1.0)
        if novelty < LOCALISER.min_novelty:
            return 0.0, self
        return novelty, Viewpoints(
            features=np.concatenate([features, feature[None]]),
            travels=np.concatenate([self.travels[first:], [keyframe.travel]]),
        )
