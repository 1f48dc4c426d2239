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
    """At each station's centre, with the first registered station laid on its reference."""
    first = min(poses)
    errors = {}
    T_reference_world = reference[first] @ inverse(poses[first])
    for k, pose in poses.items():
        centre = translation(stations[k].centre)
        metres, degrees = pose_errors(reference[k] @ centre, T_reference_world @ pose @ centre)
        errors[stations[k].name] = {"distance": float(metres), "degrees": float(degrees)}
    return errors


def control_errors(poses: dict[int, Pose], control: Array) -> list[float | None]:
    """Each control point's residual after a rigid fit; None if its station was left out.

    A row of `control` is a station's number from 1, x y z in its file, and the true x y z.
    """
    stations = control[:, 0].astype(int) - 1
    in_station = control[:, 1:4]
    rows = np.flatnonzero(np.isin(stations, list(poses)))
    if len(rows) < 3:
        raise InputError(f"only {len(rows)} control points belong to placed stations; 3 are needed")
    measured = np.array([transform(poses[stations[row]], in_station[row]) for row in rows])
    true = control[rows, 4:]
    residuals = np.linalg.norm(transform(rigid_fit(measured, true), measured) - true, axis=1)
    by_row = dict(zip(rows.tolist(), residuals.tolist(), strict=True))
    return [by_row.get(row) for row in range(len(control))]
