// What each sensor measures, as a Measurement for `update`. A new sensor is one more function here.
#pragma once
#include "state.h"

// The mean twist over the last step was `measured`, as wheels give it, where `expected` was predicted.
EXPORTED Measurement twist_measurement(const Vector6& measured, const Vector6& expected, const Vector6& variance) {
  return {measured - expected, selector(TWIST), diagonal_matrix(variance)};
}

// The pose in odom, with a covariance along its own axes.
EXPORTED Measurement pose_measurement(const State& state, const Transform& pose, const Matrix6& covariance) {
  return {twist_between(state.pose, pose), selector(POSE), covariance};
}

// The linear velocity along the base's axes.
EXPORTED Measurement velocity_measurement(const State& state, const Vector3& velocity, double variance) {
  Measurement z{{}, {}, identity<6>() * variance};
  z.residual.rows(LINEAR) = velocity - state.twist.rows(LINEAR);
  z.H.rows(LINEAR) = selector(VELOCITY);
  return z;
}

// The angular velocity about one unit `axis` of the base.
EXPORTED Measurement turn_rate_measurement(const State& state, const Vector3& axis, double rate, double variance) {
  constexpr Range<0, 1> RATE{};
  Measurement z{{}, {}, identity<6>() * variance};
  z.residual[RATE.first] = rate - dot(axis, state.twist.rows(ANGULAR));
  z.H.block(RATE, ANGULAR_VELOCITY) = transpose(axis);
  return z;
}
