"""The one optimiser: iteratively reweighted least squares, under a shrinking robust scale.

A method supplies `measure(pose, scale)`, which runs a kernel and returns the sums described in
kernels/equations.h. Steps are six-vectors in metres: rotation is multiplied by the lever.
"""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyev
from scipy.spatial.transform import Rotation

from ..geometry import ALL_AXES, PLANAR_AXES, Array, Pose, exp, planar_pose

# A direction that less than this share of the pairs' weight resists is taken as unobserved.
WEAK = 0.002
UNOBSERVED_VARIANCE = 100.0  # large, yet moderate enough for filters and RViz
HELD_VARIANCE = 1e-6  # of z, roll and pitch in 2D
_SYSTEM = {
    planar: np.add.outer(8 * np.array(axes), axes)
    for planar, axes in ((True, PLANAR_AXES), (False, ALL_AXES))
}
_AXES = {True: np.array(PLANAR_AXES), False: np.array(ALL_AXES)}
_PLANAR_TERMS = np.array([0, 1, 5, 9, 13, 45, 48, 49, 53])  # the upper triangle, then the gradient

Step = list[float]


class Equations:
    """The sums of one pass over the points."""

    def __init__(self, sums: Array, planar: bool, lever: float) -> None:
        self.sums, self.planar, self.lever = sums, planar, lever
        self.weight, self.paired, self.agreeing, self._squared_error, self.cost = sums[
            63:68
        ].tolist()

    @property
    def rmse(self) -> float:
        return math.sqrt(self._squared_error / max(self.agreeing, 1))

    def turned(self, pose: Pose) -> "Equations":
        """The same equations along the axes of the frame in which their own has `pose`."""
        turn, sums = np.eye(8), self.sums.copy()
        turn[:3, :3] = turn[3:6, 3:6] = pose[:3, :3]
        sums[:64] = (turn @ sums[:64].reshape(8, 8) @ turn.T).ravel()
        return Equations(sums, self.planar, self.lever)

    @property
    def is_degenerate(self) -> bool:
        if self.planar and self._plain_planar_step():
            return False
        return not self.stiffness()[0][0] > WEAK * self.weight

    def stiffness(self) -> tuple[Array, Array]:
        """How much weight resists each principal direction, weakest first, and the directions."""
        values, vectors, _ = dsyev(self.sums[_SYSTEM[self.planar]])
        return values, vectors

    def newton_step(self, damping: float = 0.0) -> Step:
        """The Gauss-Newton step. It leaves unobserved directions as they are."""
        if self.planar and (plain := self._plain_planar_step()):
            return plain
        values, vectors = self.stiffness()
        axes, floor = _AXES[self.planar], WEAK * self.weight
        if not values[0] > floor:
            values[~(values > floor)] = np.inf
        step = np.zeros(6)
        step[axes] = vectors @ (
            self.sums[48:54][axes] @ vectors / (-damping * self.weight - values)
        )
        return step.tolist()

    def _plain_planar_step(self) -> Step | None:
        """By Cramer's rule, if no direction is weak: most steps, at a tenth of the cost."""
        a, b, c, d, e, f, u, v, w = self.sums[_PLANAR_TERMS].tolist()
        aa, bb, cc = d * f - e * e, c * e - b * f, b * e - c * d
        dd, ee, ff = a * f - c * c, b * c - a * e, a * d - b * b
        det = a * aa + b * bb + c * cc
        if not (min(aa, dd, ff) > 0 and det > WEAK * self.weight * (aa + dd + ff)):
            return None
        x, y, yaw = aa * u + bb * v + cc * w, bb * u + dd * v + ee * w, cc * u + ee * v + ff * w
        return [-x / det, -y / det, 0.0, 0.0, 0.0, -yaw / det]

    def svd_step(self) -> Step:
        """The rigid motion that best lays paired points on each other; never a reflection."""
        moments = self.sums[:64].reshape(8, 8) / self.weight
        source, target = moments[7, :3], moments[7, 3:6]
        rotation = best_rotation(moments[3:6, :3] - np.outer(target, source), self.planar)
        turn = Rotation.from_matrix(rotation).as_rotvec()
        return [*(target - rotation @ source).tolist(), *(turn * self.lever).tolist()]

    def uncertainty(self, noise: float) -> tuple[Array, Array]:
        """The covariance along observed directions, and a projection onto the unobserved ones.

        `noise` is the least error assumed of one pair. Errors of neighbouring pairs are far from
        independent, so no more than 50 pairs count.
        """
        values, vectors = self.stiffness()
        axes, weak = _AXES[self.planar], ~(values > WEAK * self.weight)
        directions = np.zeros((6, len(axes)))
        directions[axes] = vectors
        directions[3:] /= self.lever
        variance = (self.rmse**2 + noise**2) * max(self.weight / 50, 1)
        covariance = directions * (variance / np.where(weak, np.inf, values)) @ directions.T
        floor = np.full(6, HELD_VARIANCE)
        floor[axes] = 1e-12
        return covariance + np.diag(floor), directions[:, weak] @ directions[:, weak].T


def best_rotation(cross_covariance: Array, planar: bool = False) -> Array:
    """For W = sum(target source^T), or a stack of them, the rotation U V^T."""
    if planar:  # a mirror image in the plane is a proper rotation in space: forbid it
        cross_covariance = cross_covariance.copy()
        cross_covariance[..., 2, 2] = 4 * np.abs(cross_covariance).max() + 1
    u, _, vt = np.linalg.svd(cross_covariance)
    u[..., 2] *= np.sign(np.linalg.det(u @ vt))[..., None]
    return np.asarray(u @ vt)


class Fit(NamedTuple):
    pose: Pose
    equations: Equations
    """From the last pass, at the finest scale unless the iterations ran out."""
    iterations: int


def optimise(
    measure: Callable[[Pose, float], Equations],
    pose: Pose,
    wide: float,
    fine: float,
    max_iterations: int,
    solve: Callable[[Equations], Step] = Equations.newton_step,
    precision: float = 0.01,
) -> Fit:
    """Refine `pose` while the robust scale shrinks from `wide` to `fine`.

    Stops when the error is negligible, or the step is under `precision` times the fine scale.
    """
    scale, previous, iteration = max(wide, fine), None, 0
    while True:
        iteration += 1
        equations = measure(pose, scale)
        if not equations.weight > 1e-3:
            break
        step = solve(equations)
        size = math.hypot(*step)
        gain = _gain(step, size, previous, scale)
        pose = _stepped(pose, step if gain == 1 else [gain * part for part in step], equations)
        previous = (step, size) if gain == 1 else None
        exact = equations.cost < 1e-10 * fine**2 * equations.paired
        if iteration >= max_iterations or (scale == fine and (exact or size < precision * fine)):
            break
        if scale > fine and (size * gain < 0.15 * scale or iteration % 20 == 0):
            scale, previous = max(fine, scale / 3), None
    return Fit(pose, equations, iteration)


def _gain(step: Step, size: float, previous: tuple[Step, float] | None, scale: float) -> float:
    """When steps shrink along one line, go straight to where they are heading (Aitken)."""
    if (
        previous is None
        or not size > 0
        or sum(map(operator.mul, step, previous[0])) < 0.9 * size * previous[1]
    ):
        return 1.0
    return max(1.0, min(1 / max(1 - size / previous[1], 0.1), scale / size))


def _stepped(pose: Pose, step: Step, equations: Equations) -> Pose:
    (x, y, z, roll, pitch, yaw), lever = step, equations.lever
    if equations.planar:
        cos, _, _, old_x, sin, _, _, old_y = pose.ravel()[:8].tolist()
        return planar_pose(old_x + x, old_y + y, math.atan2(sin, cos) + yaw / lever)
    moved = exp((0.0, 0.0, 0.0, roll / lever, pitch / lever, yaw / lever)) @ pose
    moved[0, 3], moved[1, 3], moved[2, 3] = pose[0, 3] + x, pose[1, 3] + y, pose[2, 3] + z
    return moved
