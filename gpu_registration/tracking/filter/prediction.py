"""From the last state to the prior of a scan: by the motion so far, by wheels, and by an IMU."""

from typing import NamedTuple

from ...cloud.scan import WheelPose
from ...compute import algebra
from ...compute.algebra import MotionModel, State
from ...geometry import Pose
from ..imu.buffer import ImuBuffer
from ..imu.calibration import StampedPose
from ..imu.fusion import ImuFusion, ImuModel
from ..imu.propagation import measure_turn_rate, propagate, sweep_path
from ..scan.sweep import Sweep
from ..tuning import Tuning
from .prior import Prior, Span
from .wheels import Wheels


class Models(NamedTuple):
    """What has been learnt of each source of prediction."""

    motion: MotionModel
    wheels: Wheels
    imu: ImuModel


class Predictor:
    """It holds only what never changes. Its methods take `Models`, and give new ones."""

    def __init__(self, tuning: Tuning, imu_buffer: ImuBuffer) -> None:
        self._tuning = tuning
        self._buffer = imu_buffer
        self._fusion = ImuFusion(imu_buffer, tuning)

    @property
    def has_imu_samples(self) -> bool:
        return self._buffer.count > 0

    def initial_models(self) -> Models:
        motion = algebra.initial_motion_model(self._tuning.is_planar, self._tuning.motion)
        wheels = Wheels(algebra.unknown_wheel_errors(self._tuning.wheels))
        return Models(motion, wheels, self._fusion.initial_model())

    def for_new_map(self, models: Models, by_wheels: WheelPose | None) -> Models:
        """An IMU's calibration holds gravity in odom, so it is found anew with each local map."""
        wheels = models.wheels.restarted(by_wheels, self._tuning.wheel_mount)
        return Models(models.motion, wheels, self._fusion.uncalibrated(models.imu))

    def predict(
        self, models: Models, state: State, span: Span, sweep: Sweep, by_wheels: WheelPose | None
    ) -> tuple[Models, Prior]:
        motion, wheels, imu = models
        seconds = abs(span.seconds)
        expected = algebra.predict_twist(state, motion, dt=seconds, coasted=span.coasted)

        if by_wheels is not None or wheels.pose is not None:
            wheels = wheels.read(by_wheels, span.interval, expected, motion, self._tuning)
            models = Models(motion, wheels, imu)
        prior = Prior(
            state=expected,
            motion=motion,
            seconds=seconds + span.coasted,
            last_pose_and_expected_twist=expected,
            wheel_speed=wheels.speed,
            has_sound_wheels=wheels.is_sound(self._tuning.sensor_limits.max_sound_distrust),
        )
        imu_noise = None
        if self._buffer.is_heard:
            imu, imu_noise = self._fusion.inspect(imu, state, span, sweep.half)
            models = Models(motion, wheels, imu)

        # Without a usable IMU, the twist is constant over the span.
        if imu_noise is None or imu.calibration is None:
            return models, prior._replace(state=self._constant_twist(models, expected, span))

        # While its mount is only half known, its gyro measures the turn rate about one axis.
        if not state.has_imu_states:
            turning = measure_turn_rate(
                expected, self._buffer, imu.calibration, span, imu_noise, self._tuning.imu
            )
            predicted = self._constant_twist(models, turning, span)
            return models, prior._replace(state=predicted, uses_imu=True)

        # Once it is calibrated, it replaces the motion model.
        tuning = self._tuning.strapdown
        predicted, mean_twist = propagate(state, self._buffer, span, sweep.half, imu_noise, tuning)
        if predicted.is_planar:
            imu_tuning = self._tuning.imu
            level_floor = algebra.level_floor_prior(
                predicted, imu_tuning.floor_sigma, share=seconds / imu_tuning.floor_time
            )
            predicted = algebra.update(predicted, level_floor)
        path = sweep_path(predicted, self._buffer, span.end, sweep, tuning)
        twist_above_mean = predicted.twist - mean_twist
        is_corroborated = False
        if wheels.twist is not None:
            measurement = wheels.measurement(mean_twist, self._tuning.wheels)
            innovation = algebra.normalised_innovation(predicted, measurement)
            limits = self._tuning.sensor_limits
            has_good_record = wheels.has_mount and wheels.is_sound(limits.max_voting_distrust)
            is_corroborated = has_good_record and innovation < limits.sigmas**2
            measurement = algebra.with_timing_noise(measurement, predicted.twist - state.twist)
            measurement = algebra.with_heavy_tails(predicted, measurement, self._tuning.wheels)
            predicted = algebra.update(predicted, measurement)
        if span.coasted:
            predicted = algebra.update(
                predicted, algebra.velocity_prior(predicted, motion, seconds)
            )
        return models, prior._replace(
            state=predicted,
            is_corroborated=is_corroborated,
            uses_imu=True,
            twist_above_mean=twist_above_mean,
            sweep_path=path,
        )

    def learn(
        self, models: Models, prior: Prior, posterior: State, *, expected: State, is_observed: bool
    ) -> Models:
        """Adapt each source's noise to how far it was from what a scan has shown.

        `expected` has the motion model's twist. `is_observed` says that the scan has firmly shown
        all of the twist.
        """
        motion, wheels, imu = models
        has_wheels = wheels.twist is not None
        motion = algebra.adapt_motion_model(
            motion,
            expected,
            found=posterior,
            is_observed=is_observed or has_wheels,
        )
        if has_wheels:
            mean = posterior
            if prior.twist_above_mean is not None:
                mean = posterior.replace(twist=posterior.twist - prior.twist_above_mean)
            wheels = wheels.adapted(mean, self._tuning.wheels)
            if is_observed and wheels.is_sound(self._tuning.sensor_limits.max_sound_distrust):
                wheels = wheels.with_errors_learnt(mean, self._tuning.wheels)
        if prior.uses_imu:
            imu = self._fusion.adapted(imu, prior, posterior)
        return Models(motion, wheels, imu)

    def learn_wheel_mount(self, models: Models, by_scans: Pose | None) -> Models:
        """`by_scans` is the base's pose, if the latest scan has firmly shown all of it."""
        if models.wheels.mount is None:
            return models
        wheels = models.wheels.with_mount_learnt(by_scans, self._tuning.wheel_mount)
        return models._replace(wheels=wheels)

    def follow_lift(self, models: Models, prior: Prior, posterior: State, span: Span) -> Models:
        """Compare the vertical motion that the IMU has felt with that of the scans."""
        if prior.uses_imu:
            return models._replace(imu=self._fusion.with_lift_followed(models.imu, posterior, span))
        if models.imu.lift.seconds:
            lift = models.imu.lift.after_gap(
                abs(span.seconds), position=posterior.pose[:3, 3], tuning=self._tuning.lift
            )
            return models._replace(imu=models.imu._replace(lift=lift))
        return models

    def calibrate_imu(
        self, models: Models, state: State, *, time: float, sweep: Sweep, is_sure: bool
    ) -> tuple[Models, State]:
        """The IMU's states join the filter once calibrated, and leave if that is dropped."""
        imu = models.imu
        if state.has_imu_states:
            return models, state if imu.calibration else algebra.without_imu(state)
        if not is_sure:  # the path that the IMU is compared with must be unbroken
            return models._replace(imu=imu._replace(path=())), state
        pose = StampedPose(time, sweep.half, state.pose)
        imu, state = self._fusion.calibrate(imu, state, pose, sweep.sensor_origin)
        return models._replace(imu=imu), state

    def _constant_twist(self, models: Models, state: State, span: Span) -> State:
        """Wheels measure the twist, and the pose then moves by it."""
        if models.wheels.twist is not None:
            state = algebra.update(
                state, models.wheels.measurement(state.twist, self._tuning.wheels)
            )
        if state.is_planar and state.has_imu_states:
            state = algebra.with_tilt_noise(state, self._tuning.imu.tilt_noise * abs(span.seconds))
        return algebra.predict_pose(state, models.motion, span.seconds)
