"""The front end: one scan in, the state and any doubt of it out."""

import math
from typing import NamedTuple

import numpy as np

from ..cloud.scales import Scales, typical_range_of
from ..cloud.scan import Scan, horizon_of, sample
from ..compute.device import Device
from ..geometry import Pose, error_between, inverse, log, orthonormal
from ..registration.judgement import FIRM_INFORMATION
from ..registration.methods import check_method
from ..settings import Settings
from .fix import Doubt, Fix
from .imu import Imu
from .imu_log import ImuLog
from .lidar import Lidar
from .matcher import Matcher
from .motion import Motion, most_change
from .prediction import Prediction
from .predictor import Forecast, Predictor, Span
from .scan_to_map import ScanToMap
from .scan_to_scan import ScanToScan
from .slack import Slack
from .state import State
from .sweep import Keyframe, Sweep

FEWEST_POINTS = 10
MOST_LIDARS = 16
_MOST_FOUNDERS = 4  # scans that wait for the first twist
_PLAY = 0.2  # voxels; a map that is drawn from a drifting pose drifts with it, to within this
_FORESEEN = 3.0  # deviations of a coasted pose, within which a doubtful fix is the better guess
_RESCALE = 1.4  # times that the reach must change for the scales to follow
_SELDOM = 3  # keyframes from one look at the reach to the next, and
_REACH_RATE = 0.27  # how far each moves it


class Tracked(NamedTuple):
    state: State
    """At the scan's stamp."""
    doubt: Doubt
    overlap: float = 0.0
    recovered: bool = False
    sweep: Sweep | None = None
    """Of a scan that was placed."""
    keyframe: Keyframe | None = None
    is_restart: bool = False
    """The keyframe begins a new local map, which only the prediction ties to the last."""
    is_jolt: bool = False
    """The scan fits so much worse than usual that this may be a place that only looks alike."""


class Tracker:
    """Its fields are values, bar the matcher. So a shallow copy is a point to go back to."""

    def __init__(self, device: Device, settings: Settings, planar: bool, imu: ImuLog) -> None:
        check_method(settings.method, planar)
        self.device, self.settings, self.planar = device, settings, planar
        self.predictor, self.slack = Predictor(Motion.unknown(planar), Imu(imu)), Slack()
        self.state = self.predictor.motion.at_start(np.eye(4), 0.0)
        """At the middle of the latest sweep."""
        self.matcher: Matcher | None = None
        self.lidar, self._frame = Lidar(), ""
        """That of the latest scan."""
        self._others: dict[str, Lidar] = {}
        self._time = self._middle = self._reach = 0.0
        self._placed, self._doubt, self._is_loose = self.state.pose, Doubt.NONE, False
        self._unseen, self._lost = 0.0, (0.0, 0)
        self._founders: tuple[tuple[Scan, float], ...] = ()

    def track(self, scan: Scan, step: float) -> Tracked:
        """Place a scan whose stamp is `step` seconds after the last, of whichever lidar."""
        is_same_lidar = self._turn_to(scan.lidar)
        if (matcher := self._rescaled()) is None:
            return self._start(scan, self.state.pose)
        sweep = self._thin(scan, matcher.scales)
        span, wheels = self._span(scan, sweep, step, is_same_lidar), (scan.wheels, step)
        self.predictor, forecast = self.predictor.forecast(self.state, sweep, span, wheels)
        if len(sweep.dense.points) < FEWEST_POINTS:
            return self._coast(forecast, step, Doubt.BLIND)
        forecast, fix = self._place(matcher, forecast, span)
        if fix.doubt.is_lost and forecast.is_felt and not span.unseen:  # is the IMU to blame?
            unaided = self.predictor.unaided(forecast.usual, sweep, span.seconds)
            if not (second := self._place(matcher, unaided, span))[1].doubt:
                forecast, fix = second
                self.predictor = self.predictor._replace(imu=self.predictor.imu.struck())
        if self._founders and (again := self._found_again(scan, step, forecast.sweep, fix)):
            return again
        if fix.doubt.is_lost:
            return self._lose(matcher, scan, forecast, step, fix)
        return self._update(matcher, scan, forecast, fix)

    def copy(self) -> "Tracker":
        same = object.__new__(Tracker)
        vars(same).update(vars(self))
        return same

    def on(self, device: Device) -> "Tracker":
        """The same tracker on another device, from what the host holds."""
        moved = self.copy()
        moved.device = device
        moved.matcher = self.matcher and self.matcher.redrawn(device, self.matcher.scales)
        return moved

    def _thin(self, scan: Scan, scales: Scales) -> Sweep:
        """Until the twist is known, the map is as skewed as the scan, so neither is deskewed."""
        lidar = self.lidar
        if (mount := scan.mount) is not None:
            scan, self.lidar = (
                lidar.with_joint(scan),
                lidar._replace(mounted=(scan.stamp, mount)),
            )
        if lidar.drawn is None or lidar.is_fresh or lidar.horizon < math.inf:
            self.lidar = self.lidar._replace(horizon=horizon_of(scan.points), is_fresh=False)
        order = 0 if self._founders else lidar.order
        return Sweep.of(self.device, scan, scales, self.settings, order, self.lidar)

    def _turn_to(self, frame: str) -> bool:
        """Take up what is known of a lidar, and say whether the last scan was its own too."""
        if is_same := frame == self._frame or self.matcher is None:
            self._frame = frame
        else:
            others = {**self._others, self._frame: self.lidar}
            self.lidar, self._frame = others.pop(frame, Lidar()), frame
            self._others = dict(list(others.items())[-MOST_LIDARS:])
        return is_same

    def _span(self, scan: Scan, sweep: Sweep, step: float, is_same_lidar: bool) -> Span:
        middle = sweep.middle if len(sweep.dense.points) else self._middle
        seconds, start = step + middle - self._middle, self._time
        self._middle, self._time = middle, scan.stamp + middle
        return Span(
            max(seconds, step / 2) if is_same_lidar else seconds, start, self._time, self._unseen
        )

    def _place(self, matcher: Matcher, forecast: Forecast, span: Span) -> tuple[Forecast, Fix]:
        most, sweep = most_change(abs(span.seconds) + span.unseen), forecast.sweep
        prediction = Prediction.of(forecast.state, most, self._placed, matcher.scales.typical_range)
        fix = matcher.place(sweep, prediction, self.lidar.usual)
        if forecast.bend is None and self._is_reversed(matcher, sweep, prediction, fix, span):
            forecast = forecast._replace(sweep=sweep._replace(order=-sweep.order))
            fix = matcher.place(forecast.sweep, prediction, self.lidar.usual)
        return forecast, fix

    def _update(self, matcher: Matcher, scan: Scan, forecast: Forecast, fix: Fix) -> Tracked:
        state, doubt, scales, keyframe = fix.state, fix.doubt, matcher.scales, None
        # The step from a pose that was a guess is as unsure as that was.
        if self._doubt >= Doubt.UNSURE and not doubt:
            is_far = scales.apart(forecast.state.pose, state.pose) > scales.voxel
            doubt = Doubt.UNSURE if is_far else doubt
        # A twist that was lost along a corridor is not found again by a laser's first few points.
        self._is_loose = fix.evidence.is_degenerate or (
            self._is_loose and min(fix.evidence.information) < FIRM_INFORMATION
        )
        doubt = doubt or (Doubt.UNOBSERVED if self._is_loose and self.planar else Doubt.NONE)
        is_jolt = self.lidar.usual.is_jolted_by(fix)
        doubt = max(doubt, Doubt.UNSURE) if is_jolt and not fix.evidence.is_degenerate else doubt
        if is_sure := fix.doubt < Doubt.UNSURE:
            is_seen = min(fix.evidence.information) > FIRM_INFORMATION
            self.predictor = self.predictor.learnt(forecast, state, is_seen)
            # Until the twist has been seen, what seems usual may be a pose that is stuck.
            usual = self.lidar.usual
            usual = usual if self.predictor.motion.top_speed is None else usual.learnt(fix)
            self.lidar = self.lidar._replace(usual=usual, noise=fix.rmse)
        if self.predictor.imu.log.count and not self._founders:
            placed = state, self._time, forecast.sweep, is_sure, self.planar
            self.predictor, state = self.predictor.lined_up(*placed)
        if self.lidar.drawn is None or matcher.wants(fix, self.lidar.drawn):
            state = self._tidied(state, scan) if self.lidar.keyframes % _SELDOM == 0 else state
            keyframe = self._draw(matcher, forecast.sweep, state)
        if not fix.doubt:
            self.slack = self.slack.settled()
        elif (keyframe or fix.doubt is Doubt.UNOBSERVED) and not self._founders:
            anchored = state.anchored(_PLAY * scales.voxel)
            self.slack = self.slack.gathered(state.covariance - anchored.covariance, state.pose)
            state = anchored
        self.state, self._placed, self._doubt = state, state.pose, fix.doubt
        self._unseen, self._lost = 0.0, (0.0, 0)
        at_stamp, overlap = self._at_stamp(forecast.bend), fix.evidence.overlap
        return Tracked(
            at_stamp, doubt, overlap, fix.recovered, forecast.sweep, keyframe, False, is_jolt
        )

    def _tidied(self, state: State, scan: Scan) -> State:
        """Look at what changes slowly: the reach, and the rounding errors in the pose."""
        self._reach *= (typical_range_of(sample(scan.points, 256)) / self._reach) ** _REACH_RATE
        return state._replace(pose=orthonormal(state.pose))

    def _coast(self, forecast: Forecast, step: float, doubt: Doubt) -> Tracked:
        self.state, self._doubt, self._unseen = forecast.state, doubt, self._unseen + abs(step)
        self._founders = ()
        return Tracked(self._at_stamp(forecast.bend), doubt)

    def _lose(
        self, matcher: Matcher, scan: Scan, forecast: Forecast, step: float, fix: Fix
    ) -> Tracked:
        """Coast; and when that has lasted, start afresh where the scan was likeliest taken."""
        coasted, (seconds, scans) = self._coast(forecast, step, fix.doubt), self._lost
        self._lost = seconds, scans = seconds + step * bool(scans), scans + 1
        if seconds < matcher.patience[0] or scans < matcher.patience[1]:
            return coasted
        error = error_between(coasted.state.pose, fix.pose)
        is_foreseen = np.all(
            error**2 <= _FORESEEN**2 * coasted.state.covariance.diagonal()[:6] + 1e-12
        )
        pose = fix.pose if is_foreseen or fix.doubt is Doubt.LOOK_ALIKE else coasted.state.pose
        slack = self.slack.settled().gathered(coasted.state.covariance, pose)
        started = self._start(scan, pose)
        self.slack = slack.settled() if started.keyframe else self.slack
        return started._replace(doubt=fix.doubt)

    def _start(self, scan: Scan, pose: Pose, moving: State | None = None) -> Tracked:
        """Begin a local map, if this scan can carry one, with the twist of `moving` or none."""
        some = sample(scan.points)
        if len(some) < FEWEST_POINTS:
            return Tracked(self.state, Doubt.BLIND)
        reach, kind = (
            typical_range_of(some),
            ScanToMap if self.settings.method == "auto" else ScanToScan,
        )
        scales = Scales.derive(self.planar, reach, self.settings.voxel_size)
        sweep = self._thin(scan, scales)._replace(order=self.lidar.order)
        if len(sweep.dense.points) < FEWEST_POINTS:
            return Tracked(self.state, Doubt.BLIND)
        state = self.predictor.motion.at_start(pose, reach)
        if moving is not None:
            state = moving._replace(pose=pose).after(sweep.middle).anchored()
        matcher, self.lidar = kind(self.device, scales, self.settings), self.lidar.forgetting()
        keyframe = self._draw(matcher, sweep, state)
        self.matcher, self.state, self._placed = matcher, state, state.pose
        self.predictor = self.predictor.restarted(scan.wheels)
        self._others = {frame: lidar.forgetting() for frame, lidar in self._others.items()}
        self._time = scan.stamp + sweep.middle
        self._middle, self._reach, self._doubt = sweep.middle, reach, Doubt.NONE
        self._unseen, self._lost = 0.0, (0.0, 0)
        self._founders = () if moving else ((scan, 0.0),)
        return Tracked(self._at_stamp(), Doubt.NONE, 1.0, False, sweep, keyframe, True)

    def _found_again(self, scan: Scan, step: float, sweep: Sweep, fix: Fix) -> Tracked | None:
        """The first scans were drawn as if at rest. Once the twist is known, go over them again."""
        assert self.matcher is not None
        founders, scales = (*self._founders, (scan, step)), self.matcher.scales
        # Only two sweeps of one lidar are skewed alike.
        is_open = fix.doubt or scan.lidar != founders[0][0].lidar
        if is_open and not fix.doubt.is_lost and len(founders) < _MOST_FOUNDERS:
            self._founders = founders
            return None
        self._founders = ()
        if (
            len(founders) == 2
            and sweep.smear(fix.state.twist, scales.typical_range) < scales.tolerance / 4
        ):
            return None
        trial = self.copy()
        trial.slack = self.slack.before_stretch()
        trial._turn_to(founders[0][0].lidar)
        trial._start(founders[0][0], self.matcher.keyframes[0].pose, fix.state)
        tracked = [trial.track(*each) for each in founders[1:]][-1]
        if tracked.doubt.is_lost:  # so skew was not what kept the scans apart
            return None
        vars(self).update(vars(trial))
        return tracked

    def _is_reversed(
        self, matcher: Matcher, sweep: Sweep, prediction: Prediction, fix: Fix, span: Span
    ) -> bool:
        """Try the other order of the point times, while that is open and would matter."""
        lidar, scales = self.lidar, matcher.scales
        if lidar.is_order_settled or not sweep.order or not 0 < sweep.half < 2 * span.seconds:
            return False
        twist = log(inverse(prediction.before) @ fix.pose) / span.seconds
        # A map that was deskewed the wrong way bears that out, until the twist has changed by more.
        drawn = max(sweep.smear(lidar.drawn_twist, scales.typical_range), scales.tolerance / 4)
        if fix.doubt or sweep.smear(twist - lidar.drawn_twist, scales.typical_range) < drawn:
            return False
        held = prediction.holding(fix.pose, twist)
        ours, other = (matcher.misfit(sweep._replace(order=k * sweep.order), held) for k in (1, -1))
        self.lidar = lidar.with_order_tried(other - ours)
        return self.lidar.order != sweep.order

    def _draw(self, matcher: Matcher, sweep: Sweep, state: State) -> Keyframe:
        matcher.add(sweep.straightened(sweep.dense, state.twist), sweep.eye, state.pose)
        self.lidar = self.lidar.with_keyframe(state, len(sweep.dense.points))
        return matcher.keyframes[-1]

    def _rescaled(self) -> Matcher | None:
        """The matcher, with scales that suit how far the sensor now sees."""
        matcher = self.matcher
        if matcher and abs(math.log(self._reach / matcher.scales.typical_range)) > math.log(
            _RESCALE
        ):
            scales = Scales.derive(self.planar, self._reach, self.settings.voxel_size)
            if scales.voxel == matcher.scales.voxel:
                matcher.rescale(scales)
            else:
                self.matcher = matcher.redrawn(self.device, scales)
        return self.matcher

    def _at_stamp(self, bend: Pose | None = None) -> State:
        state = self.state.without_imu() if len(self.state.inertial) else self.state
        state = state.after(-self._middle) if self._middle else state
        return state if bend is None else state._replace(pose=state.pose @ bend)
