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
from .inbox import Arrival, Inbox, LidarId
from .packets import PacketInput
from .polling import Report, queue_of

_log = logging.getLogger(__name__)
_MAX_SILENCE = 2.0  # After this many seconds without a scan, a lidar is no longer waited for.
_FRAGMENT_BYTES = 1 << 16  # DDS sends a larger message in fragments.
_LARGE_KINDS = CLOUD, LIVOX  # With best effort, one lost fragment of these loses the whole scan.


class LidarInputs:
    """Subscribes to the lidars' topics, and puts the scans of those in use into the inbox.

    With `adapts_reliability`, large messages are taken reliably where their publishers offer that.
    """

    def __init__(
        self,
        node: Node,
        receiver: Receiver,
        inbox: Inbox,
        *,
        report: Report,
        adapts_reliability: bool,
    ) -> None:
        self._node = node
        self._receiver = receiver
        self._settings = receiver.settings
        self._inbox = inbox
        self._report = report
        self._adapts_reliability = adapts_reliability

        names = self._settings.topics or [USUAL_LIDARS[kind] for kind in SCAN_TYPES]
        self.wanted = {_resolved(node, name): name for name in names}
        """The name as given, by the name in full."""
        self.topics: dict[str, str] = {}
        """The type that is subscribed to on each topic."""
        self.reliable: set[str] = set()
        """The topics that are subscribed to reliably."""
        self.followed: str | None = None
        """The topic of the first lidar that has given a pose."""
        self.successor: str | None = None
        """A topic that has been admitted because the followed one has fallen silent."""
        self.last_arrival = -math.inf
        self.lost = 0
        """How many scans the middleware knows to have gone missing."""
        self.may_lose_fragments = False
        """Whether the scans are large, and come best effort."""

        self._ever_heard: set[str] = set()
        self._first_heard: dict[str, float] = {}
        """When each topic's first scan of this run came, on the monotonic clock."""
        self._clouds_first_offered: dict[str, float] = {}
        """When each Ouster's topic of clouds first had a publisher, on the monotonic clock."""
        self._ignored: set[str] = set()
        self._subscriptions: dict[str, Any] = {}
        self._packet_inputs: list[PacketInput] = []

        # The IMU is subscribed to later, but an invalid name should fail at the start.
        _resolved(node, self._settings.imu_topic or "imu")
        if not self._settings.topic:
            self._subscribe_to_usual_topics()

    def discover(self) -> None:
        """Subscribe wherever a publisher has shown its type, in the way that suits it."""
        for topic in self.wanted.keys() - self.topics.keys():
            publishers = self._node.get_publishers_info_by_topic(topic)
            if publishers and modern_type(publishers[0].topic_type) in SCAN_TYPES:
                self._subscribe(publishers[0].topic_type, topic)
        if self._adapts_reliability:
            self._match_reliability()
        if self._settings.topic:
            for topic in list(self.wanted):
                if topic.endswith(TOPICS[PACKET]) and topic not in self._ever_heard:
                    self._fall_back_on_clouds(topic)

    def start_anew(self) -> None:
        """Choose the lidar to follow as at the start."""
        self.followed = None
        self.successor = None
        self._first_heard = {}
        self._receiver.rig.first = None

    def close(self) -> None:
        for packet_input in self._packet_inputs:
            packet_input.close()

    def _subscribe_to_usual_topics(self) -> None:
        for kind, name in TOPICS.items():
            try:
                message_class(kind)
            except InputError as error:
                _log.info("not listening on %s: %s", name, error)
            else:
                self._subscribe(kind, _resolved(self._node, name))

    def _match_reliability(self) -> None:
        """Subscribe anew to each topic of large messages whose publishers now offer another QoS."""
        for topic, type_name in self.topics.items():
            is_large = modern_type(type_name) in _LARGE_KINDS
            if is_large and is_reliable(self._node, topic) != (topic in self.reliable):
                self._node.destroy_subscription(self._subscriptions[topic])
                self._subscribe(type_name, topic)

    def _fall_back_on_clouds(self, packets: str) -> None:
        """ouster-ros sends packets only with RAW in its proc_mask, but clouds by default."""
        clouds = namespace_of(packets) + TOPICS[CLOUD]
        if clouds in self.wanted or not self._node.count_publishers(clouds):
            return
        now = time.monotonic()
        if now - self._clouds_first_offered.setdefault(clouds, now) > _MAX_SILENCE:
            # The order is kept, since poses are those of the first topic.
            self.wanted = dict(
                (clouds, clouds) if topic == packets else (topic, name)
                for topic, name in self.wanted.items()
            )
            _log.info("no usable packets come on %s, so taking the clouds on %s", packets, clouds)

    def _subscribe(self, type_name: str, topic: str) -> None:
        kind = modern_type(type_name)
        if kind == PACKET:
            packet_input = PacketInput(
                self._node,
                self._receiver,
                type_name=type_name,
                topic=self.wanted[topic],
                on_revolution=functools.partial(self._on_revolution, topic),
                report=self._report,
            )
            self._packet_inputs.append(packet_input)
        else:
            is_large = kind in _LARGE_KINDS
            reliable = self._settings.reliable or (
                self._adapts_reliability and is_large and is_reliable(self._node, topic)
            )
            self._subscriptions[topic] = self._node.create_subscription(
                message_class(type_name),
                self.wanted[topic],
                functools.partial(self._on_scan, topic, kind),
                qos_profile=queue_of(10, reliable),
                raw=kind in wire.READERS,
                event_callbacks=loss_events(self._on_loss) if is_large else None,
            )
            if reliable:
                self.reliable.add(topic)
            else:
                self.reliable.discard(topic)
        self.topics[topic] = type_name

    def _on_scan(self, topic: str, kind: str, message: Any) -> None:
        if not self._admit(topic):
            return
        if kind in wire.READERS:
            size = len(message)
            message = wire.from_bytes(kind, message)
        else:
            size = len(getattr(message, "data", ()))
        self.may_lose_fragments = size > _FRAGMENT_BYTES and topic not in self.reliable
        lidar = LidarId(
            topic,
            message.header.frame_id,
            number=getattr(message, "lidar_id", 0),
            unit=self._unit_of(kind, message, topic),
        )
        self._inbox.put(Arrival(kind, message, stamp=stamp_of(message.header), lidar=lidar))

    def _unit_of(self, kind: str, message: Any, topic: str) -> int:
        try:
            return self._receiver.unit_of(kind, message, topic)
        except InputError:  # The worker meets the same error, and reports it.
            return 0

    def _on_revolution(self, topic: str, revolution: Revolution) -> None:
        if self._admit(topic):
            arrival = Arrival(PACKET, revolution, stamp=revolution.stamp, lidar=LidarId(topic))
            self._inbox.put(arrival)

    def _on_loss(self, event: Any) -> None:
        self.lost += event.total_count_change

    def _admit(self, topic: str) -> bool:
        """Note that a scan has come on `topic`, and say whether it is to be used."""
        now = time.monotonic()
        followed = self.followed
        self._ever_heard.add(topic)
        first_heard = self._first_heard.setdefault(topic, now)
        if self._settings.topic:
            # Poses are those of the first topic in the list, so the others wait a while for it.
            is_first = topic == next(iter(self.wanted))
            may_start = is_first or followed is not None or now - first_heard > _MAX_SILENCE
            is_admitted = may_start and topic in self.wanted
        else:
            # A topic may take over from a silent one, unless it was ever heard beside that.
            may_take_over = topic not in self._ignored and now - self.last_arrival > _MAX_SILENCE
            is_admitted = followed in (None, topic) or may_take_over
            if may_take_over and followed not in (None, topic):
                self.successor = topic
            if not is_admitted:
                self._ignored.add(topic)
                advice = f"set topic to one of them, or to {followed},{topic} for both"
                self._report(
                    "second sensor", f"following {followed} and ignoring {topic}; {advice}"
                )
        if is_admitted:
            self.last_arrival = now
        return is_admitted


def _resolved(node: Node, name: str) -> str:
    try:
        return str(node.resolve_topic_name(name))
    except Exception as error:  # Its class differs between releases of rclpy.
        raise InputError(f"{name!r} is not a valid topic name") from error
