"""A sparse, robust pose graph, for loop closure and for surveys."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

from ...geometry import ALL_AXES, PLANAR_AXES, Array, Pose, adjoint, error_between

_CONTRADICTED = 5.0**2  # a squared error, in standard deviations


@dataclasses.dataclass(frozen=True, eq=False)
class Edge:
    first: int
    second: int
    pose: Pose
    """T_first_second."""
    covariance: Array
    """Along the axes of `second`."""
    doubtful: bool = False
    """Whether it may be wrong altogether, as a loop closure may."""


class PoseGraph:
    def __init__(self, planar: bool) -> None:
        self.poses = np.zeros((0, 4, 4))
        self.edges: dict[tuple[int, int], Edge] = {}
        self._axes = PLANAR_AXES if planar else ALL_AXES

    def add_node(self, pose: Pose) -> int:
        self.poses = np.concatenate([self.poses, pose[None]])
        return len(self.poses) - 1

    def add_edge(self, edge: Edge) -> bool:
        """Two nodes get one edge at most, so the graph is bounded by its nodes."""
        if edge.first == edge.second or self.edge_between(edge.first, edge.second):
            return False
        self.edges[edge.first, edge.second] = edge
        return True

    def edge_between(self, a: int, b: int) -> Edge | None:
        return self.edges.get((a, b)) or self.edges.get((b, a))

    def optimise(self, held: Sequence[int] = (0,)) -> list[Edge]:
        """Settle all but `held` poses; drop and return doubtful edges that are contradicted.

        Graduated non-convexity (Yang and others, 2020): all edges count in full at first, and
        the Geman-McClure kernel then narrows until only those that agree have any weight.
        """
        free = np.ones(len(self.poses), bool)
        free[list(held)] = False
        keys = [key for key in self.edges if free[key[0]] or free[key[1]]]
        if not keys:
            return []
        problem = _Problem([self.edges[key] for key in keys], self._axes, free)
        poses = problem.settle(self.poses, np.ones(len(keys)))
        errors = problem.doubtful_errors(poses)
        if errors.max() < _CONTRADICTED:
            self.poses = poses
            return []
        width = 2 * errors.max()
        while width > _CONTRADICTED:
            width = max(width / 4, _CONTRADICTED)
            poses = problem.settle(poses, (width / (width + errors)) ** 2, steps=2)
            errors = problem.doubtful_errors(poses)
        wrong = errors > _CONTRADICTED
        self.poses = problem.settle(poses, np.where(wrong, 1e-9, 1))
        return [self.edges.pop(key) for key, bad in zip(keys, wrong, strict=True) if bad]


class _Problem:
    """The edges as arrays, and Gauss-Newton on them."""

    def __init__(self, edges: Iterable[Edge], axes: list[int], free: Array) -> None:
        edges, self._axes, self._free = list(edges), axes, free
        self._ends = np.array([(edge.first, edge.second) for edge in edges])
        self._measured = np.array([edge.pose for edge in edges])
        self._doubtful = np.array([edge.doubtful for edge in edges])
        covariances = np.array([edge.covariance for edge in edges])[:, axes][:, :, axes]
        self._whiten = np.linalg.inv(np.linalg.cholesky(covariances))

    def doubtful_errors(self, poses: Array) -> Array:
        return np.asarray((self._residuals(poses)[0] ** 2).sum(axis=1) * self._doubtful)

    def settle(self, poses: Array, weights: Array, steps: int = 10) -> Array:
        for _ in range(steps):
            step = np.zeros((len(poses), 6))
            step[np.flatnonzero(self._free)[:, None], self._axes] = self._step(
                poses, np.sqrt(weights)
            )
            moves = np.tile(np.eye(4), (len(poses), 1, 1))
            moves[:, :3, :3] = Rotation.from_rotvec(step[:, 3:]).as_matrix()
            moves[:, :3, 3] = step[:, :3]
            poses = poses @ moves
            if np.abs(step[:, 3:]).max() < 2e-3:  # so small a turn is as good as linear
                break
        return poses

    def _residuals(self, poses: Array) -> tuple[Array, Array]:
        relative = np.linalg.solve(poses[self._ends[:, 0]], poses[self._ends[:, 1]])
        errors = error_between(self._measured, relative)[:, self._axes]
        return (self._whiten @ errors[..., None])[..., 0], relative

    def _step(self, poses: Array, scales: Array) -> Array:
        residuals, relative = self._residuals(poses)
        size, whiten = len(self._axes), self._whiten * scales[:, None, None]
        of_first = -adjoint(np.linalg.inv(relative))[:, self._axes][:, :, self._axes]
        blocks = np.stack([whiten @ of_first, whiten], axis=1).reshape(-1, size, size)
        jacobian = sparse.bsr_matrix(
            (blocks, self._ends.ravel(), np.arange(0, len(blocks) + 1, 2)),
            shape=(len(scales) * size, len(poses) * size),
        ).tocsc()[:, np.repeat(self._free, size)]
        # The damping holds in place whatever no edge ties to a held node.
        normal = jacobian.T @ jacobian + 1e-9 * sparse.identity(jacobian.shape[1])
        factors = splu(normal.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        gradient = jacobian.T @ (residuals * scales[:, None]).ravel()
        return np.asarray(-factors.solve(gradient).reshape(-1, size))
