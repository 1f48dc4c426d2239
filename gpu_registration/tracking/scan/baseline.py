"""How good a lidar's matches have lately been."""

import math
from typing import NamedTuple

from ...compute.algebra import running_mean
from ..tuning import BaselineTuning


class ScoreBaseline(NamedTuple):
    """Among trees the best scores are worse than a wrong one indoors, so no fixed bar would do.

    All are in nats. They are infinite until there has been a match.
    """

    score: float = math.inf
    log_odds: float = math.inf
    """The running mean of the evidence alone, without the prior."""
    spread: float = 0.0
    """The mean absolute deviation of the log-odds."""
    min_score: float = math.inf
    """The least that is still usual."""
    min_log_odds: float = math.inf
    suspect_log_odds: float = -math.inf
    """Below this, a match is suspected of being in a place that only looks alike."""

    def updated(self, score: float, log_odds: float, tuning: BaselineTuning) -> "ScoreBaseline":
        if self.score == math.inf:
            mean_score = mean_log_odds = log_odds
            spread = 0.0
        else:
            mean_score = running_mean(self.score, score, tuning.rate)
            mean_log_odds = running_mean(self.log_odds, log_odds, tuning.rate)
            spread = running_mean(self.spread, abs(log_odds - self.log_odds), tuning.rate / 2)
        drop = max(tuning.min_drop, tuning.drop_spreads * spread)
        return ScoreBaseline(
            score=mean_score,
            log_odds=mean_log_odds,
            spread=spread,
            min_score=mean_score - drop,
            min_log_odds=mean_log_odds - drop,
            suspect_log_odds=mean_log_odds - drop - tuning.min_drop,
        )
