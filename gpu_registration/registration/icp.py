"""ICP: point-to-point, point-to-plane, generalised and normal (kernels/icp.h and nicp.h)."""

import functools

import numpy as np

from ..cloud.cloud import Cloud
from ..geometry import Pose
from .optimiser import Equations, Fit, optimise

_KERNELS = {
    "icp": "match_points",
    "icp-plane": "match_planes",
    "gicp": "match_discs",
    "nicp": "match_projected",
}
_NICP_DAMPING = 1e-3


def refine(
    source: Cloud,
    target: Cloud,
    pose: Pose,
    method: str = "icp-plane",
    *,
    spacing: float = 0.0,
    wide: float = 2.0,
    max_iterations: int = 30,
    trim: float = 0.0,
    precision: float = 0.01,
) -> Fit:
    """The nearest optimum to `pose`. The robust scale starts at `wide` times `spacing`.

    That is the wider of the clouds' spacings, unless it is given.
    """
    spacing = spacing or max(source.spacing, target.spacing)
    measure = functools.partial(_measure, source, target, method, trim)
    if method == "icp":  # its errors include the gaps between samples, so its scale stays wider
        fine, solve = spacing, Equations.svd_step
    else:
        damping = _NICP_DAMPING if method == "nicp" else 0.0
        fine, solve = spacing / 3, functools.partial(Equations.newton_step, damping=damping)
    return optimise(measure, pose, wide * spacing, fine, max_iterations, solve, precision)


def _measure(
    source: Cloud, target: Cloud, method: str, trim: float, pose: Pose, scale: float
) -> Equations:
    reach = max(2 * scale, 2.5 * target.spacing)
    if trim:
        reach = _trimmed_reach(source, target, pose, reach, trim)
    arguments = [source.points, pose, target.points, *target.grid.arguments, reach, scale]
    if method != "icp":
        arguments += [1 / source.rotation_scale, target.surfaces]
    if method in ("gicp", "nicp"):
        arguments += [source.surfaces]
    if method == "nicp":
        arguments += target.image
    sums = source.device.reduce(_KERNELS[method], len(source), *arguments)
    return Equations(sums, source.planar, source.rotation_scale)


def _trimmed_reach(source: Cloud, target: Cloud, pose: Pose, reach: float, trim: float) -> float:
    """The length that leaves out the longest `trim` of the pairs."""
    nearest = target.grid.nearest(source.points, pose, reach)
    counts = source.device.reduce(
        "count_pair_lengths", len(source), source.points, pose, target.points, nearest, reach
    ).cumsum()
    last_bin = int(np.searchsorted(counts, (1 - trim) * counts[-1]))
    return reach * ((last_bin + 1) / len(counts)) ** 2
