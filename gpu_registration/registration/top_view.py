"""A cheap global guess in 3D: ARS on what stands upright, seen from above. It assumes z is up."""

import numpy as np

from ..cloud.cloud import Cloud
from ..cloud.thinning import thin
from ..geometry import Array, Pose, flattened, translation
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
    plans = _plan(source.sparse, tilt), _plan(target.sparse, np.eye(4))
    found = ars.placements(source.device, *plans, target.sparse.spacing, prior, count)
    return [pose @ tilt for pose in found]


def _floor(cloud: Cloud) -> float:
    points = cloud.coarse.host
    near = np.argsort(np.hypot(points[:, 0], points[:, 1]))[: len(points) // 3 + 1]
    return float(np.quantile(points[near, 2], 0.15))


def _plan(cloud: Cloud, tilt: Pose) -> Array:
    device, normals = cloud.device, cloud.device.download(cloud.surfaces)[:, :3]
    upright = (np.abs(normals @ tilt[2, :3]) < 0.5) & normals.any(axis=1)
    flat = cloud.host[upright] @ (tilt[:3, :3].T * (1, 1, 0))
    return device.download(thin(device, device.upload(flat), cloud.spacing))
