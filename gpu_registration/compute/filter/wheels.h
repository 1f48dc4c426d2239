// The noise of wheel odometry, which measures the mean twist of a step.
#pragma once
#include "motion.h"

// The values, with their units and reasons, are in tracking/tuning.py.
RECORD WheelTuning {
  Vector6 sigma_at_rest;
  Vector6 sigma_per_speed;
  Vector6 sigma_per_turn_rate;
  double ignored_distrust;
  double max_distrust;
  double min_step;
  double gate;
  NoiseAdaptation adaptation;
};

// `distrust` is the variance along each axis over that of sound wheels.
inline Vector6 wheel_variance(const Vector6& twist, const Vector6& distrust, const WheelTuning& tuning) {
  Vector6 sigma = tuning.sigma_at_rest + tuning.sigma_per_speed * norm(twist.rows(LINEAR)) +
                  tuning.sigma_per_turn_rate * norm(twist.rows(ANGULAR));
  return times(distrust, times(sigma, sigma));
}

// An axis that is distrusted too far is left out, since its error is no noise.
EXPORTED Measurement wheel_measurement(const Vector6& twist, const Vector6& expected, const Vector6& distrust,
                                       const WheelTuning& tuning) {
  constexpr double LEFT_OUT = 1e9;
  Vector6 factors = vector_of<6>([&](int i) { return distrust[i] < tuning.ignored_distrust ? distrust[i] : LEFT_OUT; });
  return twist_measurement(twist, expected, wheel_variance(twist, factors, tuning));
}

// After a scan has `found` the mean twist of the step that the wheels gave as `twist`.
EXPORTED Vector6 adapted_distrust(const Vector6& distrust, const Vector6& twist, const State& found,
                                  const WheelTuning& tuning) {
  Vector6 adapted = adapted_noise(distrust, found.twist - twist, diagonal(twist_covariance(found)),
                                  wheel_variance(twist, distrust, tuning), tuning.adaptation);
  return vector_of<6>([&](int i) { return clamp(adapted[i], 1.0, tuning.max_distrust); });
}

// Whether a body could have come to `twist` within `max_change`, from either the twist that was
// `expected` or the last that the wheels gave.
EXPORTED bool is_possible_twist(const Vector6& twist, const Vector6& last_twist, const State& expected,
                                const Vector6& max_change, const WheelTuning& tuning) {
  Vector6 variance = diagonal(twist_covariance(expected));
  auto is_reachable_from = [&](const Vector6& known) {
    for (int i = 0; i < 6; ++i)
      if (fabs(twist[i] - known[i]) > max_change[i] + tuning.gate * sqrt(variance[i])) return false;
    return true;
  };
  return is_reachable_from(expected.twist) || is_reachable_from(last_twist);
}
