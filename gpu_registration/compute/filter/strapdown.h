// Prediction by an IMU: strapdown integration, and its Jacobian F by the chain rule.
//
// A name that starts with `d_` is the derivative of that quantity with respect to the state's error,
// and so a row of blocks. Times are on the IMU's own clock, before the state's time offset is added.
#pragma once
#include "imu_samples.h"
#include "noise.h"
#include "state.h"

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
  Derivative d_omega;
  Derivative d_f;
};

// The IMU's samples as one state interprets them.
struct Readings {
  In<ImuEntry> entries;
  const State& state;
  double knot;

  // The mean over a span, which may run backwards or be empty.
  Reading mean(double start, double end) const {
    const ImuStates& imu = state.imu;
    Vector6 values = raw_mean(start, end);
    // A change of the offset slides the span along the signal. Its ends are smoothed against noise.
    double span = fabs(end - start) < 1e-9 ? knot : end - start;
    Vector6 slope = (raw_mean(start + span, start + span) - raw_mean(start, start)) / span;

    Reading reading{values.rows(GYRO) - imu.gyro_bias, values.rows(ACCEL) - imu.accel_bias, {}, {}};
    reading.d_omega.columns(GYRO_BIAS) = -identity<3>();
    reading.d_omega.columns(MOUNT) = -skew(values.rows(GYRO));
    reading.d_omega.columns(TIME_OFFSET) = slope.rows(GYRO);
    reading.d_f.columns(ACCEL_BIAS) = -identity<3>();
    reading.d_f.columns(MOUNT) = -skew(values.rows(ACCEL));
    reading.d_f.columns(TIME_OFFSET) = slope.rows(ACCEL);
    if (!state.is_planar) return reading;

    // A planar robot turns only about z, and is pushed only along x and y.
    Matrix3 vertical = diagonal_matrix(free_axes(true).rows(ANGULAR));
    Matrix3 horizontal = diagonal_matrix(free_axes(true).rows(LINEAR));
    return {vertical * reading.omega, horizontal * reading.f, vertical * reading.d_omega, horizontal * reading.d_f};
  }

  // The value at an instant is the mean over a knot to either side.
  Reading at(double time) const { return mean(time - knot, time + knot); }

 private:
  // In SI units and along the base's axes, with the biases still in.
  Vector6 raw_mean(double start, double end) const {
    if (fabs(end - start) < 1e-9) return raw_mean(start - knot, start + knot);
    const ImuStates& imu = state.imu;
    Vector6 area = integral_at(entries, end + imu.time_offset) - integral_at(entries, start + imu.time_offset);
    Vector6 values = times(area, imu.to_si) / (end - start);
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
  Derivative d_R{};  // on the right: delta_R_true = delta_R Exp(d_R error)
  Derivative d_v{};
  Derivative d_p{};

  void add(const Reading& reading, double dt) {
    Vector3 half_angle = reading.omega * (dt / 2);
    Matrix3 half_turn = exp_so3(half_angle);
    Derivative d_half_turn = right_jacobian(half_angle) * reading.d_omega * (dt / 2);

    Matrix3 R_middle = delta_R * half_turn;
    Derivative d_R_middle = transpose(half_turn) * d_R + d_half_turn;
    Vector3 a = R_middle * reading.f;
    Derivative d_a = R_middle * (reading.d_f - skew(reading.f) * d_R_middle);

    delta_p = delta_p + delta_v * dt + a * (dt * dt / 2);
    d_p = d_p + d_v * dt + d_a * (dt * dt / 2);
    delta_v = delta_v + a * dt;
    d_v = d_v + d_a * dt;
    delta_R = R_middle * half_turn;
    d_R = transpose(half_turn) * d_R_middle + d_half_turn;
    angle = angle + reading.omega * dt;
    seconds += dt;
  }
};

// The IMU's velocity and gravity at the start of a span, along the base's axes.
struct StartConditions {
  Vector3 u;  // v + omega x r, where r is the lever arm
  Vector3 g;  // R^T gravity
  Derivative d_u;
  Derivative d_g;

  StartConditions(const State& state, const Reading& reading) {
    const Vector3& r = state.imu.lever_arm;
    u = state.twist.rows(LINEAR) + skew(reading.omega) * r;
    d_u = selector(VELOCITY) - skew(r) * reading.d_omega + skew(reading.omega) * selector(LEVER_ARM);

    // Here gravity enters the covariance: an error of attitude tips it into the acceleration.
    Matrix3 is_free = diagonal_matrix(free_axes(state.is_planar).rows(LINEAR));
    Vector3 whole_g = transpose(state.pose.R) * state.imu.gravity;
    g = is_free * whole_g;
    d_g = {};
    d_g.columns(ATTITUDE) = is_free * skew(whole_g);
    d_g.columns(GRAVITY) = is_free * transpose(state.pose.R);
  }
};

// The base's pose after a span, as seen from before it:   p = r + u t + g t^2 / 2 + delta_p - delta_R r.
inline Transform relative_pose(const State& state, const StartConditions& start, const Preintegration& delta) {
  const Vector3& r = state.imu.lever_arm;
  double t = delta.seconds;
  return {delta.delta_R, r + start.u * t + start.g * (t * t / 2) + delta.delta_p - delta.delta_R * r};
}

inline Preintegration preintegrate(const Readings& readings, double start, double end, int max_knots) {
  int knots = int(clamp(ceil(fabs(end - start) / readings.knot), 1.0, double(max_knots)));
  double dt = (end - start) / knots;
  Preintegration delta;
  for (int k = 0; k < knots; ++k) delta.add(readings.mean(start + k * dt, start + (k + 1) * dt), dt);
  return delta;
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
  StartConditions first(state, readings.at(start));
  Preintegration delta = preintegrate(readings, start, end, tuning.max_knots);
  Reading last = readings.at(end);
  const Vector3& r = state.imu.lever_arm;
  double t = end - start;
  Matrix3 to_new_axes = transpose(delta.delta_R);

  Transform step = relative_pose(state, first, delta);
  Derivative d_step = first.d_u * t + first.d_g * (t * t / 2) + delta.d_p +
                      (identity<3>() - delta.delta_R) * selector(LEVER_ARM) + delta.delta_R * skew(r) * delta.d_R;

  // The IMU's velocity is   u' = delta_R^T (u + g t + delta_v),   and the base's is   v' = u' - omega' x r.
  Vector3 u = to_new_axes * (first.u + first.g * t + delta.delta_v);
  Derivative d_u = to_new_axes * (first.d_u + first.d_g * t + delta.d_v) + skew(u) * delta.d_R;
  Vector3 v = u - skew(last.omega) * r;

  StrapdownStep result;
  result.F = identity<ERROR_SIZE>();
  result.F.rows(POSITION) = to_new_axes * (selector(POSITION) - skew(step.p) * selector(ATTITUDE) + d_step);
  result.F.rows(ATTITUDE) = to_new_axes * selector(ATTITUDE) + delta.d_R;
  result.F.rows(VELOCITY) = d_u + skew(r) * last.d_omega - skew(last.omega) * selector(LEVER_ARM);
  result.F.rows(ANGULAR_VELOCITY) = last.d_omega;
  result.pose = state.is_planar ? flattened(state.pose * step) : state.pose * step;
  result.twist = stacked(v, last.omega);
  result.mean_twist = stacked((state.twist.rows(LINEAR) + v) / 2, fabs(t) < 1e-9 ? last.omega : delta.angle / t);
  return result;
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

  ErrorVector is_free = constant<ERROR_SIZE>(1);
  is_free.rows(MOTION) = stacked(free_axes(state.is_planar), free_axes(state.is_planar));
  State result = state;
  result.pose = step.pose;
  result.twist = times(step.twist, free_axes(state.is_planar));
  result.covariance = scaled(sandwich(step.F, state.covariance) + diagonal_matrix(Q), is_free);
  return result;
}

// The base's pose `dt` seconds after `time`, which the state describes, as seen from the state's.
EXPORTED Transform pose_after(const State& state, In<ImuEntry> entries, double time, double dt,
                              const StrapdownTuning& tuning) {
  Readings readings{entries, state, tuning.knot};
  StartConditions start(state, readings.at(time));
  return relative_pose(state, start, preintegrate(readings, time, time + dt, tuning.max_knots));
}

// The same for deskewing: an odd number of poses, evenly spread from -half_sweep to half_sweep.
EXPORTED void poses_through_sweep(const State& state, In<ImuEntry> entries, double time, double half_sweep,
                                  const StrapdownTuning& tuning, Out<Pose> poses) {
  Readings readings{entries, state, tuning.knot};
  StartConditions start(state, readings.at(time));
  int middle = (poses.size - 1) / 2;
  for (int direction : {-1, 1}) {
    double dt = direction * half_sweep / greater(middle, 1);
    Preintegration delta;
    for (int k = 0; k <= middle && poses.size; ++k) {
      if (k > 0) delta.add(readings.mean(time + (k - 1) * dt, time + k * dt), dt);
      poses[middle + direction * k] = single(relative_pose(state, start, delta));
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
