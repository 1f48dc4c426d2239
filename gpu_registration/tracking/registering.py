"""Registering one sweep: the ways in which its points can be read, and which of them fits."""

import functools

from ..compute import algebra
from ..geometry import Array
from ..registration.judgement import MARGIN
from .filter.prior import Prior, Span
from .matching.matcher import Registration
from .matching.outvoting import outvoted
from .matching.point_order import with_order_tested
from .scan.levelling import levelled
from .scan.lidar import Lidar
from .scan.sweep import Sweep
from .state import TrackerState
from .status import TrackingStatus
from .tuning import Tuning


def register(
    state: TrackerState, raw_sweep: Sweep, *, span: Span, prior: Prior, tuning: Tuning
) -> tuple[Lidar, Registration]:
    """The best match of a sweep, and what that has shown of its lidar."""
    matcher = state.matcher
    assert matcher is not None
    lidar = state.lidar
    last_pose = state.registered_pose

    def in_order(order: int) -> Sweep:
        return _deskewed_by_imu(raw_sweep._replace(order=order), prior, tuning)

    sweep = _deskewed_by_imu(raw_sweep, prior, tuning)
    match = matcher.register(sweep, prior, lidar.baseline, last_pose)

    # The point times may run backwards.
    twist = _twist_for_order_test(state, Registration(span, prior, sweep, match))
    if twist is not None:
        lidar = with_order_tested(
            lidar,
            matcher=matcher,
            sweep=sweep,
            reversed_sweep=functools.partial(in_order, -sweep.order),
            prior=prior,
            match=match,
            twist=twist,
            tuning=tuning.point_order,
        )
        if lidar.order != sweep.order:
            sweep = in_order(lidar.order)
            match = matcher.register(sweep, prior, lidar.baseline, last_pose)

    # One scan cannot tell the floor from a wall that lies across the slope. The map can.
    if sweep.with_floor is not None:
        whole = sweep._replace(map_points=sweep.with_floor, keypoints=sweep.with_floor)
        as_wall = matcher.register(whole, prior, lidar.baseline, last_pose)
        if as_wall.score > match.score - MARGIN and as_wall.status <= match.status:
            sweep, match = whole, as_wall

    # What the scan holds on to may itself be moving.
    if prior.is_corroborated:
        match = outvoted(match, prior, matcher.scales, tuning.sensor_limits)
    return lidar, Registration(span, prior, sweep, match)


def _twist_for_order_test(state: TrackerState, registration: Registration) -> Array | None:
    """The twist by something other than this sweep's own distortion, if the test is due.

    Two lidars always disagree a little, so it is the step from the same lidar's last scan.
    """
    span, prior, sweep, match = registration
    lidar = state.lidar
    if lidar.is_order_settled or not sweep.order or lidar.last_tracked is None:
        return None
    last_time, last_state = lidar.last_tracked
    seconds = prior.seconds if state.registered_lidar == lidar.name else span.end - last_time
    if match.status is not TrackingStatus.TRACKED or not sweep.half < 2 * seconds:
        return None
    if prior.is_imu_predicted:
        return prior.state.twist
    return algebra.twist_between(last_state.pose, match.pose) / seconds


def _deskewed_by_imu(sweep: Sweep, prior: Prior, tuning: Tuning) -> Sweep:
    if prior.sweep_path is None:
        return sweep
    if tuning.is_planar:
        return levelled(sweep, prior.sweep_path.departures, prior.state, tuning.scan)
    return sweep.with_imu_path(prior.sweep_path.departures)
