"""A pose that the user suggests. It says where to look first, and is never taken unchecked."""

import logging
import math
from typing import NamedTuple

from ...geometry import Pose, flattened, separation
from ...registration.ars import Prior
from .tuning import HINT, HintPrior

_log = logging.getLogger(__name__)


class Hint(NamedTuple):
    T_map_odom: Pose
    prior: HintPrior = HINT.given

    def window(self, T_odom_query: Pose) -> Prior:
        """The part of the map in which to search for a query."""
        return Prior(flattened(self.T_map_odom @ T_odom_query), HINT.distance, HINT.angle)

    def log_prior(self, T_map_query: Pose, T_odom_query: Pose) -> float:
        """Nats by which the hint makes a pose likelier than all that are far from it.

        A hint is a Gaussian, or else wrong. With Mahalanobis's distance d from it,
        log prior = max(peak - d^2 / 2, 0).
        """
        prior = self.prior
        distance, angle = self._offset(T_map_query, T_odom_query)
        d2 = (distance / prior.distance_sigma) ** 2 + (angle / prior.angle_sigma) ** 2
        return max(prior.peak - d2 / 2, 0.0)

    def report(self, T_map_query: Pose | None, T_odom_query: Pose) -> None:
        """Tell the user of the pose near the hint at which the scans fit, if there is one."""
        name = self.prior.name
        if T_map_query is None:
            _log.warning("the %s is rejected: the scans do not fit the map near it", name)
            return
        distance, angle = self._offset(T_map_query, T_odom_query)
        _log.info(
            "the %s is accepted: the scans fit the map %.2f m and %.0f° from it",
            name,
            distance,
            math.degrees(angle),
        )

    def _offset(self, T_map_query: Pose, T_odom_query: Pose) -> tuple[float, float]:
        return separation(self.window(T_odom_query).pose, flattened(T_map_query))
