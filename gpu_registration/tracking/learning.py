"""What a registered scan teaches of the motion, the wheels, the IMU and the lidars."""

from collections.abc import Mapping

from ..cloud.scales import Scales
from ..compute.algebra import State
from .filter.prediction import Models, Predictor
from .matching.matcher import MatchResult, Registration
from .scan.lidar import Lidar, TimedState
from .several_lidars import expected_by_same_lidar, with_mounts_corrected
from .state import TrackerState
from .status import TrackingStatus
from .tuning import Tuning


def learnt_models(
    predictor: Predictor, state: TrackerState, registration: Registration
) -> tuple[Models, State]:
    """The motion model, wheels and IMU after a match; and its posterior with the IMU's states."""
    span, prior, sweep, match = registration
    models = state.models
    is_sure = not match.status.is_unsure
    is_firm = match.evidence.is_firm
    if is_sure:
        expected = expected_by_same_lidar(state, prior)
        models = predictor.learn(models, prior, match.state, expected=expected, is_observed=is_firm)

    # Mounts are calibrated against the scans' own path, so a jump or a dispute interrupts that.
    is_on_path = is_sure and not match.is_jump and not match.is_disputed
    models = predictor.learn_wheel_mount(models, match.pose if is_on_path and is_firm else None)
    if not predictor.has_imu_samples or state.bootstrap:
        return models, match.state
    models = predictor.follow_lift(models, prior, match.state, span)
    return predictor.calibrate_imu(
        models, match.state, time=state.time, sweep=sweep, is_sure=is_on_path
    )


def learnt_lidars(
    state: TrackerState, match: MatchResult, *, models: Models, scales: Scales, tuning: Tuning
) -> tuple[Lidar, Mapping[str, Lidar]]:
    """This lidar after a match, and the others."""
    lidar = state.lidar
    baseline = lidar.baseline
    noise = lidar.noise
    if not match.status.is_unsure:
        noise = match.rmse
        # Until the twist has been observed, a usual score may be that of a pose that is stuck.
        if models.motion.has_observed_twist:
            baseline = baseline.updated(match.score, match.log_odds, tuning.baseline)

    tracked = None
    others = state.other_lidars
    if match.status is TrackingStatus.TRACKED:
        tracked = TimedState(state.time, match.state)
        if others and lidar.name == state.first_lidar:
            others = with_mounts_corrected(state, tracked, scales, tuning.rig)
    lidar = lidar._replace(baseline=baseline, noise=noise, last_tracked=tracked, lost_scans=0)
    return lidar, others
