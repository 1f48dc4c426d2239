"""A pose that the user suggests. It says where to look first, and is never taken unchecked."""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

from ...geometry import Pose, flattened, separation
from ...registration.ars import Prior
from ..tuning import HINT
from .hypotheses import Hypothesis

_log = logging.getLogger(__name__)


class Hint(NamedTuple):
    T_map_odom: Pose

    def window(self, T_odom_query: Pose) -> Prior:
        """The part of the map in which to search for a query."""
        return Prior(flattened(self.T_map_odom @ T_odom_query), HINT.distance, HINT.angle)

    def confirmed_by(
        self, hypotheses: Sequence[Hypothesis], T_odom_query: Pose
    ) -> Hypothesis | None:
        """The hypothesis that bears the hint out, if one does. Either way the user is told."""
        hinted_pose = self.window(T_odom_query).pose

        def offset(hypothesis: Hypothesis) -> tuple[float, float]:
            return separation(hinted_pose, flattened(hypothesis.pose))

        def is_near(hypothesis: Hypothesis) -> bool:
            distance, angle = offset(hypothesis)
            return max(distance / HINT.distance, angle / HINT.angle) < HINT.acceptance_factor

        def log_posterior(hypothesis: Hypothesis) -> float:
            distance, _ = offset(hypothesis)
            return hypothesis.score - HINT.distance_penalty * distance**2

        best = max(filter(is_near, hypotheses), key=log_posterior, default=None)
        if best is None or best.score <= 0:
            _log.warning("the initial pose is rejected: the scans do not fit the map near it")
            return None
        distance, angle = offset(best)
        _log.info(
            "the initial pose is accepted: the scans fit the map %.2f m and %.0f° from it",
            distance,
            math.degrees(angle),
        )
        return best
