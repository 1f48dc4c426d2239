"""A sparse, robust pose graph, for loop closure and for surveys.

It minimises the sum over edges of w r^T Sigma^-1 r. An edge measures Z = T_first_second, and its
residual r is the translation and the rotation vector of Z^-1 T_first^-1 T_second.
"""

import copy
import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

from ...geometry import ALL_AXES, PLANAR_AXES, Array, Pose, adjoint, error_between
from ..tuning import GRAPH

_LINEAR_ROTATION = 2e-3  # radians; a step that turns no node further has solved a linear problem
_NEGLIGIBLE = 1e-9  # a weight that keeps the normal equations regular, and moves nothing


@dataclasses.dataclass(frozen=True, eq=False)
class Edge:
    first: int
    second: int
    pose: Pose
    """T_first_second."""
    covariance: Array
    """Of errors at `second`."""
    is_closure: bool = False
    """A closure may be wrong altogether, and is then dropped. Other edges always count."""


class PoseGraph:
    def __init__(self, planar: bool) -> None:
        self.poses: Array = np.zeros((0, 4, 4))
        """T_map_node. The array is replaced and never written to, so it can be shared."""
        self.edges: dict[tuple[int, int], Edge] = {}
        self._axes = PLANAR_AXES if planar else ALL_AXES

    def copy(self) -> "PoseGraph":
        other = copy.copy(self)
        other.edges = self.edges.copy()
        return other

    def add_node(self, pose: Pose) -> int:
        self.poses = np.concatenate([self.poses, pose[None]])
        return len(self.poses) - 1

    def add_edge(self, edge: Edge) -> bool:
        """Whether it was added. Two nodes get one edge at most, so the nodes bound the graph."""
        if edge.first == edge.second or self.edge_between(edge.first, edge.second):
            return False
        self.edges[edge.first, edge.second] = edge
        return True

    def edge_between(self, a: int, b: int) -> Edge | None:
        return self.edges.get((a, b)) or self.edges.get((b, a))

    def optimise(self, fixed: Sequence[int] = (0,)) -> list[Edge]:
        """Move all but the `fixed` nodes; drop and return the closures that the rest contradict.

        Graduated non-convexity (Yang and others, 2020): all edges count in full at first. Then a
        closure with the squared error e gets the Geman-McClure weight w = (mu / (mu + e))^2, and mu
        shrinks until only the closures that agree with the rest have any weight.
        """
        is_free = np.ones(len(self.poses), bool)
        is_free[list(fixed)] = False
        edges = [e for e in self.edges.values() if is_free[e.first] or is_free[e.second]]
        if not edges:
            return []
        problem = _LeastSquares(edges, self._axes, is_free)
        max_error = GRAPH.outlier_sigmas**2

        poses = problem.solve(self.poses, weights=np.ones(len(edges)))
        errors = problem.closure_errors(poses)
        if errors.max() < max_error:
            self.poses = poses
            return []

        mu = 2 * errors.max()
        while mu > max_error:
            mu = max(mu / 4, max_error)
            poses = problem.solve(poses, weights=(mu / (mu + errors)) ** 2, max_iterations=2)
            errors = problem.closure_errors(poses)

        is_outlier = errors > max_error
        self.poses = problem.solve(poses, weights=np.where(is_outlier, _NEGLIGIBLE, 1.0))
        outliers = [edges[index] for index in np.flatnonzero(is_outlier)]
        for edge in outliers:
            del self.edges[edge.first, edge.second]
        return outliers


class _LeastSquares:
    """The edges as arrays, and Gauss-Newton on them. Only the given `axes` of a pose move."""

    def __init__(self, edges: list[Edge], axes: list[int], is_free: Array) -> None:
        self._axes = axes
        self._is_free = is_free
        self._ends = np.array([(edge.first, edge.second) for edge in edges])
        self._measured = np.array([edge.pose for edge in edges])
        self._is_closure = np.array([edge.is_closure for edge in edges])
        # With Sigma = L L^T, the squared length of L^-1 r is r^T Sigma^-1 r.
        covariances = self._on_axes(np.array([edge.covariance for edge in edges]))
        self._whitening = np.linalg.inv(np.linalg.cholesky(covariances))

    def closure_errors(self, poses: Array) -> Array:
        """r^T Sigma^-1 r of each closure, and zero for each other edge."""
        residuals = self._whitened_residuals(self._relative_poses(poses))
        return np.where(self._is_closure, (residuals**2).sum(axis=1), 0.0)

    def solve(self, poses: Array, weights: Array, max_iterations: int = 10) -> Array:
        free_entries = np.ix_(np.flatnonzero(self._is_free), np.array(self._axes))
        for _ in range(max_iterations):
            steps = np.zeros((len(poses), 6))
            steps[free_entries] = self._gauss_newton_step(poses, weights)
            translations, rotations = np.hsplit(steps, 2)
            moves = np.tile(np.eye(4), (len(poses), 1, 1))
            moves[:, :3, :3] = Rotation.from_rotvec(rotations).as_matrix()
            moves[:, :3, 3] = translations
            poses = poses @ moves
            if np.abs(rotations).max() < _LINEAR_ROTATION:
                break
        return poses

    def _gauss_newton_step(self, poses: Array, weights: Array) -> Array:
        """The step d of each free node, T <- T Exp(d), that solves J^T J d = -J^T r.

        For a small residual, dr/d_first = -Ad(T_second_first) and dr/d_second = I.
        """
        size = len(self._axes)
        root_weights = np.sqrt(weights)
        T_first_second = self._relative_poses(poses)
        residuals = self._whitened_residuals(T_first_second) * root_weights[:, None]

        by_second = self._whitening * root_weights[:, None, None]
        by_first = by_second @ -self._on_axes(adjoint(np.linalg.inv(T_first_second)))
        blocks = np.stack([by_first, by_second], axis=1).reshape(-1, size, size)
        row_starts = np.arange(0, len(blocks) + 1, 2)
        of_all_nodes = sparse.bsr_matrix(
            (blocks, self._ends.ravel(), row_starts),
            shape=(len(weights) * size, len(poses) * size),
        )
        J = of_all_nodes.tocsc()[:, np.repeat(self._is_free, size)]

        # The damping holds in place whatever no edge ties to a fixed node.
        normal = J.T @ J + _NEGLIGIBLE * sparse.identity(J.shape[1])
        factors = splu(
            normal.tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        return np.asarray(-factors.solve(J.T @ residuals.ravel()).reshape(-1, size))

    def _relative_poses(self, poses: Array) -> Array:
        firsts, seconds = self._ends.T
        return np.asarray(np.linalg.solve(poses[firsts], poses[seconds]))

    def _whitened_residuals(self, T_first_second: Array) -> Array:
        residuals = error_between(self._measured, T_first_second)[:, self._axes]
        return np.asarray((self._whitening @ residuals[..., None])[..., 0])

    def _on_axes(self, matrices: Array) -> Array:
        return matrices[:, self._axes][:, :, self._axes]
