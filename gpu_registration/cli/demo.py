"""Map simulated places: with a laser, with an OS1-16, and with one held in the hand."""

import argparse
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import SimpleNamespace

from ..cloud.scan import Reading
from ..evaluation import drift
from ..files.output import prepare_folder
from ..files.trajectories import read_poses
from ..geometry import planar_pose
from ..sensors.messages import LASER, PACKET, TEXT, TOPICS, Message
from ..sensors.receiver import Receiver
from ..settings import Settings
from ..simulation import places
from ..simulation.imu import Imu
from ..simulation.lidars import OS1_16_METADATA, PERIOD, Lidar
from ..simulation.routes import Route
from ..simulation.world import World
from .run import track

_START = 1.0  # seconds; a ROS time of zero means that there is none
_IMU = "imu_packets"
_PLACES: dict[str, Callable[[], tuple[World, Route]]] = {
    "building": places.building,
    "tunnel": places.tunnel,
    "hand-held": places.hand_held,
}


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("out/demo"), metavar="DIR")
    parser.add_argument("--place", choices=list(_PLACES), help="only this one")
    parser.add_argument("--offline", action="store_true", help="without ROS, even if it is there")


def execute(options: argparse.Namespace) -> None:
    live = None if options.offline else _node_runner()
    for name in [options.place] if options.place else _PLACES:
        folder = options.out / name
        prepare_folder(folder)
        lidar = Lidar(*_PLACES[name]())
        messages = _laser(lidar) if name == "building" else _packets(lidar, name == "hand-held")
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


def _packets(lidar: Lidar, with_imu: bool) -> Iterator[Message]:
    yield Message("metadata", TEXT, _START, SimpleNamespace(data=OS1_16_METADATA))
    imu = Imu(lidar.route, planar_pose(0, 0, math.pi))  # as it sits in an OS1
    for time in lidar.times() + _START:
        streams = {TOPICS[PACKET]: lidar.packets(time)}
        streams |= {_IMU: imu.packets(time, time + PERIOD)} if with_imu else {}
        turn = [Message(topic, PACKET, *each) for topic in streams for each in streams[topic]]
        yield from sorted(turn, key=lambda message: message.time)


def _decoded(messages: Iterable[Message]) -> Iterator[Reading]:
    receiver = Receiver(Settings())
    for topic, kind, time, body in messages:
        if kind == TEXT:
            receiver.take_metadata(body.data)
        elif topic == _IMU:
            yield from filter(None, [receiver.decode_imu(kind, body)])
        else:
            for each in receiver.take_packet(body, time) if kind == PACKET else [body]:
                yield receiver.decode(kind, each)
