"""The filter's algebra against finite differences, closed forms and a plain NumPy filter."""

import copy
import itertools
import pickle

import estimator
import numpy as np
import pytest
from estimator import BLOCKS, GRAVITY, SIZE, finite_differences, minus, random_state, wrong_blocks
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from gpu_registration.compute import algebra, exports
from gpu_registration.tracking.tuning import PLANAR, SPATIAL

pytestmark = pytest.mark.kernels
STRAPDOWN = SPATIAL.strapdown
TIMES = np.arange(-0.5, 3, 0.001)
SEEDS = st.integers(0, 10_000)


def swinging_imu(seed):
    """Smooth readings on all six axes, of the size that a hand makes."""
    random = np.random.default_rng(seed)
    waves = np.sin(TIMES[:, None] * random.uniform(2, 5, 6) + random.uniform(0, 6, 6))
    return estimator.imu_entries(TIMES, waves * [1, 1, 1, 4, 4, 4] + [0, 0, 0, 0, 0, 9.8])


def by_strapdown(entries, seconds):
    def moved(state):
        step = algebra.strapdown(state, entries, 0.2, 0.2 + seconds, STRAPDOWN)
        return state.replace(pose=step.pose, twist=step.twist)

    return moved


def strapdown_jacobians(seed, seconds):
    state, entries = random_state(seed), swinging_imu(seed)
    F = algebra.strapdown(state, entries, 0.2, 0.2 + seconds, STRAPDOWN).F
    return F, finite_differences(by_strapdown(entries, seconds), state)


def constant_twist_jacobians(seed, seconds):
    state = random_state(seed)
    F = np.eye(SIZE)
    F[:12, :12] = algebra.constant_twist_jacobian(state.twist, seconds)

    def moved(state):
        return state.replace(pose=state.pose @ estimator.exp(state.twist * seconds))

    return F, finite_differences(moved, state)


@given(SEEDS, st.sampled_from([0.0, 1e-9, 1e-3, 0.03, 1.0, 3.1]))
def test_exp_and_log_are_those_of_the_matrices(seed, angle):
    twist = np.random.default_rng(seed).normal(0, 1, 6)
    twist[3:] *= angle / np.linalg.norm(twist[3:])
    start = random_state(seed).pose
    assert algebra.exp_se3(twist) == pytest.approx(estimator.exp(twist), abs=1e-12)
    end = start @ estimator.exp(twist)
    assert algebra.twist_between(start, end) == pytest.approx(twist, abs=1e-9)


@pytest.mark.parametrize("seconds", [0.002, 0.1, 1.5, -0.05, 20])
@pytest.mark.parametrize("seed", range(3))
def test_the_constant_twist_jacobian_is_the_derivative(seed, seconds):
    assert not wrong_blocks(*constant_twist_jacobians(seed, seconds), tolerance=1e-5)


@pytest.mark.parametrize("seconds", [0.1, 0.5, 1.5, -0.05])
@pytest.mark.parametrize("seed", range(3))
def test_the_strapdown_jacobian_is_the_derivative(seed, seconds):
    F, expected = strapdown_jacobians(seed, seconds)
    # The signal's slope is smoothed on purpose, so the time offset's column is only close.
    assert {column for _, column in wrong_blocks(F, expected, tolerance=1e-4)} <= {"time offset"}
    assert not wrong_blocks(F, expected, tolerance=0.02)


PLANAR_FREE = np.r_[1, 1, 0, 0, 0, 1, 1, 1, 0, 0, 0, 1, np.ones(6), 1, 1, 0, np.ones(7)]


def tilted_laser(seed, roll=0.05, pitch=-0.08):
    state = random_state(seed)
    tilt = Rotation.from_euler("xy", [roll, pitch]).as_matrix()
    return state.replace(
        pose=estimator.exp([1, 2, 0, 0, 0, 0.8]),
        twist=[0.9, 0.2, 0, 0, 0, 0.4],
        imu=state.imu.replace(gravity=GRAVITY, R_level_base=tilt),
        covariance=state.covariance * np.outer(PLANAR_FREE, PLANAR_FREE),
        is_planar=True,
    )


@pytest.mark.parametrize("seed", range(3))
def test_tilting_a_planar_state_moves_its_covariance_by_the_derivative(seed):
    state = tilted_laser(seed)
    J = finite_differences(algebra.tilted, state, plus=estimator.planar_plus)
    assert algebra.tilted(state).covariance == pytest.approx(J @ state.covariance @ J.T, abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_levelling_undoes_tilting(seed):
    state = tilted_laser(seed)
    again = algebra.levelled(algebra.tilted(state))
    assert estimator.planar_minus(again, state) == pytest.approx(np.zeros(SIZE), abs=1e-9)
    assert again.covariance == pytest.approx(state.covariance, abs=1e-12)


def test_a_laser_that_stands_tilted_does_not_take_gravity_for_acceleration():
    imu = tilted_laser(0).imu
    reading = np.r_[imu.gyro_bias, imu.accel_bias - GRAVITY @ imu.R_level_base]
    reading = (reading.reshape(2, 3) @ imu.R_base_imu).ravel()
    entries = estimator.imu_entries(TIMES, np.tile(reading, (len(TIMES), 1)))
    state = tilted_laser(0).replace(twist=np.zeros(6))
    assert algebra.pose_after(state, entries, 0, 2, STRAPDOWN) == pytest.approx(np.eye(4), abs=1e-9)
    assert algebra.twist_after(state, entries, 0, 2, STRAPDOWN) == pytest.approx(
        state.twist, abs=1e-9
    )


@given(SEEDS, st.floats(-0.2, 1))
def test_a_prediction_between_scans_is_the_filters_own(seed, seconds):
    state, entries = random_state(seed), swinging_imu(seed)
    step = algebra.strapdown(state, entries, 0.2, 0.2 + seconds, STRAPDOWN)
    seconds = 0.2 + seconds - 0.2  # rounded alike, so that both take as many knots
    pose = state.pose @ algebra.pose_after(state, entries, 0.2, seconds, STRAPDOWN)
    twist = algebra.twist_after(state, entries, 0.2, seconds, STRAPDOWN)
    assert pose == pytest.approx(step.pose, abs=1e-6) and twist == pytest.approx(
        step.twist, abs=1e-6
    )


@given(SEEDS)
def test_a_twist_is_moved_through_a_mount_with_the_derivative_of_the_adjoint(seed):
    random = np.random.default_rng(seed)
    mount, of_wheels = estimator.exp(random.normal(0, 1, 6)), random.normal(0, 0.5, 6)

    def of_base(mount):
        return estimator.log(np.linalg.inv(mount) @ estimator.exp(of_wheels) @ mount)

    twist = algebra.mounted_twist(of_wheels, mount, np.zeros((6, 6))).twist
    slopes = [(of_base(mount @ estimator.exp(e)) - of_base(mount)) / 1e-6 for e in 1e-6 * np.eye(6)]
    assert twist == pytest.approx(of_base(mount), abs=1e-9)
    assert algebra.mounted_twist_jacobian(twist) == pytest.approx(np.transpose(slopes), abs=1e-4)


@pytest.mark.parametrize(
    "jacobians, blocks", [(strapdown_jacobians, 30), (constant_twist_jacobians, 14)]
)
def test_a_wrong_sign_in_any_block_of_F_is_noticed(jacobians, blocks):
    F, expected = jacobians(0, 0.1)
    noticed = 0
    for row, column in itertools.product(BLOCKS, BLOCKS):
        if np.abs(F[BLOCKS[row], BLOCKS[column]]).max() > 1e-12:
            flipped = F.copy()
            flipped[BLOCKS[row], BLOCKS[column]] *= -1
            assert wrong_blocks(flipped, expected, tolerance=0.02) == [(row, column)]
            noticed += 1
    assert noticed == blocks


@pytest.mark.parametrize("seed", range(3))
def test_both_predictions_move_the_covariance_by_their_jacobian(seed):
    state = random_state(seed)
    P = state.covariance
    F = constant_twist_jacobians(seed, 0.7)[1]
    assert algebra.extrapolate(state, 0.7).covariance == pytest.approx(F @ P @ F.T, abs=1e-8)

    step = algebra.strapdown(state, swinging_imu(seed), 0.2, 0.4, STRAPDOWN)
    noise = np.repeat([1e-4, 1e-2], 3)
    gained = algebra.propagate(state, step, 0.2, 0.05, noise, STRAPDOWN).covariance
    # The time offset counts as far as the turn rate has changed by more than three times its noise.
    F = step.F.copy()
    rate_change = F[BLOCKS["attitude"], -1]
    F[:12, -1] *= max(1 - 9 * 3e-4 / STRAPDOWN.knot / (rate_change @ rate_change), 0)
    gained -= F @ P @ F.T
    # White acceleration of density q gives the variances q t of velocity and q t^3 / 3 of position.
    expected = np.repeat([1e-2 * 0.2**3 / 3, 1e-4 * 0.2, 1e-2 * 0.2, 1e-4 / 0.05], 3)
    assert gained[:12, :12] == pytest.approx(np.diag(expected), abs=1e-9)


def test_a_constant_twist_drives_a_helix():
    state = random_state(0).replace(pose=np.eye(4), twist=[2, 0, 0.3, 0, 0, 0.5])
    pose = algebra.extrapolate(state, 3.0).pose
    assert pose[:3, 3] == pytest.approx([4 * np.sin(1.5), 4 * (1 - np.cos(1.5)), 0.9])
    assert pose[:3, :3] == pytest.approx(Rotation.from_euler("z", 1.5).as_matrix())


@pytest.mark.parametrize("seed", range(3))
def test_strapdown_follows_a_circle_whatever_the_imus_mount_biases_and_units(seed):
    to_si = np.repeat([np.pi / 180, 9.80665], 3)
    imu = random_state(seed).imu.replace(gravity=GRAVITY, to_si=to_si)
    twist = np.array([5.0, 0, 0, 0, 0, 0.5])
    omega = twist[3:]
    force = np.cross(omega, twist[:3] + np.cross(omega, imu.lever_arm)) - GRAVITY
    reading = np.r_[
        (omega + imu.gyro_bias) @ imu.R_base_imu, (force + imu.accel_bias) @ imu.R_base_imu
    ]
    entries = estimator.imu_entries(TIMES, np.tile(reading / to_si, (len(TIMES), 1)))
    state = random_state(seed).replace(pose=np.eye(4), twist=twist, imu=imu)

    step = algebra.strapdown(state, entries, 0.0, 2.0, STRAPDOWN)
    assert step.pose == pytest.approx(estimator.exp(2 * twist), abs=1e-4)
    assert np.array([step.twist, step.mean_twist]) == pytest.approx(np.array([twist] * 2), abs=1e-4)

    # The gyro's turn departs from that of a state which believes another.
    believed = twist + [0, 0, 0, 0.3, -0.2, 0.5]
    departures = np.empty((9, 3, 4), np.float32)
    mistaken = state.replace(twist=believed)
    algebra.departures_through_sweep(mistaken, entries, 1.0, 0.05, STRAPDOWN, departures)
    for t, departure in zip(np.linspace(-0.05, 0.05, 9), departures, strict=True):
        expected = estimator.exp(-t * believed) @ estimator.exp(t * twist)
        assert departure == pytest.approx(expected[:3], abs=1e-5)
    before = algebra.pose_after(state, entries, 1.0, -0.04, STRAPDOWN)
    assert before == pytest.approx(estimator.exp(-0.04 * twist), abs=1e-5)


def test_strapdown_in_free_fall_is_a_parabola():
    imu = algebra.ImuStates(gravity=GRAVITY, R_base_imu=np.eye(3), to_si=np.ones(6))
    state = random_state(1).replace(imu=imu, twist=[1, 2, 3, 0, 0, 0])
    step = algebra.strapdown(
        state, estimator.imu_entries(TIMES, np.zeros((len(TIMES), 6))), 0, 2, STRAPDOWN
    )
    velocity = state.pose[:3, :3] @ [1, 2, 3]
    assert step.pose[:3, 3] == pytest.approx(state.pose[:3, 3] + velocity * 2 + GRAVITY * 2)


@given(SEEDS)
def test_the_update_is_the_textbook_kalman_update(seed):
    state, random = random_state(seed), np.random.default_rng(seed + 1)
    residual, H = random.normal(0, 0.1, 6), random.normal(0, 1, (6, SIZE))
    R = estimator.random_covariance(random, 6)
    found = algebra.update(state, algebra.Measurement(residual=residual, H=H, R=R))
    expected = estimator.kalman_update(state, residual, H, R)
    assert minus(found, expected) == pytest.approx(np.zeros(SIZE), abs=1e-9)
    assert found.covariance == pytest.approx(expected.covariance, abs=1e-12)


@pytest.mark.parametrize(
    "measure",
    [
        lambda state: algebra.twist_measurement(np.ones(6), state.twist, np.ones(6)),
        lambda state: algebra.pose_measurement(state, random_state(0).pose, np.eye(6)),
        lambda state: algebra.velocity_measurement(state, [1, 2, 3], 1.0),
        lambda state: algebra.turn_rate_measurement(state, [0.6, 0, 0.8], 0.3, 1.0),
    ],
    ids=["twist", "pose", "velocity", "turn rate"],
)
def test_each_measurements_H_is_the_derivative_of_what_it_expects(measure):
    state = random_state(0)
    slope = finite_differences(lambda each: measure(each).residual, state, np.subtract)
    assert np.abs(slope).max() > 0.5
    assert np.allclose(measure(state).H, -slope, atol=1e-6)


@given(SEEDS)
def test_the_imus_states_follow_a_scan_as_in_one_joint_update(seed):
    state, random = random_state(seed), np.random.default_rng(seed + 1)
    H = np.eye(12, SIZE)
    expected = estimator.kalman_update(
        state, random.normal(0, 0.01, 12), H, estimator.random_covariance(random, 12)
    )
    error = np.r_[
        estimator.log(np.linalg.solve(state.pose, expected.pose)), expected.twist - state.twist
    ]
    solution = algebra.Solution(
        pose=expected.pose,
        twist=expected.twist,
        error=error,
        inflation=np.ones(12),
        covariance=expected.covariance[:12, :12],
    )
    found = algebra.update_by_scan(state, solution)
    assert minus(found, expected) == pytest.approx(np.zeros(SIZE), abs=1e-7)
    assert found.covariance == pytest.approx(expected.covariance, abs=1e-8)


def test_a_first_twist_is_kept_though_none_has_been_observed():
    state = algebra.initial_state(np.eye(4), False, 5.0, SPATIAL.motion)
    state = state.replace(twist=np.array([3.0, 0, 0, 0, 0, 2.0]))
    model = algebra.initial_motion_model(False, SPATIAL.motion)
    assert algebra.predict_twist(state, model, 0.1, 0.0).twist == pytest.approx(state.twist, 0.02)


@given(SEEDS, st.floats(0, 1))
def test_a_pose_between_two_states_follows_a_changing_twist(seed, share):
    """On the path T(t) = Exp(a t + b t^2), with twists by finite differences."""
    a, b = np.random.default_rng(seed).normal(0, [[1], [5]], (2, 6))

    def at(time):
        return algebra.exp_se3(a * time + b * time**2)

    start, end = (
        random_state(seed).replace(
            pose=at(time), twist=algebra.twist_between(at(time - 1e-5), at(time + 1e-5)) / 2e-5
        )
        for time in (0.0, 0.1)
    )
    assert algebra.pose_between(start, end, 0.1, share) == pytest.approx(at(0.1 * share), abs=1e-6)


@given(SEEDS)
def test_the_errors_of_wheels_are_learnt_in_spite_of_a_slip(seed):
    random, tuning = np.random.default_rng(seed), PLANAR.wheels
    true = np.eye(6)
    true[0, 0], true[5, 0], true[5, 5] = 1 + random.uniform(-0.05, 0.05), 0.02, 0.96
    errors = algebra.unknown_wheel_errors(tuning)
    for step in range(400):
        measured = np.array([random.uniform(0.5, 1.5), 0, 0, 0, 0, random.uniform(-1, 1)])
        found = (true @ measured + random.normal(0, 0.01, 6)) * (not 380 < step < 385)
        errors = algebra.learnt_wheel_errors(errors, measured, found, np.zeros(6), tuning)
    assert algebra.corrected_twist(measured, errors) == pytest.approx(true @ measured, abs=0.008)


def test_wheels_that_are_far_off_a_prediction_count_for_less_along_that_axis_only():
    state = random_state(0).replace(covariance=1e-4 * np.eye(SIZE))
    plain = algebra.twist_measurement([1, 0.01, 0, 0, 0, 0], np.zeros(6), np.full(6, 1e-4))
    variances = algebra.with_heavy_tails(state, plain, PLANAR.wheels).R.diagonal()
    assert variances == pytest.approx([1e-4 + (1 - 2e-4) / 5, *[1e-4] * 5])


def test_a_turn_fades_and_travel_holds_until_the_robot_has_been_blind_for_long():
    model = algebra.initial_motion_model(True, PLANAR.motion)
    state = algebra.initial_state(np.eye(4), True, 4.0, PLANAR.motion).replace(
        twist=[1, 0, 0, 0, 0, 0]
    )
    for _ in range(50):
        model = algebra.adapt_motion_model(model, state, state, is_observed=True)
    turning = state.replace(twist=[1, 0, 0, 0, 0, 0.5])
    twist = algebra.predict_twist(turning, model, 1.0, 0.0).twist
    assert twist[0] == pytest.approx(1) and 0 < twist[5] < 0.4
    assert algebra.predict_twist(turning, model, 10.0, 10.0).twist[0] == pytest.approx(0.5)
    racing = state.replace(twist=[9, 0, 0, 0, 0, 0])
    assert algebra.predict_twist(racing, model, 0.1, 0.0).twist[0] == pytest.approx(1.3)
    variances = algebra.predict_pose(turning, model, 1.0).covariance.diagonal()
    assert np.flatnonzero(variances).tolist() == [0, 1, 5, 6, 7, 11]


@pytest.mark.parametrize("start", [1e-3, 1e3])
def test_a_noise_estimate_finds_the_true_variance_and_learns_nothing_where_unobserved(start):
    adaptation = algebra.NoiseAdaptation(rate=0.02, neutral_ratio=1.0, max_ratio=20.0)
    random, noise, history = np.random.default_rng(0), np.full(6, start), []
    sigmas = np.array([0.5, 1, 2, 3, 4, 0])
    for _ in range(4000):
        posterior = np.r_[np.zeros(5), noise[5]]
        noise = algebra.adapted_noise(noise, random.normal(0, sigmas), posterior, noise, adaptation)
        history.append(noise)
    assert np.mean(history[2000:], axis=0) == pytest.approx([*sigmas[:5] ** 2, start], rel=0.1)


def test_one_wild_innovation_teaches_a_bounded_amount():
    adaptation = algebra.NoiseAdaptation(rate=0.1, neutral_ratio=1.0, max_ratio=10.0)
    noise = algebra.adapted_noise(np.ones(6), np.full(6, 1e6), np.zeros(6), np.ones(6), adaptation)
    assert noise == pytest.approx(np.full(6, 1.9))


@given(SEEDS, st.floats(-0.4, 2.9))
def test_an_imus_integrals_are_exact_for_a_ramp(seed, time):
    times = np.sort(np.r_[-0.5, np.random.default_rng(seed).permutation(300)[:40] / 100, 3.0])
    entries = estimator.imu_entries(times, np.outer(1 + 2 * times, np.arange(6)))
    integrals = np.empty((1, 6))
    algebra.integrals_at(entries, np.array([time]), integrals)
    assert integrals[0] == pytest.approx((time + time**2 + 0.25) * np.arange(6), abs=1e-9)


def test_records_are_values_that_check_what_they_are_given():
    state = random_state(0)
    state.twist[:] = 0
    assert state.twist.any()
    for same in (copy.deepcopy(state), pickle.loads(pickle.dumps(state))):
        assert np.array_equal(same.covariance, state.covariance)
    with pytest.raises(AttributeError):
        state.twist = np.zeros(6)
    for fields in ({"twist": np.zeros(5)}, {"twist": np.zeros(6, "f4")}, {"speed": 1}, {"imu": 1}):
        with pytest.raises(TypeError):
            state.replace(**fields)
    with pytest.raises(TypeError):
        algebra.extrapolate(state.imu, 1.0)


def test_the_type_stubs_are_current():
    assert exports.type_stubs() == (exports.FOLDER / "algebra.pyi").read_text()
