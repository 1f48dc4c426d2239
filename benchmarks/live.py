"""The node's share of a core, as a separate process over DDS on loopback."""

import importlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpu_registration.geometry import Array
from gpu_registration.sensors import messages
from gpu_registration.sensors.messages import IMU, LASER, PACKET, TRANSFORMS, Message
from gpu_registration.simulation import places
from gpu_registration.simulation.imu import Imu
from gpu_registration.simulation.lidars import OS1_16_METADATA, Lidar

from .report import Row

_ROOT, _FIRST_RELEASE, _SECONDS = Path(__file__).parents[1], "4e04069", 10
_BARE = """
import sys, rclpy
from gpu_registration.ros.convert import message_class
from gpu_registration.ros.inputs.polling import queue_of
rclpy.init(args=[])
node = rclpy.create_node("bare", namespace=sys.argv[1])
for topic, kind in zip(sys.argv[2::2], sys.argv[3::2]):
    node.create_subscription(message_class(kind), topic, lambda _: None, queue_of(2048))
rclpy.spin(node)
"""


def live(_: Path) -> Iterator[Row]:
    """Beside the first release, and beside an rclpy node that only subscribes."""
    sys.path.insert(0, str(_ROOT / "test"))
    rclpy = importlib.import_module("rclpy")
    importlib.import_module("gpu_registration.ros.tools.loopback").stay_on_loopback()
    rclpy.init(args=[])
    with tempfile.TemporaryDirectory() as name:
        build = f"git -C '{_ROOT}' archive {_FIRST_RELEASE} | tar x && '{sys.executable}' setup.py"
        subprocess.run(f"{build} -q build_ext --inplace", shell=True, cwd=name, check=True)
        for title, sent in _loads().items():
            (ours, bare, scans), old = _shares(_ROOT, sent, name), _shares(Path(name), sent, name)
            shares = {"now": ours, "first release": old[0], "a bare subscriber": bare}
            yield {"input": title, "scans": scans} | {k: f"{v:.1%}" for k, v in shares.items()}
    rclpy.shutdown()


def _loads() -> dict[str, list[Message]]:
    lidar, times = Lidar(*places.building(height=1.0)), 1 + np.arange(10 * _SECONDS) / 10
    laser = [Message("scan", LASER, t + 0.1, lidar.laser_message(t)) for t in times]
    ticks: Array = np.arange(1, 1.1 + _SECONDS, 0.01)
    wheels = [
        Message("tf", TRANSFORMS, t, messages.transform_message(t, "odom", "laser", pose))
        for t, pose in zip(ticks, lidar.route.at(ticks), strict=True)
    ]
    imu = [
        Message("imu", IMU, each.stamp, messages.imu_message(each, "imu"))
        for each in Imu(lidar.route, rate=200).samples(1, 1 + _SECONDS)
    ]
    return {
        "OS1-16 packets": [
            Message("lidar_packets", PACKET, *p) for t in times for p in lidar.packets(t)
        ],
        "a 10 Hz laser, and TF at 100 Hz": laser + wheels,
        "the same, and a 200 Hz IMU": laser + wheels + imu,
    }


def _shares(tree: Path, sent: list[Message], folder: str) -> tuple[float, float, str]:
    """Of the node in `tree`, and of a bare subscriber beside it; and the scans tracked."""
    (metadata := Path(folder, "metadata.json")).write_text(OS1_16_METADATA)
    to_ros, here = importlib.import_module("gpu_registration.ros.convert").to_ros, Path.cwd()
    os.chdir(tree)
    robot: Any = importlib.import_module("robot").Robot(
        Path(folder), ouster_metadata=metadata, wheel_odometry=True
    )
    os.chdir(here)
    kinds, timed = {each.topic: each.type for each in sent}, sorted(sent, key=lambda m: m.time)
    words = [word for pair in kinds.items() for word in pair]
    with robot, subprocess.Popen([sys.executable, "-c", _BARE, robot.namespace, *words]) as bare:
        publishers = {topic: robot.publisher(topic, kind, 2048) for topic, kind in kinds.items()}
        ready, processes = [to_ros(each.type, each.body) for each in timed], (robot.process, bare)
        started, used = time.monotonic(), [_cpu_seconds(each.pid) for each in processes]
        for each, message in zip(timed, ready, strict=True):
            time.sleep(max(started + each.time - 1 - time.monotonic(), 0))
            publishers[each.topic].publish(message)
        spent = np.array([_cpu_seconds(each.pid) for each in processes]) - used
        ours, least = spent / (time.monotonic() - started)
        bare.kill()
        robot.pause(1)
        return ours, least, robot.status()[1]["scans"]


def _cpu_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")
