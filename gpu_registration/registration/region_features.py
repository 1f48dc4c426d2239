"""Global registration in 3D by region features (Yan and others, 2023).

A region of interest, FPFH descriptors, their matches, and an SVD. The paper rejects no outliers;
real scans need that, so the SVD takes only matches that agree with each other.
"""

import numpy as np

from ..cloud.cloud import Cloud
from ..cloud.descriptors import Keypoints, describe, nearest_descriptors
from ..geometry import Pose
from .consensus import consensus

_MOST_KEYPOINTS = 3072


def placements(
    source: Cloud, target: Cloud, region_radius: float = 0.0, count: int = 5
) -> list[Pose]:
    """Likely poses T_target_source, the best supported first."""
    ours = _keypoints(source.sparse, region_radius, _MOST_KEYPOINTS)
    theirs = _keypoints(target.sparse, region_radius, 2 * _MOST_KEYPOINTS)
    if not (len(ours.points) and len(theirs.points)):
        return []
    partners = theirs.points[nearest_descriptors(source, ours, theirs)]
    return consensus(source.device, ours.points, partners, 0.75 * target.sparse.spacing, count)


def _keypoints(cloud: Cloud, region_radius: float, most: int) -> Keypoints:
    """Unless it is set, the region leaves out the sparse twentieth that lies furthest out."""
    points = cloud.host
    centre = cloud.viewpoint if region_radius and cloud.visibility else points.mean(axis=0)
    distances = np.linalg.norm(points - centre, axis=1)
    return describe(cloud, distances <= (region_radius or np.quantile(distances, 0.95)), most)
