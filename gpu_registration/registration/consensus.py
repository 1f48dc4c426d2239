"""Poses from matches of which nearly all are wrong (kernels/consensus.h). Nothing is random.

A rigid motion keeps distances, so two matches are compatible if their points lie equally far apart
in both clouds. Cliques of compatible matches each give a pose, and those are ranked by inliers.
"""

import math

import numpy as np

from ..compute.device import Device
from ..geometry import Array, Pose, transform
from .procrustes import best_rotation

MAX_MATCHES = 4096  # The kernels hold one bit for each match, in up to 64 words.
_CLIQUE_SIZE = 8  # This must equal the number in kernels/consensus.h.
_MAX_SEEDS = 512  # A clique is grown from each of this many matches.
_FITTED_CLIQUES = 48  # A pose is fitted to this many of the best cliques.
_MIN_INLIERS = 4


def consensus(
    device: Device, source: Array, target: Array, tolerance: float, count: int
) -> list[Pose]:
    """Up to `count` poses that different sets of the matched points agree on, the largest first.

    Row i of `source` is matched with row i of `target`.
    """
    if not 0 < len(source) <= MAX_MATCHES or len(source) % 64:
        raise ValueError(f"matches must come in multiples of 64, up to {MAX_MATCHES}")
    cliques = _best_cliques(device, source, target, tolerance=tolerance)
    hypotheses = rigid_fit(source[cliques], target[cliques]).astype(np.float32)
    # The axes of the residuals R p + t - q are hypothesis, coordinate and match.
    residuals = hypotheses[:, :3, :3] @ source.T + hypotheses[:, :3, 3:] - target.T
    is_inlier = np.einsum("hcm,hcm->hm", residuals, residuals) < (2 * tolerance) ** 2

    poses: list[Pose] = []
    while len(poses) < count:
        inliers = is_inlier[is_inlier.sum(axis=1).argmax()]
        if inliers.sum() < _MIN_INLIERS:
            break
        pose = rigid_fit(source[inliers], target[inliers])
        poses.append(pose)
        # The matches that this pose explains cannot also count for a later one.
        distances = np.linalg.norm(transform(pose, source) - target, axis=1)
        is_inlier = is_inlier & ~inliers & (distances > 3 * tolerance)
    return poses


def _best_cliques(device: Device, source: Array, target: Array, tolerance: float) -> Array:
    """Rows of the indices of matches that are compatible with each other, the best row first."""
    match_count = len(source)
    words_per_row = match_count // 64  # The matrix of compatibility has one bit for each pair.
    compatible = device.empty(match_count * words_per_row, np.int64)
    coordinates = device.upload(np.vstack([source.T, target.T]))
    device.map("find_compatible", match_count, coordinates, tolerance, compatible)

    stride = math.ceil(match_count / _MAX_SEEDS)
    seed_count = match_count // stride
    members = device.empty((seed_count, _CLIQUE_SIZE), np.int32)
    scores = device.empty(seed_count, np.int32)
    device.map("grow_cliques", seed_count, stride, compatible, words_per_row, members, scores)
    best = np.argsort(-device.download(scores), kind="stable")[:_FITTED_CLIQUES]
    return device.download(members)[best]


def rigid_fit(source: Array, target: Array) -> Array:
    """The pose that best lays (n, 3) points p on their partners q, or a stack of such poses.

    By Kabsch's method, R is the rotation nearest to sum (q - mean q) (p - mean p)^T, and
    t = mean q - R mean p.
    """
    source_mean = source.mean(axis=-2, keepdims=True, dtype=float)
    target_mean = target.mean(axis=-2, keepdims=True, dtype=float)
    rotation = best_rotation((target - target_mean).swapaxes(-1, -2) @ (source - source_mean))
    pose = np.tile(np.eye(4), (*rotation.shape[:-2], 1, 1))
    pose[..., :3, :3] = rotation
    pose[..., :3, 3] = (target_mean - source_mean @ rotation.swapaxes(-1, -2))[..., 0, :]
    return pose
