"""Poses from matches of which nearly all are wrong (kernels/consensus.h). Nothing is random."""

import numpy as np

from ..compute.device import Device
from ..geometry import Array, Pose, transform
from .optimiser import best_rotation

MOST_MATCHES, _CLIQUE = 4096, 8  # as in kernels/consensus.h
_SEEDS, _TRIED = 512, 48


def consensus(
    device: Device, source: Array, target: Array, tolerance: float, count: int
) -> list[Pose]:
    """Up to `count` poses that different sets of the matched points agree on, the largest first."""
    words = len(source) // 64
    if not 0 < len(source) == 64 * words <= MOST_MATCHES:
        raise ValueError(f"matches must come in multiples of 64, up to {MOST_MATCHES}")
    compatible = device.empty(len(source) * words, np.int64)
    ends = device.upload(np.vstack([source.T, target.T]))
    device.map("find_compatible", len(source), ends, tolerance, compatible)
    stride = -(-len(source) // _SEEDS)
    seeds = len(source) // stride
    members, scores = device.empty((seeds, _CLIQUE), np.int32), device.empty(seeds, np.int32)
    device.map("grow_cliques", seeds, stride, compatible, words, members, scores)
    cliques = device.download(members)[np.argsort(-device.download(scores), kind="stable")[:_TRIED]]

    guesses = rigid_fit(source[cliques], target[cliques]).astype(np.float32)
    gaps = guesses[:, :3, :3] @ source.T + guesses[:, :3, 3:] - target.T
    agreeing = np.einsum("gan,gan->gn", gaps, gaps) < (2 * tolerance) ** 2
    poses: list[Pose] = []
    while len(poses) < count and (inliers := agreeing[agreeing.sum(axis=1).argmax()]).sum() > 3:
        pose = rigid_fit(source[inliers], target[inliers])
        misses = np.linalg.norm(transform(pose, source) - target, axis=1)
        agreeing = agreeing & ~inliers & (misses > 3 * tolerance)
        poses.append(pose)
    return poses


def rigid_fit(source: Array, target: Array) -> Array:
    """The pose that best lays (n, 3) points on their partners, or a stack of such poses."""
    middles = [points.mean(axis=-2, keepdims=True, dtype=float) for points in (source, target)]
    rotation = best_rotation((target - middles[1]).swapaxes(-1, -2) @ (source - middles[0]))
    pose = np.tile(np.eye(4), (*rotation.shape[:-2], 1, 1))
    pose[..., :3, :3] = rotation
    pose[..., :3, 3] = (middles[1] - middles[0] @ rotation.swapaxes(-1, -2))[..., 0, :]
    return pose
