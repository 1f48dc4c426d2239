"""The estimator's formulas in plain NumPy and SciPy, as the oracle for the compiled ones."""

import numpy as np
from scipy.linalg import expm, logm
from scipy.spatial.transform import Rotation

from gpu_registration.compute import algebra

# The blocks of the error, as docs/estimator.md lists them.
BLOCKS = {
    "position": slice(0, 3),
    "attitude": slice(3, 6),
    "velocity": slice(6, 9),
    "angular velocity": slice(9, 12),
    "gyro bias": slice(12, 15),
    "accel bias": slice(15, 18),
    "gravity": slice(18, 21),
    "mount": slice(21, 24),
    "lever arm": slice(24, 27),
    "time offset": slice(27, 28),
}
SIZE = 28
GRAVITY = np.array([0, 0, -9.80665])


def skew(v):
    return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


def exp(twist):
    generator = np.zeros((4, 4))
    generator[:3, :3] = skew(twist[3:])
    generator[:3, 3] = twist[:3]
    return expm(generator)


def log(pose):
    generator = logm(pose).real
    return np.array([*generator[:3, 3], generator[2, 1], generator[0, 2], generator[1, 0]])


def random_covariance(random, size, scale=0.1):
    root = random.normal(0, scale, (size, size))
    return root @ root.T / size + scale**2 / 100 * np.eye(size)


def random_state(seed, has_imu=True):
    random = np.random.default_rng(seed)
    size = SIZE if has_imu else 12
    covariance = np.zeros((SIZE, SIZE))
    covariance[:size, :size] = random_covariance(random, size)
    imu = algebra.ImuStates(
        gyro_bias=random.normal(0, 0.02, 3),
        accel_bias=random.normal(0, 0.2, 3),
        gravity=GRAVITY + random.normal(0, 0.3, 3),
        R_level_base=np.eye(3),
        R_base_imu=Rotation.from_rotvec(random.normal(0, 1, 3)).as_matrix(),
        lever_arm=random.normal(0, 0.4, 3),
        time_offset=0.013,
        to_si=np.ones(6),
    )
    return algebra.State(
        pose=exp(random.normal(0, 0.7, 6)),
        twist=random.normal(0, 1, 6),
        imu=imu,
        covariance=covariance,
        has_imu_states=has_imu,
    )


def plus(state, error):
    """x [+] error."""
    imu = state.imu
    part = {name: error[block] for name, block in BLOCKS.items()}
    return state.replace(
        pose=state.pose @ exp(error[:6]),
        twist=state.twist + error[6:12],
        imu=imu.replace(
            gyro_bias=imu.gyro_bias + part["gyro bias"],
            accel_bias=imu.accel_bias + part["accel bias"],
            gravity=imu.gravity + part["gravity"],
            R_base_imu=Rotation.from_rotvec(part["mount"]).as_matrix() @ imu.R_base_imu,
            lever_arm=imu.lever_arm + part["lever arm"],
            time_offset=imu.time_offset + part["time offset"][0],
        ),
    )


def minus(state, reference):
    """The small error that leads from `reference` to `state`."""
    step = np.linalg.solve(reference.pose, state.pose)
    ours, theirs = state.imu, reference.imu
    return np.concatenate(
        [
            step[:3, 3],
            Rotation.from_matrix(step[:3, :3]).as_rotvec(),
            state.twist - reference.twist,
            ours.gyro_bias - theirs.gyro_bias,
            ours.accel_bias - theirs.accel_bias,
            ours.gravity - theirs.gravity,
            Rotation.from_matrix(ours.R_base_imu @ theirs.R_base_imu.T).as_rotvec(),
            ours.lever_arm - theirs.lever_arm,
            [ours.time_offset - theirs.time_offset],
        ]
    )


def planar_plus(state, error):
    """As `plus`, where gravity's rows hold the tilt."""
    tilt = Rotation.from_rotvec(error[BLOCKS["gravity"]]).as_matrix()
    moved = plus(state, error)
    imu = moved.imu.replace(gravity=state.imu.gravity, R_level_base=tilt @ state.imu.R_level_base)
    return moved.replace(imu=imu)


def planar_minus(state, reference):
    error = minus(state, reference)
    tilt = state.imu.R_level_base @ reference.imu.R_level_base.T
    error[BLOCKS["gravity"]] = Rotation.from_matrix(tilt).as_rotvec()
    return error


def finite_differences(function, state, difference=minus, step=1e-5, plus=plus):
    """The Jacobian of `function` with respect to the error of `state`."""
    middle = function(state)
    columns = [
        difference(function(plus(state, change)), middle)
        - difference(function(plus(state, -change)), middle)
        for change in step * np.eye(SIZE)
    ]
    return np.column_stack(columns) / (2 * step)


def wrong_blocks(jacobian, expected, tolerance):
    """The names of the blocks that are off by more than a share of their own size."""
    wrong = []
    for row_name, rows in BLOCKS.items():
        for column_name, columns in BLOCKS.items():
            error = np.linalg.norm(jacobian[rows, columns] - expected[rows, columns])
            if error > tolerance * np.linalg.norm(expected[rows, columns]) + 1e-7:
                wrong.append((row_name, column_name))
    return wrong


def kalman_update(state, residual, H, R):
    P = state.covariance
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
    return plus(state, K @ residual).replace(covariance=(np.eye(SIZE) - K @ H) @ P)


def imu_entries(times, values):
    entries = np.zeros((len(times), algebra.ImuEntry.nbytes // 8))
    algebra.append_samples(entries, 0, np.array(times, float), np.ascontiguousarray(values, float))
    return entries
