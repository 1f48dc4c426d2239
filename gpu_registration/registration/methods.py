"""Each method as a function from two clouds to a judged match."""

from collections.abc import Iterator

from ..cloud.cloud import Cloud
from ..errors import SettingError
from ..geometry import Pose
from ..settings import Settings
from . import ars, icp, region_features, top_view
from .verification import Match, best_of, is_apart


def align(source: Cloud, target: Cloud, initial: Pose, settings: Settings) -> Match:
    """The pose T_target_source by `settings.method`. Global methods ignore `initial`."""
    method = settings.method
    if method == "ars":
        return best_refined(source, target, next(global_guesses(source, target)) or [initial])
    if method == "region-features":
        guesses = region_features.placements(source, target, settings.region_radius)
        return best_refined(source, target, guesses or [initial], "nicp")
    if method == "auto":
        local = _local(source, target, initial, "icp-plane" if source.planar else "gicp", settings)
        if local.is_certain:
            return local
        found = search(source, target, local.pose, None, settings.region_radius)
        return local if not local.fault and local.score > 0.95 * found.score else found
    return _local(source, target, initial, method, settings)


def search(
    source: Cloud, target: Cloud, guess: Pose, prior: ars.Prior | None, region_radius: float = 0.0
) -> Match:
    """The best of `guess` and of what the global matchers find."""
    matches: list[Match] = []
    for guesses in global_guesses(source, target, prior, region_radius):
        matches.append(best_refined(source, target, [*guesses, guess]))
        if matches[-1].is_certain:
            break
    return best_of(matches)


def global_guesses(
    source: Cloud, target: Cloud, prior: ars.Prior | None = None, region_radius: float = 0.0
) -> Iterator[list[Pose]]:
    """Batches of likely poses, the cheapest to find first."""
    if source.planar:
        count = 8 if prior is None else 4
        yield ars.placements(source.device, source.host, target.host, target.spacing, prior, count)
    else:
        yield top_view.placements(source, target, prior)
        yield region_features.placements(source, target, region_radius)


def best_refined(
    source: Cloud, target: Cloud, guesses: list[Pose], method: str = "icp-plane"
) -> Match:
    """In 3D, thinner clouds first pick out the guesses that are worth refining in full."""
    if not source.planar:
        rough = _refined(source.coarse, target.sparse, guesses, "icp-plane", 1.5, 0.1)
        rough.sort(key=lambda match: -match.score)
        guesses = [match.pose for match in rough[:3] if match.score >= 0.8 * rough[0].score]
    return best_of(_refined(source, target, guesses, method, 1.5 if source.planar else 1, 0.03))


def check_method(method: str, planar: bool) -> None:
    if planar and method in ("nicp", "region-features"):
        raise SettingError(f"method {method} needs 3D points; in 2D use auto, ars or an ICP")


def _refined(
    source: Cloud, target: Cloud, guesses: list[Pose], method: str, wide: float, precision: float
) -> list[Match]:
    matches: list[Match] = []
    for guess in guesses:
        if all(is_apart(guess, match.pose, source) for match in matches):
            fit = icp.refine(source, target, guess, method, wide=wide, precision=precision)
            matches.append(Match(source, target, fit.pose, fit.iterations))
    return matches


def _local(source: Cloud, target: Cloud, initial: Pose, method: str, settings: Settings) -> Match:
    """Thinner clouds give a wider basin. Where one way in leads astray, the next is tried."""
    matches, used = [], 0
    for thinnings in ((3,), (), (9, 3)):
        pose = initial
        for factor in (*thinnings, 1):
            if left := settings.max_iterations - used:
                pose, _, iterations = icp.refine(
                    *(_thinned(source, factor), _thinned(target, factor), pose, method),
                    wide={1: 1, 3: 6, 9: 8}[factor],
                    max_iterations=min(left, settings.max_iterations // 6 + 1)
                    if factor > 1
                    else min(left, 25),
                    trim=settings.trim,
                    precision=0.1 if factor > 1 else 0.04,
                )
                used += iterations
        matches.append(Match(source, target, pose, used))
        if matches[-1].is_certain or (len(matches) == 1 and not matches[0].fault):
            return matches[-1]
    return max(matches, key=lambda match: match.score)


def _thinned(cloud: Cloud, factor: int) -> Cloud:
    return cloud if factor == 1 else _thinned(cloud.coarse, factor // 3)
