"""A cheap global guess in 3D: ARS on what stands upright, seen from above. It assumes z is up."""

import math

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..cloud.cloud import Cloud
from ..cloud.downsampling import downsample
from ..geometry import Array, Pose, flattened, translation, turn_upright
from . import ars


def placements(
    source: Cloud, target: Cloud, prior: ars.Prior | None = None, count: int = 4
) -> list[Pose]:
    """Height, roll and pitch come from the prior; without one, the floors are laid together."""
    tilt = np.eye(4)
    if prior is not None:
        tilt = np.linalg.solve(flattened(prior.pose), prior.pose)
    else:
        tilt = translation((0, 0, _floor(target) - _floor(source)))
    plans = plan_of(source.sparse, tilt), plan_of(target.sparse, np.eye(4))
    found = ars.placements(source.device, *plans, target.sparse.spacing, prior, count)
    return [pose @ tilt for pose in found]


def _floor(cloud: Cloud) -> float:
    points = cloud.coarse.host
    near = np.argsort(np.hypot(points[:, 0], points[:, 1]))[: len(points) // 3 + 1]
    return float(np.quantile(points[near, 2], 0.15))


def plan_of(cloud: Cloud, tilt: Pose) -> Array:
    """What stands upright once the cloud is tilted so, seen from above."""
    device, normals = cloud.device, cloud.device.download(cloud.surfaces)[:, :3]
    upright = (np.abs(normals @ tilt[2, :3]) < 0.5) & normals.any(axis=1)
    flat = cloud.host[upright] @ (tilt[:3, :3].T * (1, 1, 0))
    return device.download(downsample(device, device.upload(flat), cloud.spacing))


def levelling(cloud: Cloud, up: Array) -> Pose:
    """The turn that makes floors level and walls upright, given roughly where `up` is."""
    normals = cloud.device.download(cloud.surfaces)[:, :3].astype(float)
    normals = normals[:: len(normals) // 1000 + 1]
    for slack in (0.6, 0.4, 0.2, 0.1):  # sines by which a normal may be off
        leaning = np.abs(normals @ up)
        floors, walls = normals[leaning > math.sqrt(1 - slack**2)], normals[leaning < slack]
        belief = 0.01 * (len(normals) + 1) * np.outer(up, up)
        found = np.linalg.eigh(floors.T @ floors - walls.T @ walls + belief)[1][:, 2]
        up = found * np.sign(found @ up)
    return turn_upright(up)


def heights(source: Array, target: Array, cell: float, count: int) -> list[float]:
    """The lifts that lay most of the source on the target, by a vote in each column of cells."""
    ours, theirs = (
        np.floor(p[:, :2] / cell).astype(np.int64) @ (1 << 32, 1) for p in (source, target)
    )
    order = np.argsort(theirs)
    first, last = (np.searchsorted(theirs[order], ours, side) for side in ("left", "right"))
    voter = np.repeat(np.arange(len(source)), last - first)
    if not len(voter):
        return []
    partner = order[np.arange(len(voter)) - (np.cumsum(last - first) - last)[voter]]
    lifts = (
        np.round((target[partner, 2] - source[voter, 2]) / (cell / 2)).astype(int).clip(-9999, 9999)
    )
    votes = np.convolve(np.bincount(lifts - lifts.min(), 1 / (last - first)[voter]), [1, 2, 1])
    peaks = np.flatnonzero((votes >= maximum_filter1d(votes, 7)) & (votes > 0.6 * votes.max()))
    best = peaks[np.argsort(-votes[peaks])[:count]]
    return [float(each) for each in (best - 1 + lifts.min()) * cell / 2]
