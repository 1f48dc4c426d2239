"""A pose that is known relative to a node of the graph."""

from typing import NamedTuple

import numpy as np

from ...compute.algebra import composed, inverse, transported
from ...geometry import Array, Pose
from .pose_graph import Edge

_IDENTITY = np.eye(4)
_CERTAIN = np.zeros((6, 6))


class Constraint(NamedTuple):
    """Where some frame x, usually the latest submap's anchor, lies relative to a node."""

    node: int
    pose: Pose
    """T_node_x."""
    covariance: Array
    """Of errors at x."""

    @classmethod
    def at_node(cls, node: int) -> "Constraint":
        """That of the node's own frame."""
        return cls(node, _IDENTITY, _CERTAIN)

    def then(self, T_x_y: Pose, covariance: Array) -> "Constraint":
        """The constraint on a further frame y. `covariance` is that of `T_x_y`, at y."""
        if self.covariance is _CERTAIN:  # x is the node itself
            return Constraint(self.node, T_x_y, covariance)
        inherited = transported(self.covariance, inverse(T_x_y))
        return Constraint(self.node, composed(self.pose, T_x_y), inherited + covariance)

    def edge_to(self, node: int, *, is_closure: bool) -> Edge:
        """The edge that this is, once x has become a node."""
        return Edge(
            first=self.node,
            second=node,
            pose=self.pose,
            covariance=self.covariance,
            is_closure=is_closure,
        )

    def closure_through(self, other: "Constraint") -> Edge:
        """The edge between the nodes of two constraints on the same x, which is no node itself.

        T_first_second = T_first_x T_second_x^-1.
        """
        covariance_at_other_node = transported(other.covariance, other.pose)
        across = self.then(inverse(other.pose), covariance_at_other_node)
        return across.edge_to(other.node, is_closure=True)
