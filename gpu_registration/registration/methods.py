"""Each method as a function from two clouds to a judged match."""

from ..cloud.cloud import Cloud
from ..errors import SettingError
from ..geometry import Pose
from ..settings import Settings
from . import ars, icp
from .verification import Match, best_of, is_apart


def align(source: Cloud, target: Cloud, initial: Pose, settings: Settings) -> Match:
    """The pose T_target_source by `settings.method`. Global methods ignore `initial`."""
    method = settings.method
    if method == "ars":
        return best_refined(source, target, global_guesses(source, target) or [initial])
    if method == "auto":
        return _automatic(source, target, initial, settings)
    return _local(source, target, initial, method, settings)


def _automatic(source: Cloud, target: Cloud, initial: Pose, settings: Settings) -> Match:
    local = _local(source, target, initial, "icp-plane" if source.planar else "gicp", settings)
    if local.is_certain:
        return local
    found = best_refined(source, target, [*global_guesses(source, target), local.pose])
    return local if not local.fault and local.score > 0.95 * found.score else found


def _local(source: Cloud, target: Cloud, initial: Pose, method: str, settings: Settings) -> Match:
    """Coarse clouds give a wide basin; where that leads astray, the guess is refined as it is."""
    budget = settings.max_iterations
    rough = icp.refine(
        source.coarse,
        target.coarse,
        initial,
        method,
        wide=6,
        max_iterations=max(budget * 2 // 3, 1),
        trim=settings.trim,
        precision=0.05,
    )
    matches, used = [], rough.iterations
    for start in (rough.pose, initial):
        if used < budget:
            fit = icp.refine(
                source,
                target,
                start,
                method,
                wide=1,
                max_iterations=budget - used,
                trim=settings.trim,
            )
            start, used = fit.pose, used + fit.iterations
        matches.append(Match(source, target, start, used))
        if matches[0].is_certain:
            break
    return max(matches, key=lambda match: match.score) if len(matches) > 1 else matches[0]


def global_guesses(source: Cloud, target: Cloud, prior: ars.Prior | None = None) -> list[Pose]:
    if not source.planar:
        return []
    return ars.placements(
        source.device, source.host, target.host, target.spacing, prior, 8 if prior is None else 4
    )


def best_refined(source: Cloud, target: Cloud, guesses: list[Pose]) -> Match:
    matches: list[Match] = []
    for guess in guesses:
        if all(is_apart(guess, match.pose, source) for match in matches):
            fit = icp.refine(source, target, guess, wide=1.5)
            matches.append(Match(source, target, fit.pose, fit.iterations))
    return best_of(matches)


def check_method(method: str, planar: bool) -> None:
    if planar and method in ("nicp", "region-features"):
        raise SettingError(f"method {method} needs 3D points; in 2D use auto, ars or an ICP")
