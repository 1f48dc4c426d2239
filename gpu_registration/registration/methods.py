"""Each method as a function from two clouds to a judged match."""

from collections.abc import Iterator

from ..cloud.cloud import Cloud
from ..errors import SettingError
from ..geometry import Pose
from ..settings import Settings
from . import ars, icp, local, region_features, top_view
from .judgement import MARGIN
from .match import Match, best_of, is_apart


def align(source: Cloud, target: Cloud, initial: Pose, settings: Settings) -> Match:
    """The pose T_target_source by `settings.method`. Global methods ignore `initial`."""
    method = settings.method
    if method == "ars":
        return best_refined(source, target, next(global_guesses(source, target)) or [initial])
    if method == "region-features":
        guesses = region_features.placements(source, target, settings.region_radius)
        return best_refined(source, target, guesses or [initial], "nicp")
    if method == "auto":
        near = local.nearest_match(
            source,
            target,
            initial,
            "icp-plane" if source.planar else "gicp",
            settings,
            thorough=False,
        )
        if near.is_certain:
            return near
        found = search(source, target, near.pose, None, settings.region_radius)
        return near if not near.fault and near.score > found.score - MARGIN else found
    return local.nearest_match(source, target, initial, method, settings)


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
        guesses = [match.pose for match in rough[:3] if match.score > rough[0].score - 3 * MARGIN]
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
