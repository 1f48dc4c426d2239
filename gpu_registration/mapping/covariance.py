"""Compounding the covariances of relative poses.

Errors are on the right, T_true = T Exp(error). Since T Exp(e) = Exp(Ad(T) e) T, an error e_k that
is made at pose T_k appears at a later pose T_n as Ad(T_n^-1 T_k) e_k. For independent errors, to
first order (Smith and Cheeseman's compounding, on SE(3) as in Barfoot and Furgale, 2014):

    Sigma_n = sum over k of Ad(T_n^-1 T_k) Sigma_k Ad(T_n^-1 T_k)^T
"""

from collections.abc import Sequence

import numpy as np

from ..cloud.scales import Scales
from ..compute.algebra import between, transported
from ..geometry import Array, Pose
from .keyframe import Keyframe
from .tuning import tuning_for


def compounded(covariances: Sequence[Array], poses: Sequence[Pose] | Array, at: Pose) -> Array:
    """Sigma_n at the pose `at`, of independent errors that were made at `poses`."""
    total = np.zeros((6, 6))
    for covariance, pose in zip(covariances, poses, strict=True):
        total += transported(covariance, between(at, pose))
    return total


def diagonal_covariance(translation_sigma: float, rotation_sigma: float) -> Array:
    return np.diag([translation_sigma**2] * 3 + [rotation_sigma**2] * 3)


def with_odometry_floor(covariance: Array, scales: Scales) -> Array:
    """The covariance of a relative pose, with no variance below the least that odometry has."""
    tuning = tuning_for(scales.planar).odometry
    translation_variance = (tuning.min_translation_sigma * scales.voxel) ** 2
    rotation_variance = tuning.min_rotation_sigma**2
    least = [translation_variance] * 3 + [rotation_variance] * 3
    floored = covariance.copy()
    for axis, variance in enumerate(covariance.diagonal().tolist()):
        if variance < least[axis]:
            floored[axis, axis] = least[axis]
    return floored


def folded_into(keyframe: Keyframe, skipped: Keyframe) -> Keyframe:
    """`keyframe` as it would be had the one before it, `skipped`, never been made."""
    T_keyframe_skipped = between(keyframe.pose, skipped.pose)
    inherited = transported(skipped.step_covariance, T_keyframe_skipped)
    return keyframe._replace(
        step_covariance=inherited + keyframe.step_covariance,
        continuity=max(skipped.continuity, keyframe.continuity),
    )
