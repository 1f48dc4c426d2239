"""ICP: point-to-point, point-to-plane, generalised and normal (kernels/icp.h and nicp.h).

Each variant is a kernel that pairs the points and adds up their residuals. The steps between passes
are the one solver's (kernels/solver.h), with no prior.
"""

import numpy as np

from ..cloud.cloud import Cloud
from ..compute import algebra
from ..compute.algebra import Problem, Solution
from ..geometry import Array, Pose
from .procrustes import best_rotation

_KERNELS = {
    "icp": "match_points",
    "icp-plane": "match_planes",
    "gicp": "match_discs",
    "nicp": "match_projected",
}
_NICP_DAMPING = 1e-3  # of the pairs' weight, as Serafin and Grisetti damp their steps
_IDENTITY = np.eye(4)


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
) -> Solution:
    """The nearest optimum to `pose`. The robust kernel's scale starts at `wide` times `spacing`.

    That is the wider of the clouds' spacings, unless it is given. It stops at a step of `precision`
    times the final scale.
    """
    spacing = spacing or max(source.spacing, target.spacing)
    # Point-to-point errors include the gaps between samples, so their kernel stays wider.
    final_scale = spacing if method == "icp" else spacing / 3
    problem = Problem(
        is_planar=source.planar,
        start=pose,
        start_scale=wide * spacing,
        final_scale=final_scale,
        precision=precision,
        max_iterations=max_iterations,
        rotation_scale=source.rotation_scale,
        noise_variance=final_scale**2,
        damping=_NICP_DAMPING if method == "nicp" else 0.0,
    )
    solution = algebra.initial_solution(problem)
    while not solution.is_final:
        sums = _pass(source, target, solution, method=method, trim=trim)
        if method == "icp":
            step = _closed_form_step(sums, source.planar)
            solution = algebra.advance_by_step(problem, solution, sums=sums, step=step)
        else:
            solution = algebra.advance_by_pairs(problem, solution, sums)
    return solution


def _pass(source: Cloud, target: Cloud, solution: Solution, *, method: str, trim: float) -> Array:
    pose = solution.pose
    radius = max(2 * solution.scale, 2.5 * target.spacing)
    if trim:
        radius = _trimmed_radius(source, target, pose, radius=radius, trim=trim)
    arguments = [source.points, pose, target.points, *target.grid.arguments, radius, solution.scale]
    if method != "icp":
        arguments += [1 / source.rotation_scale, target.surfaces]
    if method in ("gicp", "nicp"):
        arguments += [source.surfaces]
    if method == "nicp":
        arguments += target.image
    return source.device.reduce(_KERNELS[method], len(source), *arguments)


def _closed_form_step(sums: Array, planar: bool) -> Array:
    """The rigid motion that best lays the paired points on each other, by SVD."""
    moments = algebra.point_moments(sums)
    rotation = np.eye(4)
    rotation[:3, :3] = best_rotation(moments.cross_covariance, planar)
    step = algebra.twist_between(_IDENTITY, rotation)
    step[:3] = moments.target_mean - rotation[:3, :3] @ moments.source_mean
    return step


def _trimmed_radius(
    source: Cloud, target: Cloud, pose: Pose, *, radius: float, trim: float
) -> float:
    """The length that leaves out the longest `trim` of the pairs."""
    nearest = target.grid.nearest(source.points, pose, radius)
    counts = source.device.reduce(
        "count_pair_lengths", len(source), source.points, pose, target.points, nearest, radius
    ).cumsum()
    last_bin = int(np.searchsorted(counts, (1 - trim) * counts[-1]))
    return radius * ((last_bin + 1) / len(counts)) ** 2
