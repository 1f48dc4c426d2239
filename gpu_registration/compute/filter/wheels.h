// The errors of wheel odometry, which measures the mean twist of a step.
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
  double error_sigma;
  double error_walk;
  double freedom;
  NoiseAdaptation adaptation;
};

// A twist of the wheels' frame, as that of the base. The mount T_wheels_base has been learnt, with an
// error e on its right whose covariance is given.
RECORD MountedTwist {
  Vector6 twist;
  Vector6 variance;  // that the mount's error adds along each axis
};

// The derivative of   Ad((T Exp(e))^-1) twist_wheels   with respect to e is ad(twist_base).
EXPORTED Matrix6 mounted_twist_jacobian(const Vector6& twist) {
  Matrix6 J{};
  J.block(LINEAR, LINEAR) = skew(twist.rows(ANGULAR));
  J.block(LINEAR, ANGULAR) = skew(twist.rows(LINEAR));
  J.block(ANGULAR, ANGULAR) = skew(twist.rows(ANGULAR));
  return J;
}

// To first order a rotation moves a vector only sideways. To second order it shortens it, by the share
// angle^2 / 2, which is what allows for a laser that is mounted backwards or upside down.
EXPORTED MountedTwist mounted_twist(const Vector6& of_wheels, const Transform& mount, const Matrix6& covariance) {
  Vector6 twist = adjoint(inverse(mount)) * of_wheels;
  Vector6 variance = diagonal(sandwich(mounted_twist_jacobian(twist), covariance));
  Matrix3 P = covariance.block(ANGULAR, ANGULAR);
  auto shortening = [&](const Vector3& v) {
    double angle2 = trace(P) - dot(v, P * v) / (dot(v, v) + 1e-18);  // about the axes across v
    return v * angle2;
  };
  Vector6 along = stacked(shortening(twist.rows(LINEAR)), shortening(twist.rows(ANGULAR)));
  return {twist, variance + times(along, along)};
}

// `distrust` is the variance along each axis over that of sound wheels.
inline Vector6 wheel_variance(const Vector6& twist, const Vector6& distrust, const WheelTuning& tuning) {
  Vector6 sigma = tuning.sigma_at_rest + tuning.sigma_per_speed * norm(twist.rows(LINEAR)) +
                  tuning.sigma_per_turn_rate * norm(twist.rows(ANGULAR));
  return times(distrust, times(sigma, sigma));
}

// An axis that is distrusted too far is left out, since its error is no noise.
EXPORTED Measurement wheel_measurement(const Vector6& twist, const Vector6& expected, const Vector6& distrust,
                                       const Vector6& mount_variance, const WheelTuning& tuning) {
  constexpr double LEFT_OUT = 1e9;
  Vector6 factors = vector_of<6>([&](int i) { return distrust[i] < tuning.ignored_distrust ? distrust[i] : LEFT_OUT; });
  return twist_measurement(twist, expected, wheel_variance(twist, factors, tuning) + mount_variance);
}

// Unlike an IMU's, the wheels' delay is not calibrated, and may be as long as a step. So they may be off
// by the `change` of the twist over one:   R' = R + diag(change^2).
EXPORTED Measurement with_timing_noise(const Measurement& measurement, const Vector6& change) {
  Measurement result = measurement;
  result.R = measurement.R + diagonal_matrix(times(change, change));
  return result;
}

// Wheels slip and are lifted, so their noise is Student's t along each axis. Against a prediction that is
// as good as they are, reweighting turns that into a Gaussian of   R' = R + S (e^2 / S - 1) / (nu + 1),
// where e is the innovation and S its variance.
EXPORTED Measurement with_heavy_tails(const State& predicted, const Measurement& measurement, const WheelTuning& tuning) {
  Vector6 S = diagonal(sandwich(measurement.H, predicted.covariance) + measurement.R);
  const Vector6& e = measurement.residual;
  Measurement result = measurement;
  result.R = measurement.R + diagonal_matrix(vector_of<6>([&](int i) { return greater(e[i] * e[i] - S[i], 0.0) / (tuning.freedom + 1); }));
  return result;
}

// What wheels get wrong on every step alike, such as their radius, their track, or a veer to one side:
//   true twist = (I + A) measured twist.
// Taken for noise, it would bend the path a little at each step, and always the same way.
RECORD WheelErrors {
  Matrix6 A;
  Matrix6 P;  // the covariance of each row of A
};

EXPORTED WheelErrors unknown_wheel_errors(const WheelTuning& tuning) {
  return {{}, identity<6>() * (tuning.error_sigma * tuning.error_sigma)};
}

EXPORTED Vector6 corrected_twist(const Vector6& measured, const WheelErrors& errors) { return measured + errors.A * measured; }

// Recursive least squares, after a scan has `found` the twist that the wheels `measured` as m:
//   r = found - (I + A) m,   k = P m / (m^T P m + sigma^2 + |r|^2),   A' = A + r k^T,   P' = P - k m^T P + Q.
// The term |r|^2 gives Cauchy's weights, so that a slip teaches next to nothing.
EXPORTED WheelErrors learnt_wheel_errors(const WheelErrors& errors, const Vector6& measured, const Vector6& found,
                                         const Vector6& mount_variance, const WheelTuning& tuning) {
  Vector6 r = found - corrected_twist(measured, errors);
  double sigma2 = sum(wheel_variance(measured, constant<6>(1), tuning) + mount_variance) / 6;
  Vector6 Pm = errors.P * measured;
  Vector6 k = Pm / (dot(measured, Pm) + sigma2 + dot(r, r));
  // An error that no motion shows goes back to being as unsure as it began, and no further.
  Matrix6 Q = (unknown_wheel_errors(tuning).P - errors.P) * tuning.error_walk;
  return {errors.A + r * transpose(k), symmetric(errors.P - k * transpose(Pm) + Q)};
}

// After a scan has `found` the mean twist of the step that the wheels gave as `twist`.
EXPORTED Vector6 adapted_distrust(const Vector6& distrust, const Vector6& twist, const State& found,
                                  const Vector6& mount_variance, const WheelTuning& tuning) {
  Vector6 adapted = adapted_noise(distrust, found.twist - twist, diagonal(twist_covariance(found)),
                                  wheel_variance(twist, distrust, tuning) + mount_variance, tuning.adaptation);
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
