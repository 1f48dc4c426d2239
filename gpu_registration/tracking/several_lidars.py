"""Several lidars that update one filter in turn.

Mounts are measured to a degree or so, and lidars that look different ways hold on to different
parts of the local map. So each puts the base somewhere slightly else, which looks like a rapid
motion to and fro. Nothing may be learnt from that, and the mounts are corrected until it ends.
"""

import math

import numpy as np

from ..cloud.scales import Scales
from ..compute import algebra
from ..compute.algebra import State
from ..geometry import Array
from .filter.prior import Prior
from .scan.lidar import Lidar, TimedState
from .state import TimedScans, TrackerState
from .status import TrackingStatus
from .tuning import RigTuning


def with_lidar(state: TrackerState, name: str, tuning: RigTuning) -> TrackerState:
    """Take up what is known of another lidar."""
    if state.matcher is None or name == state.lidar.name:
        return state._replace(lidar=state.lidar._replace(name=name))
    others = {**state.other_lidars, state.lidar.name: state.lidar}
    lidar = others.pop(name, Lidar(name))
    latest = list(others.items())[-tuning.max_lidars :]
    return state._replace(lidar=lidar, other_lidars=dict(latest))


def waits_for_first_lidar(state: TrackerState, tuning: RigTuning) -> bool:
    """Only two sweeps of one lidar are skewed alike, and so show the twist of a new local map.

    Until then, a keyframe of another lidar that looks elsewhere would tear the map in two.
    """
    if not state.bootstrap or state.lidar.name == state.first_lidar:
        return False
    return state.outage.seconds < tuning.max_bootstrap_wait


def without_waiting_scans(scans: TimedScans) -> TimedScans:
    """The first lidar's scans and the last of all, with the intervals between those."""
    kept = []
    seconds = 0.0
    for index, (scan, interval) in enumerate(scans):
        seconds += interval
        if scan.lidar == scans[0][0].lidar or index == len(scans) - 1:
            kept.append((scan, seconds))
            seconds = 0.0
    return tuple(kept)


def status_by_other_lidar(
    state: TrackerState, status: TrackingStatus, tuning: RigTuning
) -> TrackingStatus | None:
    """That of a pose which is carried on from another lidar's scan, if one has just been placed.

    This lidar's own scan has the `status` of a lost one.
    """
    if state.lidar.name == state.registered_lidar or state.match_status.is_lost:
        return None
    if state.outage.seconds > tuning.max_stand_in:
        return None
    # The first scan that fits nowhere may show that the robot has been moved since.
    if status is not TrackingStatus.BLIND and not state.lidar.lost_scans:
        return max(state.reported_status, TrackingStatus.UNSURE)
    return state.reported_status


def expected_by_same_lidar(state: TrackerState, prior: Prior) -> State:
    """The twist that the motion model expects from this lidar's own last scan, to learn from."""
    last = state.lidar.last_tracked
    if state.lidar.name == state.registered_lidar or last is None or not state.time > last.time:
        return prior.last_pose_and_expected_twist
    return algebra.predict_twist(last.state, prior.motion, dt=state.time - last.time, coasted=0.0)


def with_mounts_corrected(
    state: TrackerState, end: TimedState, scales: Scales, tuning: RigTuning
) -> dict[str, Lidar]:
    """The further lidars, after the first has been tracked on to `end`.

    Each one's last pose is compared with the first one's path at that time:
        d = Log(T_first(t)^-1 T_further(t)),   correction' = (1 - leak) correction + rate d.
    """
    lidars = dict(state.other_lidars)
    start = state.lidar.last_tracked
    if start is None or not 0 < end.time - start.time < tuning.max_step:
        return lidars
    dt = end.time - start.time
    for name, lidar in state.other_lidars.items():
        if lidar.last_tracked is None:
            continue
        share = (lidar.last_tracked.time - start.time) / dt
        if abs(share - 0.5) > tuning.max_offset:
            continue
        by_first = algebra.pose_between(start.state, end.state, dt=dt, share=share)
        d = algebra.twist_between(by_first, lidar.last_tracked.state.pose)
        last = np.zeros(6) if lidar.mount_correction is None else lidar.mount_correction
        correction = (1 - tuning.leak) * last + tuning.rate * d
        lidars[name] = lidar._replace(mount_correction=_limited(correction, scales, tuning))
    return lidars


def _limited(correction: Array, scales: Scales, tuning: RigTuning) -> Array:
    translation = math.hypot(*correction[:3].tolist()) / (tuning.max_translation * scales.voxel)
    rotation = math.hypot(*correction[3:].tolist()) / tuning.max_rotation
    return correction / max(translation, rotation, 1)
