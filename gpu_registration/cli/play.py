"""Publish any recording that `run` reads as ROS topics."""

import argparse
import contextlib
import signal
from pathlib import Path

from ..errors import RegistrationError, SettingError
from ..files.recordings.opening import open_recording
from .options import declare_settings, settings_of


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path)
    parser.add_argument(
        "--topic", action="append", help="a lidar's topic in a bag; repeat it for several"
    )
    parser.add_argument("--rate", type=float, default=1.0, help="times the recorded speed (1)")
    parser.add_argument("--clock", action="store_true", help="publish /clock, for use_sim_time")
    parser.add_argument(
        "--wait", type=float, default=5.0, help="seconds to wait for a subscriber (5)"
    )
    parser.add_argument("--ros-args", nargs=argparse.REMAINDER, default=[], help="such as remaps")
    declare_settings(parser)


def execute(options: argparse.Namespace) -> None:
    if not options.rate > 0:
        raise SettingError("--rate must be positive")
    if not options.wait >= 0:
        raise SettingError("--wait must not be negative")
    recording = open_recording(options.input, settings_of(options, topic=options.topic))
    try:
        from ..ros.tools.player import Player, player_node
    except ImportError as error:
        raise RegistrationError(f"play needs ROS 2 ({error}); source it, or use `run`") from error
    with contextlib.ExitStack() as stack:
        try:
            node = stack.enter_context(player_node(options.ros_args))
            player = Player(node, rate=options.rate, wait=options.wait, clock=options.clock)
            count = player.play(recording.messages())
            print(f"published {count} messages")
        except KeyboardInterrupt:
            # This is the usual way to end a replay. A launch sends a second one during shutdown.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
