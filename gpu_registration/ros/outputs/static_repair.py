"""Restoring a static transform that one of our own may have overwritten.

When tf2 gets a frame on /tf that it had on /tf_static, it drops the static transform for good. A
mount that is published late reaches each listener at its own time, so a message of ours for the
same frame may have been on its way. We therefore send the mount again, after our last message.
"""

import logging
import time
from typing import Any

from rclpy.node import Node
from tf2_msgs.msg import TFMessage

from ..inputs.polling import LATCHED
from ..inputs.transforms import TransformInput
from ..poses import transform_stamped

_log = logging.getLogger(__name__)
_DURATION = 3.0  # For this many seconds it is sent, in which all listeners discover the publisher.


class StaticRepair:
    """Its publisher goes afterwards, or it would latch a copy that the owner cannot correct."""

    def __init__(self, node: Node, transforms: TransformInput) -> None:
        self._node = node
        self._transforms = transforms
        self._publisher: Any = None
        self._deadlines: dict[str, float] = {}
        """By child frame, on the monotonic clock."""

    def begin(self, child: str) -> None:
        """From any thread, but not during `on_timer`."""
        self._deadlines[child] = time.monotonic() + _DURATION
        _log.info("%s now has a static parent; sending that again for all who missed it", child)

    def on_timer(self) -> None:
        """From the executor's thread."""
        tree = self._transforms.tree
        now = time.monotonic()
        self._deadlines = {child: end for child, end in self._deadlines.items() if end > now}
        if not self._deadlines:
            if self._publisher is not None:
                self._node.destroy_publisher(self._publisher)
                self._publisher = None
            return

        stamp = self._node.get_clock().now().to_msg()
        messages = []
        for child in self._deadlines:
            parent = tree.ancestry(child)[1]
            pose = tree.lookup(parent, child, stamp=0.0, hold=True)
            messages.append(transform_stamped(stamp, parent=parent, child=child, pose=pose))
        if self._publisher is None:
            self._publisher = self._node.create_publisher(TFMessage, "/tf_static", LATCHED)
        self._transforms.expect_back(messages)
        self._publisher.publish(TFMessage(transforms=messages))
