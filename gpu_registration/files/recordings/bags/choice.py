"""Which of a bag's topics are read."""

import logging
from collections.abc import Collection, Mapping
from pathlib import Path

from ....errors import InputError
from ....sensors.messages import ODOMETRY
from ....sensors.topics import (
    foreign_packets,
    is_imu,
    is_lidar,
    usual_imu,
    usual_lidar,
    usual_wheels,
)
from ....settings import Settings
from .storage import Topic

_log = logging.getLogger(__name__)


def lidar_topics(path: Path, topics: Mapping[str, Topic], settings: Settings) -> list[str]:
    offered = {n: t.type for n, t in topics.items() if t.messages and is_lidar(n, t.type)}
    if not offered:
        advice = foreign_packets(topic.type for topic in topics.values())
        advice = advice or f"its topics are {', '.join(list(topics)[:30]) or 'none'}"
        raise InputError(f"{path} has no LaserScan, PointCloud2, Livox or packet topic; {advice}")
    named = {
        name: f"{name} ({kind.rpartition('/')[2]}, {topics[name].messages})"
        for name, kind in offered.items()
    }
    choose = f"choose with --topic: {', '.join(named.values())}"
    chosen = [_as_offered(wanted, offered) for wanted in settings.topics]
    for wanted, name in zip(settings.topics, chosen, strict=True):
        if not name:
            raise InputError(f"{path} has no scans on {wanted}; {choose}")
    if chosen:
        return list(dict.fromkeys(chosen))
    if (usual := usual_lidar(offered)) is None:
        raise InputError(f"{path} has several lidar topics; {choose}")
    if others := [text for name, text in named.items() if name != usual]:
        _log.warning("taking %s; --topic can choose or add %s", usual, ", ".join(others))
    return [usual]


def imu_topic(
    path: Path,
    topics: Mapping[str, Topic],
    *,
    lidar: str,
    undecodable: Collection[str],
    settings: Settings,
) -> str | None:
    offered = {n: t.type for n, t in topics.items() if t.messages and is_imu(n, t.type)}
    if not settings.imu:
        return None
    if not settings.imu_topic:
        return usual_imu(offered, lidar, topics[lidar].type, undecodable)
    if name := _as_offered(settings.imu_topic, offered):
        return name
    others = f"imu_topic can be {', '.join(offered)}" if offered else "it has none at all"
    raise InputError(f"{path} has no IMU on {settings.imu_topic}; {others}")


def wheel_topic(
    path: Path, topics: Mapping[str, Topic], lidar: str, settings: Settings
) -> str | None:
    offered = odometry_topics(topics)
    if not settings.wheel_odometry:
        return None
    if not settings.wheel_topic:
        return usual_wheels(offered, lidar)
    if name := _as_offered(settings.wheel_topic, offered):
        return name
    others = f"wheel_topic can be {', '.join(offered)}" if offered else "it has none at all"
    raise InputError(f"{path} has no Odometry on {settings.wheel_topic}; {others}")


def odometry_topics(topics: Mapping[str, Topic]) -> dict[str, str]:
    return {n: t.type for n, t in topics.items() if t.messages and t.type == ODOMETRY}


def _as_offered(wanted: str, offered: Mapping[str, str]) -> str:
    """The bag's own spelling of a topic, with or without a leading slash; empty if it has none."""
    return next((name for name in offered if name.strip("/") == wanted.strip("/")), "")
