"""How much of a scan is new. Scans that show the same things count once."""

import math
from typing import NamedTuple

import numpy as np

from ...geometry import Array
from ..keyframe import Keyframe
from .tuning import LOCALISER

_SAMPLE = 64  # beams, which are enough for their mean direction


class Viewpoints(NamedTuple):
    """The poses in odom whose scans have been counted lately, the oldest first."""

    features: Array = np.zeros((0, 6))
    """The position and the gaze, both in metres."""
    travels: Array = np.zeros(0)

    def novelty_of(self, keyframe: Keyframe) -> tuple[float, "Viewpoints"]:
        """From 0 to 1 views, by the distance from the nearest of them; and those for the next."""
        view_length = LOCALISER.view_steps * keyframe.scales.submap_step
        first = self.travels.searchsorted(
            keyframe.travel - LOCALISER.remembered_views * view_length
        )
        features = self.features[first:]

        feature = np.concatenate([keyframe.pose[:3, 3], _gaze_of(keyframe)])
        offsets = features - feature
        distance = math.sqrt(np.einsum("ij,ij->i", offsets, offsets).min(initial=math.inf))
        novelty = min(distance / view_length, 1.0)
        if novelty < LOCALISER.min_novelty:
            return 0.0, self
        return novelty, Viewpoints(
            features=np.concatenate([features, feature[None]]),
            travels=np.concatenate([self.travels[first:], [keyframe.travel]]),
        )


def _gaze_of(keyframe: Keyframe) -> Array:
    """The mean direction of its beams in odom, times a lever arm.

    So a turn on the spot shows something new to a narrow view, and nothing to one all round.
    """
    beams = keyframe.points[:: len(keyframe.points) // _SAMPLE + 1]
    weights = 1 / np.maximum(np.sqrt(np.einsum("ij,ij->i", beams, beams)), 1e-3)
    mean_direction = weights @ beams / max(len(beams), 1)
    lever_arm = LOCALISER.gaze_lever_arm * keyframe.scales.typical_range
    return np.asarray(lever_arm * keyframe.pose[:3, :3] @ mean_direction)
