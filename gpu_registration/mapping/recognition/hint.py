"""A pose that the user suggests. It says where to look first, and is never taken unchecked."""

import logging
import math
from collections.abc import Callable
from typing import NamedTuple

from ...geometry import Pose, flattened, separation
from ...registration.ars import Prior
from .tuning import HINT, HintPrior

_log = logging.getLogger(__name__)


class HintOutcome(NamedTuple):
    is_accepted: bool
    verdict: str
    """In a few words, as they would follow "the initial pose"."""


class Hint(NamedTuple):
    T_map_odom: Pose
    prior: HintPrior = HINT.given
    on_outcome: Callable[[HintOutcome], None] | None = None
    """It is called on the mapper's thread."""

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
        if T_map_query is None:
            self.conclude(HintOutcome(False, "is rejected"), "the scans do not fit the map near it")
            return
        distance, angle = self._offset(T_map_query, T_odom_query)
        reason = f"the scans fit the map {distance:.2f} m and {math.degrees(angle):.0f}° from it"
        self.conclude(HintOutcome(True, "is accepted"), reason)

    def conclude(self, outcome: HintOutcome, reason: str) -> None:
        level = logging.INFO if outcome.is_accepted else logging.WARNING
        _log.log(level, "the %s %s: %s", self.prior.name, outcome.verdict, reason)
        if self.on_outcome is not None:
            self.on_outcome(outcome)

    def _offset(self, T_map_query: Pose, T_odom_query: Pose) -> tuple[float, float]:
        return separation(self.window(T_odom_query).pose, flattened(T_map_query))
