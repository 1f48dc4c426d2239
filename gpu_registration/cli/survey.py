"""Register terrestrial scans to each other, and merge them."""

import argparse
import json
import logging
from pathlib import Path
from typing import Any

import numpy as np

from ..cloud.scan import sample
from ..compute.device import Device
from ..compute.selection import on_device, open_device
from ..errors import InputError
from ..files.clouds.ply import write_ply
from ..files.clouds.reading import UNITS, read_points
from ..files.output import prepare_folder, write_text
from ..files.pictures import draw_clouds
from ..files.tables import Table
from ..files.text import check_readable
from ..files.trajectories import Poses, read_poses, read_station_pose
from ..geometry import Array, Pose, transform, translation
from ..registration.api import device_for
from ..settings import Settings
from ..survey.adjustment import Survey, adjust
from ..survey.checks import control_errors, station_errors
from ..survey.station import Station, prepare
from .options import declare_settings, settings_of

_log = logging.getLogger(__name__)


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("stations", type=Path, nargs="+", metavar="STATION", help="a cloud file")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the results")
    for name, text in {
        "poses": "rough poses, TUM or KITTI, a line a station (else any .pose file beside it)",
        "reference": "true poses, likewise, to report errors against",
        "control": "lines of: station number, x y z in that station, true x y z",
    }.items():
        parser.add_argument(f"--{name}", type=Path, metavar="FILE", help=text)
    declare_settings(parser)


def execute(options: argparse.Namespace) -> None:
    settings = settings_of(options)
    paths = options.stations
    if len(paths) < 2:
        raise InputError("a survey needs at least two stations")
    for path in paths:
        check_readable(path)
    rough = [read_station_pose(path, UNITS[settings.file_unit]) for path in paths]
    if options.poses:
        rough = list(_read_station_poses(options.poses, len(paths)))
    reference = _read_station_poses(options.reference, len(paths)) if options.reference else None
    control = _read_control(options.control, len(paths)) if options.control else None
    prepare_folder(options.out)

    def register(device: Device) -> tuple[list[Station], Survey]:
        stations = [
            prepare(
                device, str(path), _read_station(path, settings), rough_pose=pose, settings=settings
            )
            for path, pose in zip(paths, rough, strict=True)
        ]
        return stations, adjust(device, stations, settings)

    device = open_device(settings.device, settings.threads)
    if device.name != "cpu":
        first = _read_station(paths[0], settings)
        device = device_for(first, first[1::2], settings=settings, guess=np.eye(4))
    stations, survey = on_device(settings, device, register)
    if len(survey.poses) < 2:
        k, why = next(iter(survey.left_out.items()))
        raise InputError(f"no two stations can be placed; {stations[k].name}: {why}")
    _write_results(options.out, stations, survey.poses)
    report: dict[str, Any] = {
        "poses": {stations[k].name: pose.tolist() for k, pose in survey.poses.items()},
        "left_out": {stations[k].name: why for k, why in survey.left_out.items()},
        "pairs": [pair._asdict() for pair in survey.pairs],
    }
    try:
        if reference is not None:
            report["station_errors"] = station_errors(stations, survey.poses, reference)
        if control is not None:
            report["control_errors"] = control_errors(survey.poses, control)
    finally:
        write_text(options.out / "report.json", json.dumps(report, indent=2) + "\n")
    _print_report(report, options.out)


def _read_station(path: Path, settings: Settings) -> Array:
    points = read_points(path, settings.file_unit)
    if points.shape[1] != 3:
        raise InputError(f"{path} holds 2D points; a survey needs 3D")
    return points


def _read_station_poses(path: Path, count: int) -> Array:
    poses = read_poses(path)
    if not isinstance(poses, Poses) or len(poses.poses) != count:
        raise InputError(f"{path} must hold {count} poses, one for each station")
    return poses.poses


def _read_control(path: Path, count: int) -> Array:
    rows = Table(path).rows()
    if (
        rows.shape[1] != 7
        or not np.isfinite(rows).all()
        or not np.isin(rows[:, 0] - 1, range(count)).all()
    ):
        raise InputError(f"{path} must have lines of a station (1 to {count}) and six coordinates")
    return rows


def _write_results(folder: Path, stations: list[Station], poses: dict[int, Pose]) -> None:
    """Poses keep every digit: a rotation's ninth is millimetres at UTM distances."""
    rows = [" ".join(map(repr, pose[:3].ravel().tolist())) for pose in poses.values()]
    lines = [f"{row}  # station {k + 1}\n" for k, row in zip(poses, rows, strict=True)]
    write_text(folder / "poses.txt", "".join(lines))
    centred_poses = [(stations[k], T @ translation(stations[k].centre)) for k, T in poses.items()]
    count = sum(len(station.points) for station, _ in centred_poses)
    parts = (transform(pose, station.points) for station, pose in centred_poses)
    write_ply(folder / "merged.ply", count, parts, precise=True)
    samples = {
        f"{number}: {Path(station.name).name}": transform(pose, sample(station.points, 30_000))
        for number, (station, pose) in enumerate(centred_poses, 1)
    }
    draw_clouds(folder / "overview.png", {"stations": samples})


def _print_report(report: dict[str, Any], folder: Path) -> None:
    for pair in report["pairs"]:
        figures = "overlap {overlap:.0%}, residual {residual:.4f}, misclosure {misclosure:.4f}"
        dropped = "" if pair["used"] else " (dropped: the other pairs contradict it)"
        print(f"{{first}} and {{second}}: {figures}{dropped}".format(**pair))
    for name, error in report.get("station_errors", {}).items():
        print(f"{name}: {error['distance']:.4f} and {error['degrees']:.4f} deg from its reference")
    if errors := [error for error in report.get("control_errors", []) if error is not None]:
        print(f"control: RMS {np.sqrt(np.mean(np.square(errors))):.4f}, worst {max(errors):.4f}")
    for name, why in report["left_out"].items():
        _log.warning("%s is left out: %s", name, why)
    print(f"{len(report['poses'])} stations placed; results are in {folder}")
