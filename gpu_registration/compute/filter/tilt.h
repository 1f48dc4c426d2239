// A laser is tracked in a level frame, and an IMU rolls and pitches with the base:
//   R_odom_base = R_odom_level R_level_base.
// So for a prediction the planar state is made a 3D one, and afterwards it is levelled again.
#pragma once
#include "state.h"

// The projections onto the level plane, and onto the vertical.
constexpr Matrix3 HORIZONTAL{{1, 0, 0, 0, 1, 0, 0, 0, 0}};
constexpr Matrix3 VERTICAL{{0, 0, 0, 0, 0, 0, 0, 0, 1}};

// The rows of the motion's error, and those of gravity or the tilt after them. No others change.
CONSTANT Range<0, 21> UP_TO_TILT{};
using TiltJacobian = Matrix<21, 21>;

// The 3D state of the base. It moves level, and knows gravity exactly.
EXPORTED State tilted(const State& level) {
  Matrix3 to_base = transpose(level.imu.R_level_base);
  Vector3 v = level.twist.rows(LINEAR);
  Vector3 omega = level.twist.rows(ANGULAR);
  TiltJacobian J = identity<21>();
  J.block(POSITION, POSITION) = to_base;
  J.block(ATTITUDE, ATTITUDE) = to_base;
  J.block(ATTITUDE, TILT) = to_base;
  J.block(VELOCITY, VELOCITY) = to_base;
  J.block(VELOCITY, TILT) = to_base * skew(v);
  J.block(ANGULAR_VELOCITY, ANGULAR_VELOCITY) = to_base;
  J.block(ANGULAR_VELOCITY, TILT) = to_base * skew(omega);
  J.block(GRAVITY, TILT) = Matrix3{};  // the same rows: gravity takes them over, with no variance

  State base = level;
  base.is_planar = false;
  base.pose.R = level.pose.R * level.imu.R_level_base;
  base.twist = stacked(to_base * v, to_base * omega);
  sandwich_in_place(J, UP_TO_TILT, base.covariance);
  return base;
}

// The planar state with the same heading. Height, and any motion out of the plane, are dropped.
EXPORTED State levelled(const State& base) {
  Transform pose = flattened(base.pose);
  Matrix3 to_level = orthonormal(transpose(pose.R) * base.pose.R);
  Vector3 v = to_level * base.twist.rows(LINEAR);
  Vector3 omega = to_level * base.twist.rows(ANGULAR);
  Matrix3 d_tilt = HORIZONTAL * to_level;
  TiltJacobian J = identity<21>();
  J.block(POSITION, POSITION) = HORIZONTAL * to_level;
  J.block(ATTITUDE, ATTITUDE) = VERTICAL * to_level;
  J.block(VELOCITY, VELOCITY) = HORIZONTAL * to_level;
  J.block(VELOCITY, ATTITUDE) = -HORIZONTAL * skew(v) * d_tilt;
  J.block(ANGULAR_VELOCITY, ANGULAR_VELOCITY) = VERTICAL * to_level;
  J.block(ANGULAR_VELOCITY, ATTITUDE) = -VERTICAL * skew(omega) * d_tilt;
  J.block(TILT, ATTITUDE) = d_tilt;
  J.block(TILT, GRAVITY) = Matrix3{};  // the same rows: the tilt takes them back

  State level = base;
  level.is_planar = true;
  level.pose = pose;
  level.twist = stacked(HORIZONTAL * v, VERTICAL * omega);
  level.imu.R_level_base = to_level;
  sandwich_in_place(J, UP_TO_TILT, level.covariance);
  return level;
}

// The angle between the base's z and the level frame's, and its deviation about either axis.
RECORD Tilt {
  double angle;
  double sigma;
};

EXPORTED Tilt tilt_of(const State& level) {
  double angle = acos(clamp(level.imu.R_level_base(2, 2), -1.0, 1.0));
  return {angle, sqrt(fabs(trace(level.covariance.block(TILT, TILT))) / 2)};
}

// After a step that no IMU has followed, in which the tilt has gained `variance` about each axis.
EXPORTED State with_tilt_noise(const State& level, double variance) {
  State result = level;
  result.covariance.block(TILT, TILT) += HORIZONTAL * variance;
  return result;
}

// A constant tilt cannot be told from an error of the IMU's mount or bias, but floors are mostly level.
// This says so with a deviation `sigma` and Cauchy's tails, which let a ramp pass. A step that is the
// `share` of the time for which a floor keeps its slope has that share of the information.
EXPORTED Measurement level_floor_prior(const State& level, double sigma, double share) {
  Vector3 tilt = HORIZONTAL * log_so3(level.imu.R_level_base);
  Measurement z{{}, {}, identity<6>() * ((sigma * sigma + dot(tilt, tilt)) / greater(share, 1e-6))};
  z.residual.rows(LINEAR) = -tilt;
  z.H.block(LINEAR, TILT) = HORIZONTAL;
  return z;
}
