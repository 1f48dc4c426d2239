"""The node as a separate process over DDS on loopback: idle, under packets, and overloaded."""

import importlib
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gpu_registration.sensors.messages import CLOUD, PACKET, header, point_cloud
from gpu_registration.simulation import places
from gpu_registration.simulation.lidars import OS1_16_METADATA, Lidar

from . import data
from .report import Row


def live(_: Path) -> Iterator[Row]:
    sys.path.insert(0, str(Path(__file__).parents[1] / "test"))
    rclpy, robots = importlib.import_module("rclpy"), importlib.import_module("robot")
    importlib.import_module("gpu_registration.ros.loopback").stay_on_loopback()
    rclpy.init(args=[])
    with tempfile.TemporaryDirectory() as name:
        (metadata := Path(name, "metadata.json")).write_text(OS1_16_METADATA)
        for title, feed in {
            "idle for 20 s": _idle,
            "600 revolutions at 640 packets a second": _packets,
            "64-beam clouds at 50 Hz for 10 s, a tenth of them broken": _flood,
        }.items():
            with robots.Robot(
                Path(name), ouster_metadata=metadata, reliable=feed is _flood
            ) as robot:
                load, figures = feed(robot), robot.status()[1]
                waits = [each.status[0].values for each in robot.heard["history"]]
                latencies = [
                    float(v.value) for each in waits for v in each if v.key == "latency_ms"
                ]
                yield {
                    "input": title,
                    **{key: figures[key] for key in ("scans", "dropped", "rejected")},
                    "worst latency sampled, ms": max(latencies, default="-"),
                    "share of a core": f"{load:.1%}",
                }
    rclpy.shutdown()


def _idle(robot: Any) -> float:
    robot.status()
    return _paced(robot, None, [None], 0.05)


def _packets(robot: Any) -> float:
    lidar = Lidar(*places.building(laps=2, height=1.0))
    packets = [packet for step in range(600) for _, packet in lidar.packets(1 + step / 10)]
    return _paced(robot, ("lidar_packets", PACKET, 2048), packets, 640)


def _flood(robot: Any) -> float:
    clouds, sent = [vars(point_cloud(scan)) for scan in data.scans("00-64beam")], []
    for k in range(500):  # to and fro along the street
        changes: dict[str, Any] = {"header": header(1 + k / 10, "lidar")} | (
            {"fields": []} if k % 10 == 9 else {}
        )
        sent.append(type("Cloud", (), clouds[abs((k + 29) % 58 - 29)] | changes))
    return _paced(robot, ("points", CLOUD, 10), sent, 50)


def _paced(
    robot: Any, channel: tuple[str, str, int] | None, bodies: list[Any], rate: float
) -> float:
    """Sends them at `rate` a second, and gives the node's load meanwhile."""
    if channel:
        robot.publisher(*channel)
    kind = importlib.import_module("diagnostic_msgs.msg").DiagnosticArray
    robot.node.create_subscription(kind, "diagnostics", robot.heard["history"].append, 1000)
    started, used = time.monotonic(), _cpu_seconds(robot.process.pid)
    for index, body in enumerate(bodies, 1):
        if channel:
            robot.send(*channel[:2], body)
        time.sleep(max(started + index / rate - time.monotonic(), 0))
    load = (_cpu_seconds(robot.process.pid) - used) / (time.monotonic() - started)
    robot.pause(1)
    return load


def _cpu_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")
