// Prediction by an IMU: strapdown integration, and its Jacobian F by the chain rule.
//
// A name that starts with `d_` is the derivative of that quantity with respect to the state's error,
// and so a row of blocks. Times are on the IMU's own clock, before the state's time offset is added.
// States are 3D unless a function says otherwise; tilt.h makes a planar one so.
#pragma once
#include "imu_samples.h"
#include "noise.h"
#include "tilt.h"

// The values, with their units and reasons, are in tracking/tuning.py.
RECORD StrapdownTuning {
  double knot;
  int max_knots;
  double gyro_bias_walk;
  double accel_bias_walk;
  double gravity_walk;
  Vector6 min_noise;
  Vector6 max_noise;
  NoiseAdaptation adaptation;
};

using Derivative = Matrix<3, ERROR_SIZE>;

// The angular velocity and the specific force at the IMU, along the base's axes:
//   omega = R_base_imu gyro(t + offset) - gyro bias,   f = R_base_imu accel(t + offset) - accel bias.
struct Reading {
  Vector3 omega;
  Vector3 f;
};

struct ReadingJacobian {
  Derivative d_omega;
  Derivative d_f;
};

// The IMU's samples as one state interprets them. A span may run backwards, or be empty.
struct Readings {
  In<ImuEntry> entries;
  const State& state;
  double knot;

  Reading mean(double start, double end) const {
    Vector6 values = biased_mean(start, end);
    return {values.rows(GYRO) - state.imu.gyro_bias, values.rows(ACCEL) - state.imu.accel_bias};
  }

  ReadingJacobian jacobian(double start, double end) const {
    Vector6 values = biased_mean(start, end);
    // A change of the offset slides the span along the signal. Its ends are smoothed against noise.
    double span = is_empty(start, end) ? knot : end - start;
    Vector6 slope = (biased_mean(start + span, start + span) - biased_mean(start, start)) / span;
    ReadingJacobian J{};
    J.d_omega.columns(GYRO_BIAS) = -identity<3>();
    J.d_omega.columns(MOUNT) = -skew(values.rows(GYRO));
    J.d_omega.columns(TIME_OFFSET) = slope.rows(GYRO);
    J.d_f.columns(ACCEL_BIAS) = -identity<3>();
    J.d_f.columns(MOUNT) = -skew(values.rows(ACCEL));
    J.d_f.columns(TIME_OFFSET) = slope.rows(ACCEL);
    return J;
  }

  // The value at an instant is the mean over a knot to either side.
  Reading at(double time) const { return mean(time - knot, time + knot); }
  ReadingJacobian jacobian_at(double time) const { return jacobian(time - knot, time + knot); }

 private:
  static bool is_empty(double start, double end) { return fabs(end - start) < 1e-9; }

  // In SI units and along the base's axes, with the biases still in.
  Vector6 biased_mean(double start, double end) const {
    double margin = is_empty(start, end) ? knot : 0;
    const ImuStates& imu = state.imu;
    Vector6 area = integral_at(entries, end + margin + imu.time_offset) - integral_at(entries, start - margin + imu.time_offset);
    Vector6 values = times(area, imu.to_si) / (end - start + 2 * margin);
    return stacked(imu.R_base_imu * values.rows(GYRO), imu.R_base_imu * values.rows(ACCEL));
  }
};

// The motion that the readings alone make, from rest and without gravity, along the first axes:
//   delta_R = prod Exp(omega dt),   delta_v = sum delta_R f dt,   delta_p = sum delta_v dt.
// This is the preintegration of Forster and others (2017), with the midpoint rule.
struct Preintegration {
  double seconds = 0;
  Matrix3 delta_R = identity<3>();
  Vector3 delta_v{};
  Vector3 delta_p{};
  Vector3 angle{};  // the plain integral of omega

  void add(const Reading& reading, double dt) {
    Matrix3 half_turn = exp_so3(reading.omega * (dt / 2));
    Matrix3 R_middle = delta_R * half_turn;
    Vector3 a = R_middle * reading.f;
    delta_p = delta_p + delta_v * dt + a * (dt * dt / 2);
    delta_v = delta_v + a * dt;
    delta_R = R_middle * half_turn;
    angle = angle + reading.omega * dt;
    seconds += dt;
  }
};

// The derivative of each line of `Preintegration::add`.
struct PreintegrationJacobian {
  Derivative d_R{};  // on the right: delta_R_true = delta_R Exp(d_R error)
  Derivative d_v{};
  Derivative d_p{};

  // `before` has yet to add this reading.
  void add(const Preintegration& before, const Reading& reading, const ReadingJacobian& J, double dt) {
    Vector3 half_angle = reading.omega * (dt / 2);
    Matrix3 half_turn = exp_so3(half_angle);
    Derivative d_half_turn = right_jacobian(half_angle) * (dt / 2) * J.d_omega;
    Derivative d_R_middle = transpose(half_turn) * d_R + d_half_turn;
    Derivative d_a = before.delta_R * half_turn * (J.d_f - skew(reading.f) * d_R_middle);
    d_p = d_p + d_v * dt + d_a * (dt * dt / 2);
    d_v = d_v + d_a * dt;
    d_R = transpose(half_turn) * d_R_middle + d_half_turn;
  }
};

// The IMU's velocity and gravity at the start of a span, along the base's axes.
struct StartConditions {
  Vector3 u;  // v + omega x r, where r is the lever arm
  Vector3 g;  // R^T gravity

  StartConditions(const Readings& readings, double time) {
    const State& state = readings.state;
    u = state.twist.rows(LINEAR) + skew(readings.at(time).omega) * state.imu.lever_arm;
    g = transpose(state.pose.R) * state.imu.gravity;
  }
};

// The base's pose after a span, as seen from before it:   p = r + u t + g t^2 / 2 + delta_p - delta_R r.
inline Transform relative_pose(const State& state, const StartConditions& start, const Preintegration& delta) {
  const Vector3& r = state.imu.lever_arm;
  double t = delta.seconds;
  return {delta.delta_R, r + start.u * t + start.g * (t * t / 2) + delta.delta_p - delta.delta_R * r};
}

inline int knots_within(double seconds, const StrapdownTuning& tuning) {
  return int(clamp(ceil(fabs(seconds) / tuning.knot), 1.0, double(tuning.max_knots)));
}

RECORD StrapdownStep {
  Transform pose;
  Vector6 twist;  // at the end
  Vector6 mean_twist;  // over the step
  ErrorMatrix F;
};

// The motion from time `start`, which the state describes, to `end`.
EXPORTED StrapdownStep strapdown(const State& state, In<ImuEntry> entries, double start, double end,
                                 const StrapdownTuning& tuning) {
  Readings readings{entries, state, tuning.knot};
  const Vector3& r = state.imu.lever_arm;
  double t = end - start;

  StartConditions first(readings, start);
  Derivative d_u = selector(VELOCITY) - skew(r) * readings.jacobian_at(start).d_omega +
                   skew(readings.at(start).omega) * selector(LEVER_ARM);
  // Here gravity enters the covariance: an error of attitude tips it into the acceleration.
  Matrix3 R_base_odom = transpose(state.pose.R);
  Derivative d_g{};
  d_g.columns(ATTITUDE) = skew(R_base_odom * state.imu.gravity);
  d_g.columns(GRAVITY) = R_base_odom;

  Preintegration delta;
  PreintegrationJacobian J;
  int knots = knots_within(t, tuning);
  double dt = t / knots;
  for (int k = 0; k < knots; ++k) {
    double from = start + k * dt;
    Reading reading = readings.mean(from, from + dt);
    J.add(delta, reading, readings.jacobian(from, from + dt), dt);
    delta.add(reading, dt);
  }

  Transform step = relative_pose(state, first, delta);
  Derivative d_step = d_u * t + d_g * (t * t / 2) + J.d_p + (identity<3>() - delta.delta_R) * selector(LEVER_ARM) +
                      delta.delta_R * skew(r) * J.d_R;

  // The IMU's velocity is   u' = delta_R^T (u + g t + delta_v),   and the base's is   v' = u' - omega' x r.
  Matrix3 to_new_axes = transpose(delta.delta_R);
  Vector3 new_u = to_new_axes * (first.u + first.g * t + delta.delta_v);
  Derivative d_new_u = to_new_axes * (d_u + d_g * t + J.d_v) + skew(new_u) * J.d_R;
  Vector3 omega = readings.at(end).omega;
  Derivative d_omega = readings.jacobian_at(end).d_omega;
  Vector3 v = new_u - skew(omega) * r;

  StrapdownStep result;
  result.F = identity<ERROR_SIZE>();
  result.F.rows(POSITION) = to_new_axes * (selector(POSITION) - skew(step.p) * selector(ATTITUDE) + d_step);
  result.F.rows(ATTITUDE) = to_new_axes * selector(ATTITUDE) + J.d_R;
  result.F.rows(VELOCITY) = d_new_u + skew(r) * d_omega - skew(omega) * selector(LEVER_ARM);
  result.F.rows(ANGULAR_VELOCITY) = d_omega;
  result.pose = state.pose * step;
  result.twist = stacked(v, omega);
  result.mean_twist = stacked((state.twist.rows(LINEAR) + v) / 2, fabs(t) < 1e-9 ? omega : delta.angle / t);
  return result;
}

// The time offset shows by how the turn rate changes over a step, which is its column of F. Noise changes
// the rate too, and a filter that took that for motion would grow sure of the offset while at rest. So
// the column is scaled by   1 - (3 sigma / change)^2,   and by nothing where that is negative.
inline double share_above_noise(const Vector3& rate_change, const Vector6& noise, const StrapdownTuning& tuning) {
  constexpr double SIGMAS = 3;
  double variance = sum<3>(noise.rows(GYRO)) / tuning.knot;  // of the difference of two means over two knots
  return greater(1 - SIGMAS * SIGMAS * variance / (dot(rate_change, rate_change) + 1e-18), 0.0);
}

// P' = F P F^T + Q over `dt` seconds. `noise` is the variance that attitude and velocity gain in a
// second. The angular velocity is known as well as its mean over `half_sweep` is.
EXPORTED State propagate(const State& state, const StrapdownStep& step, double dt, double half_sweep,
                         const Vector6& noise, const StrapdownTuning& tuning) {
  double t = fabs(dt);
  ErrorVector Q{};
  Q.rows(POSITION) = noise.rows(ACCEL) * (t * t * t / 3) + constant<3>(1e-10);
  Q.rows(ATTITUDE) = noise.rows(GYRO) * t;
  Q.rows(VELOCITY) = noise.rows(ACCEL) * t;
  Q.rows(ANGULAR_VELOCITY) = noise.rows(GYRO) / greater(half_sweep, tuning.knot);
  Q.rows(GYRO_BIAS) = constant<3>(tuning.gyro_bias_walk * tuning.gyro_bias_walk * t);
  Q.rows(ACCEL_BIAS) = constant<3>(tuning.accel_bias_walk * tuning.accel_bias_walk * t);
  Q.rows(GRAVITY) = constant<3>(tuning.gravity_walk * tuning.gravity_walk * t);

  State result = state;
  result.pose = step.pose;
  result.twist = step.twist;
  // The IMU's own states stay as they are, so only the motion's rows of F need multiplying.
  Matrix<12, ERROR_SIZE> F = step.F.rows(MOTION);
  F.columns(TIME_OFFSET) = F.columns(TIME_OFFSET) * share_above_noise(F.block(ATTITUDE, TIME_OFFSET), noise, tuning);
  ErrorMatrix& P = result.covariance;
  P.rows(MOTION) = F * P;
  P.columns(MOTION) = P * transpose(F);
  P = P + diagonal_matrix(Q);
  return result;
}

// What is added to the variances where the samples end before they are needed, at the `middle` of a
// sweep or within `half_sweep` after it. Their continuation is as wrong as it has lately been.
EXPORTED State with_extrapolation_noise(const State& state, In<ImuEntry> entries, double middle, double half_sweep) {
  double beyond = middle + state.imu.time_offset - newest_stamp(entries);
  auto variances = [&](double horizon) {
    Vector6 in_si = times(times(state.imu.to_si, state.imu.to_si), extrapolation_variance(entries, horizon));
    return stacked(constant<3>(sum<3>(in_si.rows(GYRO)) / 3), constant<3>(sum<3>(in_si.rows(ACCEL)) / 3));
  };
  Vector6 at_middle = variances(beyond);
  Vector6 at_end = variances(beyond + half_sweep);
  double sweep = greater(half_sweep, beyond / 2);  // over which an error of the integral is one of the rate
  ErrorVector Q{};
  Q.rows(POSITION) = at_middle.rows(ACCEL) * (beyond * beyond / 4);
  Q.rows(ATTITUDE) = at_middle.rows(GYRO);
  Q.rows(VELOCITY) = at_middle.rows(ACCEL);
  if (sweep > 0) Q.rows(ANGULAR_VELOCITY) = at_end.rows(GYRO) / (4 * sweep * sweep);
  State result = state;
  result.covariance = state.covariance + diagonal_matrix(Q);
  return result;
}

inline Preintegration preintegrated(const Readings& readings, double time, double dt, const StrapdownTuning& tuning) {
  int knots = knots_within(dt, tuning);
  double knot = dt / knots;
  Preintegration delta;
  for (int k = 0; k < knots; ++k) delta.add(readings.mean(time + k * knot, time + (k + 1) * knot), knot);
  return delta;
}

// The base's pose `dt` seconds after `time`, which the state describes, as seen from the state's.
// For a planar state both are level frames.
EXPORTED Transform pose_after(const State& state, In<ImuEntry> entries, double time, double dt,
                              const StrapdownTuning& tuning) {
  if (state.is_planar) {
    Transform T_level_base{state.imu.R_level_base, {}};
    return flattened(T_level_base * pose_after(tilted(state), entries, time, dt, tuning));
  }
  Readings readings{entries, state, tuning.knot};
  return relative_pose(state, StartConditions(readings, time), preintegrated(readings, time, dt, tuning));
}

// The base's twist at that time, as in `strapdown`. For a planar state it is that of the level frame.
EXPORTED Vector6 twist_after(const State& state, In<ImuEntry> entries, double time, double dt,
                             const StrapdownTuning& tuning) {
  State base = state.is_planar ? tilted(state) : state;
  Readings readings{entries, base, tuning.knot};
  StartConditions start(readings, time);
  Preintegration delta = preintegrated(readings, time, dt, tuning);
  Vector3 u = transpose(delta.delta_R) * (start.u + start.g * dt + delta.delta_v);
  Vector3 omega = readings.at(time + dt).omega;
  base.pose.R = base.pose.R * delta.delta_R;
  base.twist = stacked(u - skew(omega) * state.imu.lever_arm, omega);
  return state.is_planar ? levelled(base).twist : base.twist;
}

// For deskewing: how far the base's pose T(t) departs from the state's constant twist,
//   D(t) = Exp(-twist t) T(t),   at an odd number of times, evenly spread from -half_sweep to half_sweep.
// For a planar state T(t) is seen from the level frame, so D(t) also levels the points.
EXPORTED void departures_through_sweep(const State& state, In<ImuEntry> entries, double time, double half_sweep,
                                       const StrapdownTuning& tuning, Out<Pose> departures) {
  State base = state.is_planar ? tilted(state) : state;
  Transform T_state_base{state.is_planar ? state.imu.R_level_base : identity<3>(), {}};
  Readings readings{entries, base, tuning.knot};
  StartConditions start(readings, time);
  int middle = (departures.size - 1) / 2;
  for (int direction : {-1, 1}) {
    double dt = direction * half_sweep / greater(middle, 1);
    Preintegration delta;
    for (int k = 0; k <= middle && departures.size; ++k) {
      if (k > 0) delta.add(readings.mean(time + (k - 1) * dt, time + k * dt), dt);
      Transform T = T_state_base * relative_pose(base, start, delta);
      departures[middle + direction * k] = single(exp_se3(state.twist * -delta.seconds) * T);
    }
  }
}

// The IMU's noise, after a scan has `found` the attitude and velocity that it had `predicted`.
EXPORTED Vector6 adapted_imu_noise(const Vector6& noise, const State& predicted, const State& found,
                                   const StrapdownTuning& tuning) {
  auto variance_of = [](const State& state) {
    return stacked(diagonal(state.covariance.block(ATTITUDE, ATTITUDE)), diagonal(state.covariance.block(VELOCITY, VELOCITY)));
  };
  Vector3 attitude_error = log_so3(transpose(predicted.pose.R) * found.pose.R);
  Vector6 innovation = stacked(attitude_error, (found.twist - predicted.twist).rows(LINEAR));
  Vector6 adapted = adapted_noise(noise, innovation, variance_of(found), variance_of(predicted), tuning.adaptation);
  return vector_of<6>([&](int i) { return clamp(adapted[i], tuning.min_noise[i], tuning.max_noise[i]); });
}
