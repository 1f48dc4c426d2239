"""Score a trajectory: relation errors, or drift in per cent and degrees a metre."""

import argparse
import json
from pathlib import Path

from ..errors import InputError, SettingError
from ..evaluation import drift, nearest_stamps, relation_errors
from ..files.trajectories import Poses, Relations, read_poses
from ..geometry import Array


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("trajectory", type=Path, help="TUM, KITTI poses, or a table with a header")
    parser.add_argument("reference", type=Path, help="the same, or relations")
    parser.add_argument("--length", type=float, default=10.0, help="of a stretch, in metres (10)")
    parser.add_argument("--stride", type=int, default=1, help="that the run was made with (1)")
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")


def execute(options: argparse.Namespace) -> None:
    if not (options.length > 0 and options.stride > 0):
        raise SettingError("--length and --stride must be positive")
    estimate = read_poses(options.trajectory)
    reference = read_poses(options.reference)
    if isinstance(estimate, Relations):
        raise InputError(f"{options.trajectory} is no trajectory: it has no unit quaternions")
    if isinstance(reference, Poses):
        poses, true_poses = _paired(estimate, reference, options.stride)
        figures = drift(poses, true_poses, options.length)
    elif estimate.stamps is None:
        raise InputError(f"relations need a trajectory with stamps; {options.trajectory} has none")
    else:
        figures = relation_errors(
            estimate.stamps, estimate.poses, reference.stamps, reference.poses
        )
    print(json.dumps(figures) if options.json else _in_words(figures, options.length))


def _paired(estimate: Poses, reference: Poses, stride: int) -> tuple[Array, Array]:
    """By stamp where both have stamps, else line by line."""
    if estimate.stamps is not None and reference.stamps is not None:
        index, found = nearest_stamps(reference.stamps, estimate.stamps)
        if not found.any():
            raise InputError("the trajectory and the reference share no stamps")
        return estimate.poses[found], reference.poses[index[found]]
    if len(estimate.poses) != len(reference.poses[::stride]):
        raise InputError(
            f"the trajectory has {len(estimate.poses)} poses and the reference "
            f"{len(reference.poses[::stride])}; give --stride if scans were left out"
        )
    return estimate.poses, reference.poses[::stride]


def _in_words(figures: dict[str, float], length: float) -> str:
    lines = {
        "relations": "{relations} relations; {relations_missing} more are not in the trajectory",
        "near_m": "mean error, near (within 60 s): {near_m:.4f} m, {near_deg:.3f} deg",
        "all_m": "mean error, all: {all_m:.4f} m, {all_deg:.3f} deg",
        "stretches": "{stretches} stretches of {length:g} m",
        "percent": "drift: {percent:.3f} %, {deg_per_m:.4f} deg/m",
        "worst_m": "greatest error from the start: {worst_m:.3f} m",
    }
    return "\n".join(lines[key] for key in lines if key in figures).format(length=length, **figures)
