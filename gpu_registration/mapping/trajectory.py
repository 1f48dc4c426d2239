"""The poses of a run: as odometry gave them, and as the pose graph corrects them.

The log never stores a pose in the map, since the graph goes on moving. It stores poses in odom, and
*attachments*, each of which says where odom lay relative to one node at some point of the travel.
The correction there is T_map_odom = T_map_node T_node_odom, and it is interpolated in between.
"""

import copy
import enum
from typing import NamedTuple

import numpy as np

from ..geometry import Array, Pose, from_quaternion, quaternion_of
from .keyframe import ScanPose
from .spool import Spool

_BATCH = 256  # scans that are written together

# A segment is a run of scans with no break in odometry. Corrections are blended only within one.
_SCAN_ROW = np.dtype(
    [
        ("stamp", float),
        ("pose", float, (4, 4)),
        ("travel", float),
        ("segment", np.int32),
        ("is_lost", bool),
        ("is_degenerate", bool),
        ("is_localised", bool),
    ],
    align=True,
)
_ATTACHMENT_ROW = np.dtype(
    [("travel", float), ("node", np.int32), ("T_node_odom", float, (4, 4)), ("segment", np.int32)],
    align=True,
)


class Flag(enum.IntFlag):
    LOST = 1
    DEGENERATE = 2
    LOCALISED = 4


class Trajectory(NamedTuple):
    stamps: Array
    poses: Array
    """(n, 4, 4), of the base in the map frame."""
    lost: Array


class Attachment(NamedTuple):
    """Where odom lay relative to a node of the graph, when the robot had come so far."""

    travel: float
    node: int
    T_node_odom: Pose


class PoseLog:
    def __init__(self) -> None:
        self.count = 0
        """Of the scans so far."""
        self._scans = Spool(_SCAN_ROW)
        self._keyframes = Spool(_SCAN_ROW)
        self._attachments = Spool(_ATTACHMENT_ROW)
        self._segment = 0

    def copy(self) -> "PoseLog":
        """Both may take attachments, but only one of the two may take further scans."""
        other = copy.copy(self)
        other._scans = self._scans.copy()
        other._keyframes = self._keyframes.copy()
        other._attachments = self._attachments.copy()
        return other

    def add_scan(self, scan: ScanPose, is_localised: bool, is_keyframe: bool) -> None:
        row = (
            scan.stamp,
            scan.pose.copy(),
            scan.travel,
            self._segment,
            scan.is_lost,
            scan.is_degenerate,
            is_localised,
        )
        self._scans.pending.append(row)
        if is_keyframe:
            self._keyframes.pending.append(row)
        self.count += 1
        if self.count % _BATCH == 0:
            for spool in (self._scans, self._keyframes, self._attachments):
                spool.flush()

    def amend(self, index: int, T_odom_base: Pose) -> None:
        self._scans.amend(index, "pose", T_odom_base)

    def attach(self, attachment: Attachment) -> None:
        self._attachments.pending.append((*attachment, self._segment))

    def start_segment(self) -> None:
        """Attachments from now on say nothing of the scans so far."""
        self._segment += 1

    def flags(self) -> Array:
        """The `Flag` bits of each scan."""
        scans = self._scans.rows()
        flags = np.zeros(len(scans), int)
        flags[scans["is_lost"]] |= Flag.LOST.value
        flags[scans["is_degenerate"]] |= Flag.DEGENERATE.value
        flags[scans["is_localised"]] |= Flag.LOCALISED.value
        return flags

    def corrected(
        self, node_poses: Array, last: int | None = None, keyframes: bool = False
    ) -> Trajectory:
        """The `last` scans or keyframes, or all, in the map frame."""
        scans = (self._keyframes if keyframes else self._scans).rows(last)
        # A scan adds about one attachment at most, and the first scan needs one before it too.
        attachments = self._attachments.rows(None if last is None else last + 2)
        poses = scans["pose"].copy()
        if len(scans) and len(attachments):
            corrections = node_poses[attachments["node"]] @ attachments["T_node_odom"]
            before, after = _enclosing_attachments(scans, attachments)
            start = attachments["travel"][before]
            span = np.maximum(attachments["travel"][after] - start, 1e-12)
            share = np.clip((scans["travel"] - start) / span, 0, 1)
            poses = _interpolated(poses, corrections, before=before, after=after, share=share)
        return Trajectory(scans["stamp"].copy(), poses, scans["is_lost"].copy())


def _enclosing_attachments(scans: Array, attachments: Array) -> tuple[Array, Array]:
    """For each scan, the indices of the attachments before and after it in its segment.

    Where the segment has one on only one side, both are that one. Where it has none, both are the
    latest of an earlier segment.
    """
    # With this much travel between segments, one number sorts by segment and then by travel.
    gap = 2 * max(scans["travel"][-1], attachments["travel"][-1]) + 1
    scan_keys = scans["travel"] + gap * scans["segment"]
    attachment_keys = attachments["travel"] + gap * attachments["segment"]
    following = np.searchsorted(attachment_keys, scan_keys, side="right")
    before = np.maximum(following - 1, 0)
    after = np.minimum(following, len(attachments) - 1)
    after = np.where(attachments["segment"][after] == scans["segment"], after, before)
    before = np.where(attachments["segment"][before] == scans["segment"], before, after)
    return before, after


def _interpolated(
    poses: Array, corrections: Array, *, before: Array, after: Array, share: Array
) -> Array:
    """Each pose, `share` of the way from where one correction puts it to where another does.

    Positions are interpolated linearly, and rotations by normalising (1 - s) q_before + s q_after.
    """
    share = share[:, None]
    quaternions = quaternion_of(corrections)
    q_before = quaternions[before]
    q_after = quaternions[after]
    q_after[np.einsum("ij,ij->i", q_before, q_after) < 0] *= -1
    corrected = from_quaternion(np.zeros(3), q_before + share * (q_after - q_before)) @ poses

    positions = poses[:, :, 3]
    p_before = np.einsum("nij,nj->ni", corrections[before, :3], positions)
    p_after = np.einsum("nij,nj->ni", corrections[after, :3], positions)
    corrected[:, :3, 3] = p_before + share * (p_after - p_before)
    return np.asarray(corrected)
