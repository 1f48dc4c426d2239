"""A lidar's range limit, which no message gives reliably, from each scan's furthest returns."""

import math
from typing import NamedTuple

from ...compute import algebra
from ...geometry import Array
from ..tuning import ScanTuning


def furthest_real_range(points: Array, tuning: ScanTuning) -> tuple[float, bool]:
    """How far the real returns reach, and whether there are false ones beyond that.

    Some drivers put a beam that hit nothing at full range. No real surface is so round a shell.
    """
    shell = algebra.outer_shell(points, tuning.shell_sample, tuning.shell_thickness)
    min_count = max(tuning.min_shell_share * shell.sampled, tuning.min_shell_points)
    if shell.count < min_count or shell.concentration > tuning.max_shell_concentration:
        return algebra.furthest_range(points), False
    return shell.range * (1 - 2 * tuning.shell_thickness), True


class RangeLimit(NamedTuple):
    metres: float = math.inf
    """The range at which the lidar stops seeing; infinite while the surroundings end sooner."""
    last_furthest: float = 0.0

    def updated(self, furthest: float, moved: float, voxel: float) -> "RangeLimit":
        """At a keyframe whose returns reach so far, and that has `moved` since the last.

        A furthest return that stays as far while the sensor moves is no surface, but the limit.
        """
        if moved <= voxel / 2:
            return RangeLimit(self.metres, furthest)
        has_stayed = abs(furthest - self.last_furthest) < moved / 2
        return RangeLimit(furthest if has_stayed else math.inf, furthest)
