// The filter's state, and the Kalman update by which any measurement but a scan enters it.
// The headers in this folder run on the host. docs/estimator.md has the equations.
#pragma once
#include "lie.h"

// The error goes on from the blocks of transform.h. All of these add to their part of the state,
// but for the mount:   R_base_imu_true = Exp(dmount) R_base_imu.
CONSTANT Range<12, 3> GYRO_BIAS{};
CONSTANT Range<15, 3> ACCEL_BIAS{};
CONSTANT Range<18, 3> GRAVITY{};
CONSTANT Range<21, 3> MOUNT{};
CONSTANT Range<24, 3> LEVER_ARM{};
CONSTANT Range<27, 1> TIME_OFFSET{};
CONSTANT Range<12, 16> IMU_STATES{};
// A planar state's odom is level, so gravity is known. Those rows hold the error of its tilt instead:
//   R_level_base_true = Exp(dtilt) R_level_base,   where dtilt has no part along z.
CONSTANT Range<18, 3> TILT{};
constexpr int ERROR_SIZE = 28;

using ErrorVector = Vector<ERROR_SIZE>;
using ErrorMatrix = Matrix<ERROR_SIZE, ERROR_SIZE>;

RECORD ImuStates {
  Vector3 gyro_bias;  // rad/s, along the base's axes
  Vector3 accel_bias;  // m/s^2, along the base's axes
  Vector3 gravity;  // m/s^2, in odom; it points down
  Matrix3 R_level_base;  // the roll and pitch that a planar state's pose leaves out
  Matrix3 R_base_imu;
  Vector3 lever_arm;  // metres from the base to the IMU
  double time_offset;  // seconds by which the IMU's stamps are late
  Vector6 to_si;  // the factor from each of the IMU's six values to SI; it is not estimated
};

RECORD State {
  Transform pose;  // T_odom_base
  Vector6 twist;  // along the base's axes
  ImuStates imu;
  ErrorMatrix covariance;  // of the error; the pose's is relative to the local map
  bool is_planar;  // then height, roll and pitch and their rates are zero, with no variance
  bool has_imu_states;  // otherwise `imu` means nothing, and has no variance
};

// z - h(x) = H error + noise, where the noise has covariance R. A sensor with fewer than six values
// leaves the other rows of H zero, and gives them any positive variance.
RECORD Measurement {
  Vector6 residual;
  Matrix<6, ERROR_SIZE> H;
  Matrix6 R;
};

// The derivative of one block of the error with respect to all of it.
template <int FIRST, int SIZE>
Matrix<SIZE, ERROR_SIZE> selector(Range<FIRST, SIZE> block) {
  Matrix<SIZE, ERROR_SIZE> rows{};
  rows.columns(block) = identity<SIZE>();
  return rows;
}

inline ImuStates corrected(const State& state, const ErrorVector& error) {
  ImuStates imu = state.imu;
  imu.gyro_bias = imu.gyro_bias + error.rows(GYRO_BIAS);
  imu.accel_bias = imu.accel_bias + error.rows(ACCEL_BIAS);
  if (state.is_planar) imu.R_level_base = exp_so3(error.rows(TILT)) * imu.R_level_base;
  else imu.gravity = imu.gravity + error.rows(GRAVITY);
  imu.R_base_imu = exp_so3(error.rows(MOUNT)) * imu.R_base_imu;
  imu.lever_arm = imu.lever_arm + error.rows(LEVER_ARM);
  imu.time_offset += error[TIME_OFFSET.first];
  return imu;
}

// The state with an error added to it, which is often written x [+] error.
EXPORTED State with_error_added(const State& state, const ErrorVector& error) {
  State result = state;
  result.pose = state.pose * exp_se3(error.rows(POSE));
  result.twist = state.twist + error.rows(TWIST);
  result.imu = corrected(state, error);
  return result;
}

// K = P H^T (H P H^T + R)^-1,   x' = x [+] K residual,   P' = P - K H P.
EXPORTED State update(const State& prior, const Measurement& measurement) {
  const ErrorMatrix& P = prior.covariance;
  Matrix<6, ERROR_SIZE> HP = measurement.H * P;
  Matrix6 S = HP * transpose(measurement.H) + measurement.R;
  Matrix<ERROR_SIZE, 6> K = transpose(solve(S, HP));
  State posterior = with_error_added(prior, K * measurement.residual);
  posterior.covariance = symmetric(P - K * HP);
  return posterior;
}

// The normalised innovation squared, residual^T (H P H^T + R)^-1 residual.
EXPORTED double normalised_innovation(const State& prior, const Measurement& measurement) {
  Matrix6 S = sandwich(measurement.H, prior.covariance) + measurement.R;
  return dot(measurement.residual, solve(S, measurement.residual));
}

EXPORTED Matrix6 pose_covariance(const State& state) { return state.covariance.block(POSE, POSE); }

EXPORTED Matrix6 twist_covariance(const State& state) { return state.covariance.block(TWIST, TWIST); }

EXPORTED State with_pose_noise(const State& state, const Matrix6& covariance) {
  State result = state;
  result.covariance.block(POSE, POSE) += covariance;
  return result;
}

EXPORTED State with_twist_noise(const State& state, const Vector6& variance) {
  State result = state;
  result.covariance.block(TWIST, TWIST) += diagonal_matrix(variance);
  return result;
}

// Once a keyframe is inserted at the estimated pose, the local map shares that pose's error. So the
// error against the map shrinks until the position's deviation is at most `max_sigma`.
EXPORTED State reset_to_local_map(const State& state, double max_sigma) {
  double sigma = sqrt(trace(state.covariance.block(POSITION, POSITION)) + 1e-18);
  ErrorVector factors = constant<ERROR_SIZE>(1);
  factors.rows(POSE) = constant<6>(lesser(max_sigma / sigma, 1.0));
  State result = state;
  result.covariance = scaled(state.covariance, factors);
  return result;
}

// The deviation along each axis of each of the IMU's states, in that state's unit.
RECORD ImuSigmas {
  double gyro_bias;
  double accel_bias;
  double gravity;
  double tilt;  // in place of that, if the state is planar
  double mount;
  Vector3 heading;  // a further deviation of the mount, about this vector and of its length
  double lever_arm;
  double time_offset;
};

// The IMU's states join, independent of the motion.
EXPORTED State with_imu(const State& state, const ImuStates& imu, const ImuSigmas& sigmas) {
  ErrorVector sigma{};
  sigma.rows(GYRO_BIAS) = constant<3>(sigmas.gyro_bias);
  sigma.rows(ACCEL_BIAS) = constant<3>(sigmas.accel_bias);
  if (state.is_planar) sigma.rows(TILT) = Vector3{{sigmas.tilt, sigmas.tilt, 0}};
  else sigma.rows(GRAVITY) = constant<3>(sigmas.gravity);
  sigma.rows(MOUNT) = constant<3>(sigmas.mount);
  sigma.rows(LEVER_ARM) = constant<3>(sigmas.lever_arm);
  sigma.rows(TIME_OFFSET) = constant<1>(sigmas.time_offset);
  State result = state;
  result.imu = imu;
  result.has_imu_states = true;
  result.covariance = diagonal_matrix(times(sigma, sigma));
  result.covariance.block(MOTION, MOTION) = state.covariance.block(MOTION, MOTION);
  result.covariance.block(MOUNT, MOUNT) += sigmas.heading * transpose(sigmas.heading);
  return result;
}

EXPORTED State without_imu(const State& state) {
  State result = state;
  result.has_imu_states = false;
  result.covariance = {};
  result.covariance.block(MOTION, MOTION) = state.covariance.block(MOTION, MOTION);
  return result;
}
