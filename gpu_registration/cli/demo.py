"""Map a simulated building with a laser, and a mine tunnel with an OS1-16."""

import argparse
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import SimpleNamespace

from ..cloud.scan import Scan
from ..evaluation import drift
from ..files.output import prepare_folder
from ..files.trajectories import read_poses
from ..sensors.messages import LASER, PACKET, TEXT, TOPICS, Message
from ..sensors.receiver import Receiver
from ..settings import Settings
from ..simulation import places
from ..simulation.lidars import OS1_16_METADATA, Lidar
from .run import track

_START = 1.0  # seconds; a ROS time of zero means that there is none


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("out/demo"), metavar="DIR")
    parser.add_argument("--place", choices=("building", "tunnel"), help="only this one")
    parser.add_argument("--offline", action="store_true", help="without ROS, even if it is there")


def execute(options: argparse.Namespace) -> None:
    live = None if options.offline else _node_runner()
    for name in [options.place] if options.place else ["building", "tunnel"]:
        folder = options.out / name
        prepare_folder(folder)
        lidar = Lidar(*(places.building() if name == "building" else places.tunnel()))
        messages = _laser(lidar) if name == "building" else _packets(lidar)
        print(f"{name}: {'the node, over DDS' if live else 'offline'}", flush=True)
        if live:
            live(messages, 4.0 if name == "building" else 1.5, folder)
        else:
            track(_decoded(messages), None, Settings(), folder)
        stamps, poses = read_poses(folder / "trajectory.tum")
        assert stamps is not None
        error = drift(poses, lidar.route.at(stamps), 10.0)["worst_m"]
        print(f"{len(poses)} poses, none over {100 * error:.1f} cm from the truth")
        print(f"the map is in {folder / 'overview.png'}\n")


def _node_runner() -> Callable[[Iterable[Message], float, Path], None] | None:
    try:
        from ..ros.demonstration import run_node_on
    except ImportError as error:
        print(f"ROS 2 is not available ({error}), so the same pipeline runs offline.")
        return None
    return run_node_on


def _laser(lidar: Lidar) -> Iterator[Message]:
    for time in lidar.times() + _START:
        yield Message(TOPICS[LASER], LASER, time, lidar.laser_message(time))


def _packets(lidar: Lidar) -> Iterator[Message]:
    yield Message("metadata", TEXT, _START, SimpleNamespace(data=OS1_16_METADATA))
    for time in lidar.times() + _START:
        for sent, packet in lidar.packets(time):
            yield Message(TOPICS[PACKET], PACKET, sent, packet)


def _decoded(messages: Iterable[Message]) -> Iterator[Scan]:
    receiver = Receiver(Settings())
    for _, kind, time, body in messages:
        if kind == TEXT:
            receiver.take_metadata(body.data)
            continue
        for each in receiver.take_packet(body, time) if kind == PACKET else [body]:
            yield receiver.decode(kind, each)
