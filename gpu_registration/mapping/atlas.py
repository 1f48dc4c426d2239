"""Submaps, and where each lies in the map.

Only submaps of new places are kept and become nodes of the pose graph. One of a place that is
already well covered is tied to a node and forgotten, so memory grows with area and not with time.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ..geometry import Array, Pose, adjoint, inverse, separation
from .pose_graph import Edge, PoseGraph

_CROWD = 4  # submaps kept of one place and heading
_PATIENCE = 25  # closures that agree with the map before it is optimised anyway


class View(NamedTuple):
    rays: Array
    pose: Pose
    """In the odom frame."""


@dataclasses.dataclass(frozen=True, eq=False)
class Submap:
    pose: Pose
    """T_odom_anchor. The anchor is its latest keyframe."""
    points: Array
    """In the anchor's frame. The first `seen` of them are the anchor's own."""
    seen: int
    spacing: float
    views: list[View]
    travel: float
    """How far the sensor has come since the start."""
    extent: float
    """How far it goes between one submap and the next."""


class Tie(NamedTuple):
    """A pose relative to a node."""

    node: int
    pose: Pose
    covariance: Array
    """Along the axes of `pose`."""

    def then(self, step: Pose, covariance: Array) -> "Tie":
        carry = adjoint(inverse(step))
        return Tie(self.node, self.pose @ step, carry @ self.covariance @ carry.T + covariance)

    def edge_to(self, node: int, doubtful: bool) -> Edge:
        return Edge(self.node, node, self.pose, self.covariance, doubtful)


class Atlas:
    def __init__(self, planar: bool, first: Submap, T_map_odom: Pose) -> None:
        self.graph, self.submaps = PoseGraph(planar), [first]
        self.tie = Tie(self.graph.add_node(T_map_odom @ first.pose), np.eye(4), np.zeros((6, 6)))
        """Of the latest submap."""
        self._unsettled = 0

    def pose_of(self, tie: Tie) -> Pose:
        return np.asarray(self.graph.poses[tie.node] @ tie.pose)

    def placed(self) -> Iterator[tuple[Submap, Pose]]:
        return zip(self.submaps, self.graph.poses, strict=True)

    def closures(self) -> list[Edge]:
        return [edge for edge in self.graph.edges.values() if edge.doubtful]

    def add(self, submap: Submap, predicted: Tie, closures: list[Tie]) -> bool:
        """Place a submap by odometry and by its closures. Says whether any submap has moved."""
        pose, graph = self.pose_of(predicted), self.graph
        gaps = [separation(pose, self.pose_of(closure)) for closure in closures]
        surprising = any(gap + 3 * angle * submap.extent > submap.spacing for gap, angle in gaps)
        if self._is_crowded(pose, submap.extent):
            self.tie = closures[0] if closures else predicted
            across = [predicted.then(inverse(c.pose), _at_node(c)) for c in closures]
            edges = [tie.edge_to(c.node, True) for tie, c in zip(across, closures, strict=True)]
        else:
            self.submaps.append(submap)
            self.tie = Tie(graph.add_node(pose), np.eye(4), np.zeros((6, 6)))
            graph.add_edge(predicted.edge_to(self.tie.node, False))
            edges = [closure.edge_to(self.tie.node, True) for closure in closures]
        added = sum(map(graph.add_edge, edges))
        self._unsettled += added
        return bool((surprising and added) or self._unsettled >= _PATIENCE) and self.settle()

    def settle(self) -> bool:
        """Optimise the graph, if closures were added since the last time."""
        due, self._unsettled = self._unsettled > 0, 0
        if due:
            self.graph.optimise()
        return due

    def routes(self, start: int) -> tuple[Array, Array]:
        """For each node, the position variance along the surest route, and the node before it."""
        edges, count = self.graph.edges, len(self.submaps)
        ends = np.array(list(edges), int).reshape(-1, 2).T
        variances = [e.covariance[0, 0] + e.covariance[1, 1] for e in edges.values()]
        matrix = sparse.csr_matrix((variances, tuple(ends)), (count, count))
        summed, before = dijkstra(matrix, False, start, return_predecessors=True)
        return summed, before

    def uncertainty(self, tie: Tie, node: int, before: Array) -> Array:
        """The covariance of `tie` relative to `node`, along the route that `routes` found."""
        route = []
        while edge := self.graph.edge_between(node, node := int(before[node])):
            route.append(edge)
        if not route:
            return tie.covariance
        ends = self.graph.poses[[edge.second for edge in route]]
        carry = adjoint(inverse(self.pose_of(tie)) @ ends)
        gathered = carry @ np.array([edge.covariance for edge in route]) @ carry.transpose(0, 2, 1)
        return np.asarray(tie.covariance + gathered.sum(axis=0))

    def _is_crowded(self, pose: Pose, extent: float) -> bool:
        poses = self.graph.poses
        near = np.linalg.norm(poses[:, :3, 3] - pose[:3, 3], axis=1) < extent
        return bool(np.count_nonzero(poses[near, :3, 0] @ pose[:3, 0] > 0.7) >= _CROWD)


def _at_node(tie: Tie) -> Array:
    carry = adjoint(tie.pose)
    return np.asarray(carry @ tie.covariance @ carry.T)
