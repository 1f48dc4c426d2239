"""A pose that the user suggests: where to look first, and never taken unchecked."""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

from ...geometry import Pose, flattened, separation
from ...registration.ars import Prior
from .hypotheses import Candidate

_log = logging.getLogger(__name__)
_DISTANCE, _ANGLE = 2.0, 0.8  # metres and radians by which a click in RViz may be off


class Hint(NamedTuple):
    T_map_odom: Pose

    def prior(self, pose: Pose) -> Prior:
        """For what has `pose` in odom."""
        return Prior(flattened(self.T_map_odom @ pose), _DISTANCE, _ANGLE)

    def verdict(self, found: Sequence[Candidate], pose: Pose) -> Candidate | None:
        """The candidate that bears it out, if one does. Either way the user is told."""
        hinted = self.prior(pose).pose
        gaps = [(each, *separation(hinted, flattened(each.pose))) for each in found]
        near = [each for each in gaps if each[1] < 1.5 * _DISTANCE and each[2] < 1.5 * _ANGLE]
        best = max(near, key=lambda each: each[0].score - 2 * each[1] ** 2, default=None)
        if best is None or best[0].score <= 0:
            _log.warning("the initial pose is rejected: the scans do not fit the map near it")
            return None
        text = "the initial pose is accepted: the scans fit the map %.2f m and %.0f° from it"
        _log.info(text, best[1], math.degrees(best[2]))
        return best[0]
