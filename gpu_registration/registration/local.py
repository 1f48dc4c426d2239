"""A local method on a pair: ICP from coarse to fine, by more than one way in."""

from collections.abc import Iterator
from typing import NamedTuple

from ..cloud.cloud import Cloud
from ..geometry import Pose
from ..settings import Settings
from . import icp
from .match import Match


class _Stage(NamedTuple):
    source: int
    target: int
    """How often each is coarsened."""
    wide: float
    """The robust scale to start from, in the target's spacings."""
    precision: float


# Most steps are taken with a ninth of the source's points; all of them only finish.
_STAGES = _Stage(2, 2, 8, 0.1), _Stage(1, 1, 6, 0.1), _Stage(1, 0, 1, 0.1), _Stage(0, 0, 0, 0.08)


def nearest_match(
    source: Cloud,
    target: Cloud,
    initial: Pose,
    method: str,
    settings: Settings,
    thorough: bool = True,
) -> Match:
    """Thinner clouds give a wider basin. Where one way in leads astray, the next is tried."""
    matches, used = [], 0
    for pose, coarsest in _ways_in(source, target, initial, method, thorough):
        for stage in _STAGES[2 - coarsest :]:
            pair = _coarsened(source, stage.source), _coarsened(target, stage.target)
            if (left := settings.max_iterations - used) > 0:
                pose, _, iterations = icp.refine(
                    *(*pair, pose, method),
                    spacing=pair[1].spacing,
                    wide=stage.wide,
                    max_iterations=min(left, settings.max_iterations // 6 + 1),
                    trim=settings.trim,
                    precision=stage.precision / (2 if method == "icp" else 1),
                )
                used += iterations
            if stage.target == 1 and Match(*pair, pose).is_astray:
                break
        else:
            matches.append(Match(source, target, pose, used))
            if not matches[-1].fault and not (method == "icp" and _is_trapped(matches[-1])):
                break
    return max(matches, key=lambda match: match.score) if len(matches) > 1 else matches[0]


def _ways_in(
    source: Cloud, target: Cloud, initial: Pose, method: str, thorough: bool
) -> Iterator[tuple[Pose, int]]:
    """Poses to start from, and how coarsely."""
    yield initial, 1
    if method == "icp":  # a lidar's rings trap it, and do not trap point-to-plane
        yield nearest_match(source, target, initial, "icp-plane", Settings()).pose, 0
        return
    yield initial, 0
    if thorough:
        centred = initial.copy()
        middles = [cloud.coarse.host.mean(axis=0) for cloud in (source, target)]
        centred[:3, 3] = middles[1] - initial[:3, :3] @ middles[0]
        yield centred, 2


def _coarsened(cloud: Cloud, times: int) -> Cloud:
    return _coarsened(cloud.coarse, times - 1) if times else cloud


def _is_trapped(match: Match) -> bool:
    """Whether the surfaces still pull the pose on to a better one."""
    pulled = icp.refine(match.source.coarse, match.target.coarse, match.pose, max_iterations=3).pose
    return Match(match.source, match.target, pulled).overlap > match.overlap + 0.01
