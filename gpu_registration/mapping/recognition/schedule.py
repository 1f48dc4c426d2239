"""When to search next. Most searches settle nothing, so the interval between them grows."""

import math
from typing import NamedTuple

from .tuning import BackOff


class SearchSchedule(NamedTuple):
    """Both are in views. The first search is due at once."""

    interval: float = 0.0
    waited: float = 0.0

    @property
    def is_due(self) -> bool:
        return self.waited >= self.interval

    def after(self, views: float) -> "SearchSchedule":
        return SearchSchedule(self.interval, self.waited + views)

    def after_search(self, back_off: BackOff) -> "SearchSchedule":
        interval = back_off.growth * self.interval + back_off.increment
        return SearchSchedule(min(interval, back_off.max_interval), waited=0.0)


DUE_AT_ONCE = math.inf
"""So many views make any search due."""
