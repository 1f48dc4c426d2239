"""Which of the topics on offer to take, and what to say of those that cannot be read."""

import re
from collections.abc import Collection, Iterable, Mapping

from .messages import IMU, LIVOX, PACKET, SCAN_TYPES, TOPICS, VELODYNE

USUAL_LIDARS = {LIVOX: "livox/lidar", VELODYNE: "velodyne_packets", **TOPICS}
_USUAL_IMUS = "imu", "imu/data", "imu/data_raw"
_OWN_OUTPUTS = "/aligned_points", "/cloud_map"
_WHEELS = re.compile(r"wheel|encoder|(^|/)(raw_)?odom(etry)?([_/](raw|unfiltered))?$")
# Odometry topics also hold ground truth, and what other programs have made of the lidar.
_NO_WHEELS = re.compile(
    r"gpu_registration/|truth|(^|/)gt[_/]|mocap|slam|rf2o|(^|[/_])(d?lio|icp)[/_]"
)
_VENDORS = {
    r"pandar|hesai": "Hesai",
    r"rslidar|robosense": "RoboSense",
    r"lslidar": "Leishen",
    r"sick": "SICK",
    r"cepton": "Cepton",
    r"seyond|innovusion": "Seyond",
    r"nebula": "Nebula",
}


def is_lidar(name: str, kind: str) -> bool:
    return kind in SCAN_TYPES and not is_imu(name, kind) and not name.endswith(_OWN_OUTPUTS)


def is_imu(name: str, kind: str) -> bool:
    return kind == IMU or (kind == PACKET and name.endswith("imu_packets"))


def namespace_of(topic: str) -> str:
    return topic[: topic.rfind("/") + 1]


def usual_lidar(offered: Mapping[str, str]) -> str | None:
    """Of topics and their types: the only one, or the only one with a usual name."""
    for kind in (*TOPICS, LIVOX, VELODYNE):
        named = [name for name in offered if f"/{name}".endswith(f"/{USUAL_LIDARS[kind]}")]
        exact = [name for name in named if name.strip("/") == USUAL_LIDARS[kind]]
        if exact:
            return exact[0]
        if named:
            return named[0] if len(named) == 1 else None
    return next(iter(offered)) if len(offered) == 1 else None


def usual_imu(
    offered: Mapping[str, str], lidar: str, kind: str, undecodable: Collection[str] = ()
) -> str | None:
    """The lidar's own, else the robot's. Several are mostly one IMU, raw and filtered.

    A topic that is `undecodable` is taken only if there is no other, so that this is reported.
    """
    lidar_namespace = namespace_of(lidar)

    def rank(name: str) -> tuple[object, ...]:
        """The lowest wins, and False is lower than True."""
        is_lidars_own = bool(lidar_namespace.strip("/")) and namespace_of(name) == lidar_namespace
        is_same_form = (offered[name] == PACKET) == (kind == PACKET)
        has_usual_name = f"/{name}".endswith(tuple(f"/{usual}" for usual in _USUAL_IMUS))
        return (
            name in undecodable,
            not is_lidars_own,
            not is_same_form,
            not has_usual_name,
            len(name),
            name,
        )

    # An Ouster's IMU packets can be decoded only beside its lidar packets.
    usable = [name for name in offered if offered[name] == IMU or kind == PACKET]
    return min(usable, key=rank, default=None)


def usual_wheels(offered: Iterable[str], lidar: str) -> str | None:
    """Of some Odometry topics, the one whose name says that it is the wheels' of this robot."""
    robot = lidar.strip("/").partition("/")[0]

    def rank(name: str) -> tuple[object, ...]:
        """The lowest wins, and False is lower than True."""
        is_of_same_robot = name.strip("/").partition("/")[0] == robot
        return not is_of_same_robot, "wheel" not in name, len(name), name

    named = [name for name in offered if _WHEELS.search(name) and not _NO_WHEELS.search(name)]
    return min(named, key=rank, default=None)


def foreign_packets(kinds: Iterable[str]) -> str:
    """Advice, if any of these message types is a vendor's raw packets."""
    for kind in kinds:
        for pattern, vendor in _VENDORS.items():
            if re.search(pattern, kind) and re.search("Scan|Packet|Udp", kind):
                return advice_on_packets(vendor)
    return ""


def advice_on_packets(vendor: str) -> str:
    return (
        f"it has raw {vendor} packets, which only {vendor}'s driver decodes: "
        "run them through that, and take its PointCloud2 topic"
    )
