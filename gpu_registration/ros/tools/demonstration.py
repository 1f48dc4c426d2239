"""Plays messages to the real node over DDS, and has it save its map."""

import json
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

import rclpy
from rclpy.signals import SignalHandlerOptions
from std_srvs.srv import Trigger

from ...errors import RegistrationError
from ...sensors.messages import Message
from .loopback import node_process, stay_on_loopback
from .player import Player


def run_node_on(messages: Iterable[Message], rate: float, folder: Path, opened: str) -> None:
    """The node opens the map `opened`, unless that is empty, and saves into `folder`."""
    stay_on_loopback()
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    node = rclpy.create_node("gpu_registration_demo")
    log_path = folder / "node.log"
    parameters = {
        "map_folder": json.dumps(str(folder.absolute())),
        "use_sim_time": True,
        "reliable": True,
        "packet_stamps": "sensor",
        "map": json.dumps(opened),
    }
    try:
        with (
            tempfile.TemporaryDirectory() as home,
            log_path.open("w") as log,
            node_process(Path(home), log, parameters),
        ):
            save = node.create_client(Trigger, "/gpu_registration/save_map")
            if not save.wait_for_service(timeout_sec=120.0):
                raise RegistrationError(f"the node did not start; see {log_path}")
            Player(node, rate=rate, wait=10.0, clock=True).play(messages)
            time.sleep(1.0)
            answer = save.call_async(Trigger.Request())
            rclpy.spin_until_future_complete(node, answer, timeout_sec=60.0)
            if not (answer.done() and answer.result().success):
                raise RegistrationError(f"the node saved no map; see {log_path}")
    finally:
        node.destroy_node()
        rclpy.shutdown()
