"""The lidar subscriptions. Their callbacks only queue."""

import functools
import logging
import math
import time
from typing import Any

from rclpy.node import Node

from ...errors import InputError
from ...sensors import wire
from ...sensors.messages import CLOUD, LIVOX, PACKET, SCAN_TYPES, TOPICS, modern_type, stamp_of
from ...sensors.ouster import Revolution
from ...sensors.receiver import Receiver
from ...sensors.topics import USUAL_LIDARS, namespace_of
from ..compat import loss_events
from ..convert import message_class
from .graph import is_reliable
from .inbox import Arrival, Inbox
from .packets import PacketInput
from .polling import Report, queue_of

_log = logging.getLogger(__name__)
_SILENCE = 2.0  # seconds, after which a lidar is no longer waited for
_FRAGMENT = 1 << 16  # bytes
_LARGE = CLOUD, LIVOX  # sent in fragments, of which best effort may lose one and so all


class Inputs:
    """With `may_upgrade`, large messages are taken reliably where their publishers offer that."""

    def __init__(
        self, node: Node, receiver: Receiver, inbox: Inbox, report: Report, may_upgrade: bool
    ) -> None:
        self._node, self._receiver, self._inbox, self._report = node, receiver, inbox, report
        self._settings, self._may_upgrade = receiver.settings, may_upgrade
        self.topics: dict[str, str] = {}
        """The type that is subscribed to on each."""
        self.reliable: set[str] = set()
        self.followed: str | None = None
        """The topic of the first lidar that has given a pose."""
        self.last_arrival = -math.inf
        self.lost = 0
        """How many scans the middleware knows to have gone missing."""
        self.is_fragile = False
        """The scans are large, and come best effort."""
        self._heard: dict[str, float] = {}  # when each topic was first heard
        self._ignored: set[str] = set()
        self._published: dict[str, float] = {}  # when an Ouster's clouds were first on offer
        self._subscriptions: dict[str, Any] = {}
        self._packets: list[PacketInput] = []
        asked = self._settings.topics or [USUAL_LIDARS[kind] for kind in SCAN_TYPES]
        self.wanted = {_resolved(node, name): name for name in asked}
        """The name as given, by the name in full."""
        _resolved(node, self._settings.imu_topic or "imu")
        for kind, name in {} if self._settings.topic else TOPICS.items():
            try:
                message_class(kind)
            except InputError as error:
                _log.info("not listening on %s: %s", name, error)
            else:
                self._subscribe(kind, _resolved(node, name))

    def discover(self) -> None:
        """Subscribe wherever a publisher has shown its type, in the way that suits it."""
        node = self._node
        for topic in self.wanted.keys() - self.topics.keys():
            for publisher in node.get_publishers_info_by_topic(topic)[:1]:
                if modern_type(publisher.topic_type) in SCAN_TYPES:
                    self._subscribe(publisher.topic_type, topic)
        for topic, name in self.topics.items() if self._may_upgrade else ():
            if modern_type(name) in _LARGE and is_reliable(node, topic) != (topic in self.reliable):
                node.destroy_subscription(self._subscriptions[topic])
                self._subscribe(name, topic)
        for topic in list(self.wanted) if self._settings.topic else ():
            if topic.endswith(TOPICS[PACKET]) and topic not in self._heard:
                self._fall_back(topic, namespace_of(topic) + TOPICS[CLOUD])

    def close(self) -> None:
        for each in self._packets:
            each.close()

    def _fall_back(self, packets: str, clouds: str) -> None:
        """ouster-ros sends packets only with RAW in its proc_mask, but clouds by default."""
        if clouds not in self.wanted and self._node.count_publishers(clouds):
            now = time.monotonic()
            if now - self._published.setdefault(clouds, now) > _SILENCE:
                self.wanted = {
                    clouds if topic == packets else topic: clouds if topic == packets else name
                    for topic, name in self.wanted.items()
                }
                _log.info(
                    "no usable packets come on %s, so taking the clouds on %s", packets, clouds
                )

    def _subscribe(self, type_name: str, topic: str) -> None:
        node, kind, name = self._node, modern_type(type_name), self.wanted[topic]
        if kind == PACKET:
            take = functools.partial(self._on_revolution, topic)
            self._packets += [
                PacketInput(node, self._receiver, type_name, name, take, self._report)
            ]
        else:
            is_offered = self._may_upgrade and kind in _LARGE and is_reliable(node, topic)
            reliable = self._settings.reliable or is_offered
            self._subscriptions[topic] = node.create_subscription(
                *(message_class(type_name), name, functools.partial(self._on_scan, topic, kind)),
                queue_of(10, reliable),
                raw=kind in wire.READERS,
                event_callbacks=loss_events(self._on_loss) if kind in _LARGE else None,
            )
            self.reliable = self.reliable | {topic} if reliable else self.reliable - {topic}
        self.topics[topic] = type_name

    def _on_scan(self, topic: str, kind: str, message: Any) -> None:
        if self._is_wanted(topic):
            body = wire.from_bytes(kind, message) if kind in wire.READERS else message
            size = len(message if kind in wire.READERS else getattr(message, "data", ()))
            self.is_fragile = size > _FRAGMENT and topic not in self.reliable
            lidar = topic, body.header.frame_id, getattr(body, "lidar_id", 0)
            self._inbox.put(Arrival(kind, body, stamp_of(body.header), lidar))

    def _on_loss(self, event: Any) -> None:
        self.lost += event.total_count_change

    def _on_revolution(self, topic: str, revolution: Revolution) -> None:
        if self._is_wanted(topic):
            self._inbox.put(Arrival(PACKET, revolution, revolution.stamp, (topic, "", 0)))

    def _is_wanted(self, topic: str) -> bool:
        now, followed = time.monotonic(), self.followed
        since = self._heard.setdefault(topic, now)
        if self._settings.topic:  # poses are the first one's, so it gets a start
            is_due = followed or topic == next(iter(self.wanted)) or now - since > _SILENCE
            is_wanted = topic in self.wanted and bool(is_due)
        else:  # one that was heard beside the first is no successor to it
            is_free = topic not in self._ignored and now - self.last_arrival > _SILENCE
            is_wanted = followed in (None, topic) or is_free
            if not is_wanted:
                self._ignored.add(topic)
                advice = f"set topic to one of them, or to {followed},{topic} for both"
                self._report(
                    "second sensor", f"following {followed} and ignoring {topic}; {advice}"
                )
        if is_wanted:
            self.last_arrival = now
        return is_wanted


def _resolved(node: Node, name: str) -> str:
    try:
        return str(node.resolve_topic_name(name))
    except Exception as error:  # its class differs between releases of rclpy
        raise InputError(f"{name!r} is not a valid topic name") from error
