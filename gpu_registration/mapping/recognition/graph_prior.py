"""What odometry and the graph say of where the robot is, as seen from older submaps."""

import math

import numpy as np

from ...geometry import Array, Pose, error_between, flattened, inverse
from ...registration.ars import Prior
from ..graph.atlas import Atlas, Tie

GATE = 5.0  # standard deviations that a closure may lie from where odometry puts it
WORST_DRIFT = 0.3  # of the way round a loop, and
_WORST_TURN = 0.6  # radians, by which odometry may be off for all that it knows


class Reckoning:
    def __init__(self, atlas: Atlas, predicted: Tie) -> None:
        self._atlas, self._predicted, self.pose = atlas, predicted, atlas.pose_of(predicted)
        self.variances, self._before = atlas.routes(predicted.node)
        self.lengths: Array = np.full(len(self.variances), np.inf)
        """Of the route to each node, once the caller has measured them."""

    def seen_from(self, node: int) -> tuple[Pose, Array]:
        """The pose and its covariance."""
        pose = inverse(self._atlas.graph.poses[node]) @ self.pose
        return pose, self._atlas.uncertainty(self._predicted, node, self._before)

    def surprise(self, closure: Tie) -> float:
        """In standard deviations. Nothing leads one to expect another piece."""
        if math.isinf(self.variances[closure.node]):
            return math.inf
        guess, covariance = self.seen_from(closure.node)
        error = error_between(guess, closure.pose)
        return math.sqrt(error @ np.linalg.solve(covariance + closure.covariance, error))

    def allows(self, node: int, pose: Pose) -> bool:
        """Whether odometry could at worst be so far off."""
        return bool(np.linalg.norm((pose - self.pose)[:3, 3]) < WORST_DRIFT * self.lengths[node])

    def priors(self, nodes: Array, margin: float) -> list[Prior | None]:
        """Where to look among some nodes: as far as odometry may be off, and as it likely is."""
        reach = margin + WORST_DRIFT * self.lengths[nodes].max(initial=0)
        pose = flattened(self.pose)
        priors = [Prior(pose, reach, _WORST_TURN) if math.isfinite(reach) else None]
        linked = nodes[np.isfinite(self.variances[nodes])]
        gaps = np.linalg.norm(self._atlas.graph.poses[linked, :3, 3] - self.pose[:3, 3], axis=1)
        if len(linked):
            covariance = self.seen_from(int(linked[gaps.argmin()]))[1]
            shift = GATE * math.sqrt(covariance[:2, :2].trace())
            turn = GATE * math.sqrt(covariance[5, 5])
            if gaps.min() < margin + shift:
                priors.insert(0, Prior(pose, shift + margin / 4, min(turn + 0.02, math.pi)))
        return priors
