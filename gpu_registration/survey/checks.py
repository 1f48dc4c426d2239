"""A survey's errors against reference poses, or against control points."""

import numpy as np

from ..errors import InputError
from ..evaluation import pose_errors
from ..geometry import Array, Pose, inverse, transform, translation
from ..registration.consensus import rigid_fit
from .station import Station


def station_errors(
    stations: list[Station], poses: dict[int, Pose], reference: Array
) -> dict[str, dict[str, float]]:
    """At each station's centre, with the first placed station laid on its reference."""
    first, errors = min(poses), {}
    to_reference = reference[first] @ inverse(poses[first])
    for k, pose in poses.items():
        centre = translation(stations[k].centre)
        metres, degrees = pose_errors(reference[k] @ centre, to_reference @ pose @ centre)
        errors[stations[k].name] = {"distance": float(metres), "degrees": float(degrees)}
    return errors


def control_errors(poses: dict[int, Pose], control: Array) -> list[float | None]:
    """For rows of station (from 1), x y z in its file and true x y z: what a rigid fit leaves."""
    numbers = control[:, 0].astype(int) - 1
    seen = np.flatnonzero(np.isin(numbers, list(poses)))
    if len(seen) < 3:
        raise InputError(f"only {len(seen)} control points belong to placed stations; 3 are needed")
    placed = np.array([transform(poses[numbers[row]], control[row, 1:4]) for row in seen])
    true = control[seen, 4:]
    misses = np.linalg.norm(transform(rigid_fit(placed, true), placed) - true, axis=1)
    by_row = dict(zip(seen.tolist(), misses.tolist(), strict=True))
    return [by_row.get(row) for row in range(len(control))]
