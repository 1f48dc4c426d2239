"""A node of our own as a separate process, on a ROS network that stays on this machine."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO


def stay_on_loopback() -> None:
    """Call it before rclpy starts; child processes inherit it."""
    for name in ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER", "ROS_SUPER_CLIENT"):
        os.environ.pop(name, None)
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ["ROS_DOMAIN_ID"] = str(20 + os.getpid() % 80)
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"


@contextlib.contextmanager
def node_process(
    home: Path, log: IO[str], parameters: Mapping[str, object], remaps: Iterable[str] = ()
) -> Iterator["subprocess.Popen[bytes]"]:
    command = [sys.executable, "-m", "gpu_registration.ros.node", "--ros-args"]
    for name, value in parameters.items():
        command += ["-p", f"{name}:={value}"]
    for remap in remaps:
        command += ["-r", remap]
    environment = {**os.environ, "ROS_HOME": str(home)}
    process = subprocess.Popen(command, stdout=log, stderr=subprocess.STDOUT, env=environment)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(30)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
