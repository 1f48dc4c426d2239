"""The local map: the surfaces that the latest keyframes saw, and the space that they saw free."""

import collections
import functools
import math
from collections.abc import Sequence

import numpy as np

from ..cloud.cloud import Cloud
from ..cloud.downsampling import take
from ..cloud.scales import Scales
from ..cloud.scan import as_xyz
from ..cloud.visibility import VisibilityImages, stride_for
from ..compute.device import Buffer, Device
from ..geometry import (
    ALL_AXES,
    PLANAR_AXES,
    Array,
    Pose,
    inverse,
    separation,
    transform,
    translation,
)
from ..registration.judgement import Evidence
from .fix import Fix
from .prediction import Prediction
from .solver import Controls, Solution, problems
from .sweep import Keyframe, Sweep
from .voxel_map import VoxelMap

Start = tuple[Pose, float]
"""A pose to refine, and the robust scale to begin with, in voxels."""

# How many keyframes count for each use, in 2D and in 3D.
_SURFACES = {True: 40, False: 30}
_SIGHTS = {True: 12, False: 4}
_KEPT = 20
_IDENTITY = np.eye(4)
_INDEPENDENT = {True: 80, False: 500}  # as many as makes the covariance fit simulated runs
_CLOSE = 3.0  # metres, within which no beam slips past a leg or a post
_LEAST_BODY = {True: 6, False: 12}  # points; fewer are chance
_ROUGH_POINTS = 700  # that serve until the robust scale has narrowed
_PRECISION = 0.03  # of the tolerance: a smaller step ends a solve
_LEAST_NOISE = 0.1  # of the tolerance


class LocalMap:
    def __init__(self, device: Device, scales: Scales, most_iterations: int) -> None:
        self.device, self.scales, self._most_iterations = device, scales, most_iterations
        self.keyframes: collections.deque[Keyframe] = collections.deque(maxlen=_KEPT)
        self._voxels = VoxelMap(device, scales, _SURFACES[scales.planar])
        self._sights = VisibilityImages(device, scales.planar, _SIGHTS[scales.planar])
        self._body: VisibilityImages | None = None
        self._furthest, self._limit = 0.0, math.inf
        self._sighted: tuple[object, ...] = ()  # the sights, as seen from the voxels' corner

    def add(self, points: Buffer, eye: Array, pose: Pose) -> None:
        """Draw a keyframe, without whatever has travelled along with the sensor."""
        device, scales = self.device, self.scales
        self._sights.add(points, eye, pose, scales.spacing)
        if self.keyframes:
            self._find_body(points, eye, pose)
        if self._body is not None:
            points = take(device, points, self._body.unseen(points, scales.tolerance))
        keyframe = Keyframe(device.download(points), eye, pose)
        self._voxels.insert(points, eye, pose, self._range_limit(keyframe))
        self._sighted = self._sights.arguments(self._voxels.corner + _IDENTITY)
        self.keyframes.append(keyframe)
        vars(self).pop("surroundings", None)

    def without_body(self, sweep: Sweep) -> Sweep:
        """For matching: what travels with the sensor would hold the pose still."""
        if self._body is None:
            return sweep
        kept = self._body.unseen(sweep.sparse.points, self.scales.tolerance)
        return sweep._replace(sparse=sweep.sparse.taken(self.device, kept))

    def solve(
        self, sweep: Sweep, prediction: Prediction, starts: Sequence[Start], stride: int = 1
    ) -> list[Solution]:
        """The prediction, updated by every so many of the sweep's points, from each start."""
        scales, prior, corner = self.scales, prediction.state, self._voxels.corner
        controls = Controls(
            fine=scales.tolerance,
            precision=_PRECISION * stride,
            most_iterations=self._most_iterations,
            lever=scales.typical_range,
            unties=scales.planar and not len(prior.inertial),
            independent=_INDEPENDENT[scales.planar],
            half_sweep=sweep.half * abs(sweep.order),
            noise2=sweep.noise**2 + (_LEAST_NOISE * scales.tolerance) ** 2,
        )
        starts = [(pose, wide * scales.voxel) for pose, wide in starts]
        count = len(sweep.sparse.points)
        strides = stride, max(stride, count // _ROUGH_POINTS), stride_for(count) * (stride == 1)
        rows = problems(prior, prediction.most_change, controls, corner, starts, strides)
        solved = self._voxels.solve(sweep, rows, (*self._sighted, 2 * scales.tolerance))
        return [Solution(row, prior, corner) for row in solved]

    def weigh(self, sweep: Sweep, prediction: Prediction, solution: Solution) -> Fix:
        scales, points = self.scales, sweep.sparse.points
        axes = PLANAR_AXES if scales.planar else ALL_AXES
        evidence = Evidence(
            *(scales.planar, len(points), solution.agreeing, solution.weight),
            information=[solution.support[k] for k in axes],
            near=[solution.near[k] for k in axes],
            ours=solution.sighting,
        )
        odds = evidence.log_odds
        score = odds + prediction.plausibility(solution.error, scales)
        rmse = math.sqrt(solution.squared_error / max(solution.agreeing, 1))
        return Fix(solution.state(), evidence, odds, score, rmse)

    def _range_limit(self, keyframe: Keyframe) -> float:
        """The furthest return, if it stays as far while the sensor moves: then it is no surface."""
        if self.scales.planar or not len(keyframe.points):
            return math.inf
        some = keyframe.points[:: len(keyframe.points) // 2000 + 1] - keyframe.eye
        before, self._furthest = self._furthest, math.sqrt(np.einsum("ij,ij->i", some, some).max())
        moved = separation(self.keyframes[-1].pose, keyframe.pose)[0] if self.keyframes else 0.0
        if moved > self.scales.voxel / 2:
            self._limit = self._furthest if abs(self._furthest - before) < moved / 2 else math.inf
        return self._limit

    def _find_body(self, points: Buffer, eye: Array, pose: Pose) -> None:
        """The robot's own posts, a cart, a follower: whatever has come along since the last."""
        scales, (distance, angle) = self.scales, separation(self.keyframes[-1].pose, pose)
        moved = distance + angle * scales.typical_range
        telling = min(2 * scales.tolerance, moved / 4) if self._body else 0.0
        carried = self._sights.carried(points, eye, scales.tolerance, _CLOSE, telling)
        if len(carried) < _LEAST_BODY[scales.planar]:
            self._body = None
        else:
            self._body = self._body or VisibilityImages(self.device, scales.planar, 2)
            self._body.add(take(self.device, points, carried), eye, np.eye(4), 2 * scales.spacing)

    @functools.cached_property
    def surroundings(self) -> tuple[Cloud, Pose]:
        """The latest keyframes as one cloud, and the pose of its frame, which is level."""
        anchor = translation(self.keyframes[-1].pose[:3, 3])
        latest = list(self.keyframes)[::-1][: _SIGHTS[self.scales.planar]]
        points = np.vstack([transform(inverse(anchor) @ each.pose, each.points) for each in latest])
        return self.scales.cloud(self.device, self.device.upload(as_xyz(points))), anchor
