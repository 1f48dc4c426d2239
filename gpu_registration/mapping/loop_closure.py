"""Finding the older submaps that a new one revisits. One false loop ruins a map: be strict."""

import functools
import math

import numpy as np

from ..cloud.cloud import Cloud
from ..compute.device import Device
from ..geometry import Array, Pose, error_between, in_own_axes, inverse
from ..registration import icp
from ..registration.ars import Prior
from ..registration.judgement import MARGIN
from ..registration.match import Match, is_apart
from ..registration.methods import search
from .atlas import Atlas, Submap, Tie

_RECENT = 12  # submaps back, which the local map still holds
_NEAR = 3.0  # submap steps, within which two submaps see much the same
_GATE = 5.0  # standard deviations that a closure may lie from where odometry puts it
_CONFIRMATIONS = 2
_LEAST_OVERLAP = 0.35
_FIRM = {True: 0.008, False: 0.003}  # share of the points that must hold the weakest direction


class LoopCloser:
    def __init__(self, device: Device, planar: bool) -> None:
        self._device, self._planar = device, planar
        self._cloud = functools.lru_cache(8)(self._cloud_of)
        self._pending: list[tuple[Pose, float]] = []  # the T_map_odom of each, and its travel

    def search(self, atlas: Atlas, submap: Submap, predicted: Tie, is_last: bool) -> list[Tie]:
        """Verified ties of `submap` to older nodes."""
        pose = atlas.pose_of(predicted)
        variances, before = atlas.routes(predicted.node)
        variances = variances + predicted.covariance[0, 0] + predicted.covariance[1, 1]
        closures = []
        for node in self._candidates(atlas, submap, pose, variances):
            guess = inverse(atlas.graph.poses[node]) @ pose
            covariance = atlas.uncertainty(predicted, node, before)
            match, searched = self._match(submap, atlas.submaps[node], guess, covariance)
            if match is None:
                continue
            closure = Tie(node, match.pose, _covariance(match, submap))
            if not _is_plausible(closure, guess, covariance):
                continue
            needed = _CONFIRMATIONS if searched and not (is_last and match.is_certain) else 0
            if self._confirmations(atlas.pose_of(closure), submap, match) >= needed:
                closures.append(closure)
        return closures

    def _candidates(self, atlas: Atlas, submap: Submap, pose: Pose, variances: Array) -> list[int]:
        """The nearest submap of each earlier pass: of the least surely linked, and the nearest."""
        poses, step = atlas.graph.poses, submap.extent
        distances = np.linalg.norm(poses[:, :3, 3] - pose[:3, 3], axis=1)
        ago = submap.travel - np.array([older.travel for older in atlas.submaps])
        # Errors of heading make uncertainty grow faster than the sum of variances does.
        widened = _NEAR * step + 3 * np.sqrt(variances) + 30 * variances / step
        nodes = np.flatnonzero((distances < widened) & (ago > _RECENT * step + 3 * distances))
        facing = poses[nodes, :3, 0] @ pose[:3, 0]
        passes: list[int] = []
        for node in nodes[np.argsort(distances[nodes] + (1 - facing) * step, kind="stable")]:
            if all(abs(ago[node] - ago[other]) > _RECENT * step for other in passes):
                passes.append(int(node))
        return passes[:1] + sorted(passes[1:], key=lambda node: -variances[node])[:1]

    def _match(
        self, submap: Submap, older: Submap, guess: Pose, covariance: Array
    ) -> tuple[Match | None, bool]:
        """A match that passed, and whether it took a global search."""
        source, target = self._cloud(submap), self._cloud(older)
        distance = 3 * math.sqrt(np.trace(covariance[:3, :3]))
        angle = 3 * math.sqrt(covariance[5, 5])
        searched = distance + angle * source.lever > 8 * source.spacing
        if searched:
            prior = Prior(guess, 1.5 * distance + source.spacing, min(1.5 * angle + 0.05, math.pi))
            match = search(source, target, guess, prior)
        else:
            match = Match(source, target, icp.refine(source, target, guess, wide=3).pose)
        return (match if _is_strong(match) else None), searched

    def _confirmations(self, pose: Pose, submap: Submap, match: Match) -> int:
        """How many of the submaps just before were found to need the same correction."""
        since = submap.travel - 6 * submap.extent
        self._pending = [(found, at) for found, at in self._pending if at > since]
        agreeing = {
            at
            for found, at in self._pending
            if at < submap.travel and not is_apart(found @ submap.pose, pose, match.source)
        }
        self._pending.append((pose @ inverse(submap.pose), submap.travel))
        return len(agreeing)

    def _cloud_of(self, submap: Submap) -> Cloud:
        points = self._device.upload(submap.points)
        return Cloud(self._device, points, submap.spacing, self._planar, np.zeros(3), submap.seen)


def _is_strong(match: Match) -> bool:
    """Firmness is what a bare corridor lacks; a close rival is what a row of doors has."""
    evidence = match.evidence
    is_unrivalled = match.rival is None or match.rival.score < match.score - MARGIN
    is_firm = min(evidence.support) > _FIRM[evidence.planar] * evidence.weight
    return is_firm and is_unrivalled and match.overlap > _LEAST_OVERLAP and not match.fault


def _covariance(match: Match, submap: Submap) -> Array:
    """Submaps are themselves a little bent, whatever the match says."""
    shift, turn = submap.spacing / 12, submap.spacing / 12 / (3 * submap.extent)
    return in_own_axes(match.covariance, match.pose) + np.diag([shift**2] * 3 + [turn**2] * 3)


def _is_plausible(closure: Tie, guess: Pose, covariance: Array) -> bool:
    error = error_between(guess, closure.pose)
    return bool(error @ np.linalg.solve(covariance + closure.covariance, error) < _GATE**2)
