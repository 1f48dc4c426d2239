"""Submaps, and where each lies in the map.

Only submaps of new places are kept and become nodes of the pose graph. One of a place that is
already well covered is tied to a node and forgotten, so memory grows with area and not with time.

Nodes that edges link form a piece. A lost robot starts a new one, which a closure joins to another.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from ...geometry import Array, Pose, adjoint, inverse, separation
from .pose_graph import Edge, PoseGraph

_CROWD = 4  # submaps kept of one place and heading
_PATIENCE = 25  # closures that agree with the map before it is optimised anyway


@dataclasses.dataclass
class View:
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
    planar: bool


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
    def __init__(
        self,
        planar: bool,
        submaps: Iterable[Submap] = (),
        poses: Iterable[Pose] = (),
        edges: Iterable[Edge] = (),
        settled: frozenset[int] = frozenset(),
    ) -> None:
        """`settled` nodes never move, and count as one piece."""
        self.graph, self.submaps, self.settled = PoseGraph(planar), list(submaps), settled
        self.graph.poses = np.array(list(poses)).reshape(-1, 4, 4)
        self.graph.edges = {(edge.first, edge.second): edge for edge in edges}
        self.tie: Tie | None = None
        """Of the latest submap."""
        labels = connected_components(self._matrix(lambda _: 1.0), False)[1]
        self.pieces = np.unique(labels, return_index=True)[1][labels]
        """For each node, the one that its piece is held by."""
        self.pieces[np.isin(self.pieces, self.pieces[list(settled)])] = max(settled, default=0)
        self._unsettled = 0

    @property
    def main(self) -> int:
        """The piece that is shown: that of the map that was opened, or else the largest."""
        if self.settled:
            return max(self.settled)
        return int(np.bincount(self.pieces, minlength=1).argmax())

    def pose_of(self, tie: Tie) -> Pose:
        return np.asarray(self.graph.poses[tie.node] @ tie.pose)

    def unsettled(self) -> Iterator[tuple[Submap, Pose]]:
        """The submaps of the main piece that an opened map does not show already."""
        for node in np.flatnonzero(self.pieces == self.main).tolist():
            if node not in self.settled:
                yield self.submaps[node], self.graph.poses[node]

    def closures(self) -> list[Edge]:
        """Those between two submaps, and not with an opened map as a whole."""
        edges = (edge for edge in self.graph.edges.values() if edge.doubtful)
        return [e for e in edges if self.submaps[e.first].seen and self.submaps[e.second].seen]

    def begin_piece(self, submap: Submap, pose: Pose) -> None:
        self._add_node(submap, pose, len(self.submaps))

    def add(self, submap: Submap, predicted: Tie, closures: list[Tie]) -> bool:
        """Place a submap by odometry and by its closures. Says whether any submap has moved."""
        self.tie = predicted
        moved, pose = self._join(closures), self.pose_of(predicted)
        if self._is_crowded(pose, submap.extent, self.pieces[predicted.node]):
            return self.close(submap, closures) or moved
        node = self._add_node(submap, pose, self.pieces[predicted.node])
        self.graph.add_edge(predicted.edge_to(node, False))
        return (
            self._add_edges([each.edge_to(node, True) for each in closures], submap, pose, closures)
            or moved
        )

    def close(self, submap: Submap, closures: list[Tie]) -> bool:
        """Take closures of the latest submap, which need not be a node."""
        tie = self.tie
        assert tie is not None
        moved, pose = self._join(closures), self.pose_of(tie)
        across = [tie.then(inverse(each.pose), _at_node(each)) for each in closures]
        edges = [each.edge_to(c.node, True) for each, c in zip(across, closures, strict=True)]
        self.tie = closures[0] if closures else tie
        return self._add_edges(edges, submap, pose, closures) or moved

    def split(self, first: int) -> None:
        """Make the nodes from `first` on a piece of their own."""
        edges = self.graph.edges
        self.graph.edges = {
            key: edge for key, edge in edges.items() if (key[0] < first) == (key[1] < first)
        }
        self.pieces[first:] = first

    def settle(self) -> bool:
        """Optimise the graph, if closures were added since the last time."""
        due, self._unsettled = self._unsettled > 0, 0
        if due:
            self.graph.optimise([*self.settled, *np.unique(self.pieces).tolist()])
        return due

    def routes(self, start: int) -> tuple[Array, Array]:
        """For each node, the position variance along the surest route, and the node before it."""
        matrix = self._matrix(lambda edge: edge.covariance[0, 0] + edge.covariance[1, 1])
        summed, before = dijkstra(matrix, False, start, return_predecessors=True)
        return summed, before

    def lengths(self, start: int) -> Array:
        """For each node, the metres along the shortest route."""
        matrix = self._matrix(lambda edge: abs(edge.pose[0, 3] + 1j * edge.pose[1, 3]) + 1e-3)
        return np.asarray(dijkstra(matrix, False, start))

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

    def _add_node(self, submap: Submap, pose: Pose, piece: int) -> int:
        self.submaps.append(submap)
        self.pieces = np.append(self.pieces, piece)
        self.tie = Tie(self.graph.add_node(pose), np.eye(4), np.zeros((6, 6)))
        return self.tie.node

    def _add_edges(
        self, edges: list[Edge], submap: Submap, pose: Pose, closures: list[Tie]
    ) -> bool:
        gaps = [separation(pose, self.pose_of(closure)) for closure in closures]
        surprising = any(gap + 3 * angle * submap.extent > submap.spacing for gap, angle in gaps)
        added = sum(map(self.graph.add_edge, edges))
        self._unsettled += added
        return bool((surprising and added) or self._unsettled >= _PATIENCE) and self.settle()

    def _join(self, closures: list[Tie]) -> bool:
        """Of two pieces that a closure links, the later is moved as a whole."""
        tie, poses, joined = self.tie, self.graph.poses, False
        for closure in closures:
            assert tie is not None
            ours, theirs = int(self.pieces[tie.node]), int(self.pieces[closure.node])
            if ours != theirs:
                stays = min(ours, theirs, key=lambda piece: (piece not in self.settled, piece))
                move = self.pose_of(closure) @ inverse(self.pose_of(tie))
                moves = self.pieces == ours + theirs - stays
                poses[moves] = (move if stays == theirs else inverse(move)) @ poses[moves]
                self.pieces[moves], joined = stays, True
        return joined

    def _matrix(self, weight: Callable[[Edge], float]) -> sparse.csr_matrix:
        edges, count = self.graph.edges, len(self.submaps)
        ends = np.array(list(edges), int).reshape(-1, 2).T
        return sparse.csr_matrix((list(map(weight, edges.values())), tuple(ends)), (count, count))

    def _is_crowded(self, pose: Pose, extent: float, piece: int) -> bool:
        poses = self.graph.poses[self.pieces == piece]
        near = np.linalg.norm(poses[:, :3, 3] - pose[:3, 3], axis=1) < extent
        return bool(np.count_nonzero(poses[near, :3, 0] @ pose[:3, 0] > 0.7) >= _CROWD)


def _at_node(tie: Tie) -> Array:
    carry = adjoint(tie.pose)
    return np.asarray(carry @ tie.covariance @ carry.T)
