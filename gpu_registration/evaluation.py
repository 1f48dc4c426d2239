"""How far a trajectory is from a reference."""

import numpy as np

from .errors import InputError
from .geometry import Array, error_between

_NEAR = 60.0  # seconds between the two ends of a relation that needs no loop closure


def pose_errors(reference: Array, estimate: Array) -> tuple[Array, Array]:
    """In metres and in degrees."""
    errors = error_between(reference, estimate)
    metres, radians = (np.linalg.norm(part, axis=-1) for part in (errors[..., :3], errors[..., 3:]))
    return metres, np.degrees(radians)


def nearest_stamps(stamps: Array, wanted: Array) -> tuple[Array, Array]:
    """The index of the nearest stamp to each wanted one, and whether it is near enough."""
    order = np.argsort(stamps, kind="stable")
    ordered = stamps[order]
    index = order[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, wanted)]
    period = np.median(np.diff(ordered)) if len(stamps) > 1 else 0.0
    return index, np.abs(stamps[index] - wanted) <= max(period / 2, 1e-3)


def relation_errors(stamps: Array, poses: Array, ends: Array, relations: Array) -> dict[str, float]:
    """Mean errors, by the method of Kümmerle and others (2009)."""
    index, each_found = nearest_stamps(stamps, ends)
    found = np.asarray(each_found.all(axis=1))
    if not found.any():
        raise InputError("none of the reference's stamps is in the trajectory")
    estimated = np.linalg.solve(poses[index[found, 0]], poses[index[found, 1]])
    metres, degrees = pose_errors(relations[found], estimated)
    figures = {"relations": found.sum(), "relations_missing": (~found).sum()}
    figures |= {"all_m": metres.mean(), "all_deg": degrees.mean()}
    if (near := np.abs(ends[found, 0] - ends[found, 1]) <= _NEAR).any():
        figures |= {"near_m": metres[near].mean(), "near_deg": degrees[near].mean()}
    return {name: figure.item() for name, figure in figures.items()}


def drift(poses: Array, reference: Array, length: float) -> dict[str, float]:
    """Mean error over every stretch of `length` metres, and the worst one from the start."""
    from_start = pose_errors(*(np.linalg.inv(each[0]) @ each for each in (reference, poses)))[0]
    steps = np.linalg.norm(np.diff(reference[:, :3, 3], axis=0), axis=1)
    travelled = np.concatenate([[0], np.cumsum(steps)])
    ends = np.searchsorted(travelled, travelled + length)
    starts = np.flatnonzero(ends < len(poses))
    figures = {"stretches": len(starts), "worst_m": float(from_start.max())}
    if len(starts):
        ends = ends[starts]
        moves = (np.linalg.solve(each[starts], each[ends]) for each in (reference, poses))
        metres, degrees = pose_errors(*moves) / (travelled[ends] - travelled[starts])
        figures |= {"percent": 100 * float(metres.mean()), "deg_per_m": float(degrees.mean())}
    return figures
