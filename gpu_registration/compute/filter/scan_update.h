// The scan as a measurement: what the solver (kernels/solver.h) takes from the state, and how its
// answer goes back in.
#pragma once
#include "../kernels/problem.h"
#include "motion.h"

// A scan was last registered `seconds` before the time that the state is predicted for.
EXPORTED MotionPrior motion_prior(const State& state, const MotionModel& model, double seconds, bool is_imu_predicted) {
  Matrix12 covariance = state.covariance.block(MOTION, MOTION);
  return {state.pose, state.twist, covariance, max_twist_change(model, seconds), is_imu_predicted};
}

// Exactly this twist, and a pose that may move its points by about a voxel.
EXPORTED State with_twist_held(const State& state, const Transform& pose, const Vector6& twist, double voxel,
                               double typical_range) {
  constexpr double HELD = 1e-6;
  Vector6 is_free = free_axes(state.is_planar);
  Vector6 pose_sigmas = stacked(constant<3>(voxel), constant<3>(voxel / typical_range));
  Vector12 sigmas = stacked(times(pose_sigmas, is_free), is_free * HELD);
  State result = without_imu(state);
  result.pose = pose;
  result.twist = twist;
  result.covariance.block(MOTION, MOTION) = diagonal_matrix(times(sigmas, sigmas));
  return result;
}

// The posterior. The scan sees only the motion m. The IMU's states s follow by conditioning:
//   G = P_sm P_mm^-1,   s' = s + G e,   P_sm' = G P_mm',   P_ss' = P_ss + (P_sm' - P_sm) G^T.
// As far as the prior had to be inflated, something other than the IMU's known errors was to blame,
// so e is divided by that factor of the variance.
EXPORTED State update_by_scan(const State& prior, const Solution& solution) {
  State posterior = prior;
  posterior.pose = {orthonormal(solution.pose.R), solution.pose.p};
  posterior.twist = solution.twist;
  posterior.covariance.block(MOTION, MOTION) = solution.covariance;
  if (!prior.has_imu_states) return posterior;

  const ErrorMatrix& P = prior.covariance;
  Matrix12 P_mm = P.block(MOTION, MOTION);
  Matrix12 regulariser = diagonal_matrix(diagonal(P_mm) * 1e-9 + constant<12>(1e-18));  // for axes that cannot move
  Matrix<16, 12> G = transpose(solve(P_mm + regulariser, P.block(MOTION, IMU_STATES)));
  Matrix<16, 12> P_sm = G * solution.covariance;
  posterior.covariance.block(IMU_STATES, MOTION) = P_sm;
  posterior.covariance.block(MOTION, IMU_STATES) = transpose(P_sm);
  posterior.covariance.block(IMU_STATES, IMU_STATES) =
      symmetric(P.block(IMU_STATES, IMU_STATES) + (P_sm - P.block(IMU_STATES, MOTION)) * transpose(G));

  Vector12 e = vector_of<12>([&](int i) { return solution.error[i] / (solution.inflation[i] * solution.inflation[i]); });
  ErrorVector error{};
  error.rows(IMU_STATES) = G * e;
  posterior.imu = corrected(prior, error);
  return posterior;
}

// How far each axis of the pose's uncertainty moves a point at `typical_range`, in metres.
EXPORTED Vector6 point_sigmas(const State& state, double typical_range) {
  return vector_of<6>([&](int i) { return sqrt(fabs(state.covariance(i, i))) * (i < ATTITUDE.first ? 1 : typical_range); });
}

EXPORTED double max_point_sigma(const State& state, double typical_range) {
  Vector6 sigmas = point_sigmas(state, typical_range);
  double largest = 0;
  for (int i = 0; i < 6; ++i) largest = greater(largest, sigmas[i]);
  return largest;
}

// The log of the prior's chance that the pose is within a voxel of the solution's. In metres, with
// s^2 = sigma^2 + (voxel / 2)^2 along each axis:
//   -sum log(1 + e^2 / (3 s^2)) - min(sum log(s / (voxel / 2)), max_volume).
// The tails are Cauchy's, since robots do the unexpected far more often than a Gaussian says.
EXPORTED double log_prior(const State& prior, const Solution& solution, double voxel, double typical_range,
                          double max_volume) {
  Vector6 sigmas = point_sigmas(prior, typical_range);
  double cell2 = voxel * voxel / 4;
  double tails = 1;
  double volume2 = 1;
  for (int i = 0; i < 6; ++i) {
    double e = solution.error[i] * (i < ATTITUDE.first ? 1 : typical_range);
    double s2 = sigmas[i] * sigmas[i] + cell2;
    tails *= 1 + e * e / (3 * s2);
    volume2 *= s2 / cell2;
  }
  return -log(tails) - lesser(log(volume2) / 2, max_volume);
}

// The log of the prior of a twist that has deskewed the scan. It is free within what a body can do in `seconds`,
// and costs (|e| / limit - 1)^2 / 2 beyond that. Otherwise a turn at twice the rate of the sweep
// would pass: it mirrors a narrow view, which then still fits a bare wall.
EXPORTED double log_prior_of_twist(const State& prior, const Solution& solution, const MotionModel& model, double seconds) {
  Vector6 max_change = max_twist_change(model, seconds);
  Vector6 variance = diagonal(twist_covariance(prior));
  Vector6 error = solution.error.rows(TWIST);
  Vector6 excess = vector_of<6>([&](int i) { return greater(fabs(error[i]) / twist_limit(max_change[i], variance[i]) - 1, 0.0); });
  return -dot(excess, excess) / 2;
}

// How far the solution is from the prior, as a multiple of how far a body can leave its predicted path
// in `seconds`, on the axis where that is greatest. Above 1 the step is a jump, and no motion.
//   limit = acceleration seconds^2 / 2 + 3 sigma + voxel / 2
EXPORTED double jump_ratio(const State& prior, const Solution& solution, const MotionModel& model, double seconds,
                           double voxel, double typical_range) {
  constexpr double SIGMAS = 3;
  Vector6 sigmas = point_sigmas(prior, typical_range);
  Vector6 reachable = max_twist_change(model, seconds) * (seconds / 2);
  double largest = 0;
  for (int i = 0; i < 6; ++i) {
    double metres = i < ATTITUDE.first ? 1 : typical_range;
    double limit = reachable[i] * metres + SIGMAS * sigmas[i] + voxel / 2;
    largest = greater(largest, fabs(solution.error[i]) * metres / limit);
  }
  return largest;
}
