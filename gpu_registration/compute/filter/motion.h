// The motion model: the twist is constant over a step and changes between steps, by a process noise
// that is learnt. So one model serves a Neato, a car and a hand.
#pragma once
#include "measurements.h"
#include "noise.h"

// The values, with their units and reasons, are in tracking/tuning.py.
RECORD MotionTuning {
  Vector6 initial_process_noise;
  double initial_turn_rate_sigma;
  double max_initial_speed_sigma;
  double walking_speed;
  double min_initial_memory;
  double min_turn_rate;
  double min_speed;
  double min_speed_share;
  double min_acceleration;
  double acceleration_time;
  Vector3 min_linear_noise;
  double min_angular_noise;
  Vector6 max_acceleration;
  double min_step;
  double coasting_time;
  double top_speed_factor;
  double top_speed_margin;
  double within_step_share;
  double cruise_time;
  double travel_axis_share;
  double mean_rate;
  double unsure_mean_rate;
  double unsure_cruise_rate;
  NoiseAdaptation adaptation;
};

// What has been learnt of how the robot moves.
RECORD MotionModel {
  Vector6 process_noise;  // q: the variance that the twist gains in a second; 0 where it cannot change
  Vector6 mean_square_twist;
  Vector3 cruise_velocity;  // along the usual direction of travel, as last observed
  bool has_observed_twist;  // some scan, or the wheels, has shown all of the twist
  double top_speed;  // the fastest so observed
  MotionTuning tuning;
};

EXPORTED MotionModel initial_motion_model(bool is_planar, const MotionTuning& tuning) {
  MotionModel model{};
  model.process_noise = times(tuning.initial_process_noise, free_axes(is_planar));
  model.tuning = tuning;
  return model;
}

// At a known pose, with an unknown twist. What sees further tends to go faster: about 1 m/s in a room
// and 10 m/s on a road. What goes faster than a walker mostly goes forward, which is along x (REP 103).
EXPORTED State initial_state(const Transform& pose, bool is_planar, double typical_range, const MotionTuning& tuning) {
  double speed = lesser(greater(typical_range / 4, typical_range * typical_range / 40), tuning.max_initial_speed_sigma);
  double across = lesser(speed, tuning.walking_speed);
  Vector6 sigmas = stacked(Vector3{{speed, across, across}}, constant<3>(tuning.initial_turn_rate_sigma));
  sigmas = times(sigmas, free_axes(is_planar));
  State state{};
  state.pose = pose;
  state.is_planar = is_planar;
  state.covariance.block(TWIST, TWIST) = diagonal_matrix(times(sigmas, sigmas));
  return state;
}

// The change of twist that any body can make in so long.
EXPORTED Vector6 max_twist_change(const MotionModel& model, double seconds) {
  return model.tuning.max_acceleration * greater(seconds, model.tuning.min_step);
}

// F of the error (pose, twist) under T' = T Exp(twist dt).
EXPORTED Matrix12 constant_twist_jacobian(const Vector6& twist, double dt) {
  Matrix12 F = identity<12>();
  F.block(POSE, POSE) = adjoint(inverse(exp_se3(twist * dt)));
  F.block(POSE, TWIST) = right_jacobian(twist * dt) * dt;
  return F;
}

// Where the twist leads in `dt` seconds, or came from. It adds no noise.
EXPORTED State extrapolate(const State& state, double dt) {
  State result = state;
  result.pose = state.pose * exp_se3(state.twist * dt);
  sandwich_in_place(constant_twist_jacobian(state.twist, dt), MOTION, result.covariance);
  return result;
}

// Until the twist has been observed, the present one is all that is known of how fast the robot goes.
inline Vector6 mean_square_so_far(const State& state, const MotionModel& model) {
  if (model.has_observed_twist) return model.mean_square_twist;
  return vector_of<6>([&](int i) { return greater(model.mean_square_twist[i], state.twist[i] * state.twist[i]); });
}

// The same pose, with the mean twist of the next `dt` seconds. No scan was registered in the
// `coasted` seconds before them.
//
// Each axis reverts to its mean m, which is the cruise velocity or zero, with a stationary
// variance s^2 taken from the mean square so far:
//   twist' = m + k (twist - m),   Q = k q dt,   k = 2 s^2 / (2 s^2 + q dt).
// So a turn fades as fast as turns have been seen to, and travel along a corridor holds.
EXPORTED State predict_twist(const State& state, const MotionModel& model, double dt, double coasted) {
  const MotionTuning& tuning = model.tuning;
  Vector6 mean_square = mean_square_so_far(state, model);
  double rms_speed = sqrt(sum(mean_square.rows(LINEAR)));
  double min_speed = tuning.min_speed + tuning.min_speed_share * rms_speed +
                     tuning.min_acceleration * lesser(dt + coasted, tuning.acceleration_time);
  Vector6 min_sigma = stacked(constant<3>(min_speed), constant<3>(tuning.min_turn_rate));
  Vector6 stationary = mean_square + times(min_sigma, min_sigma);
  Vector6 k = vector_of<6>([&](int i) { return 2 * stationary[i] / (2 * stationary[i] + model.process_noise[i] * dt); });
  Vector6 mean = stacked(model.cruise_velocity, Vector3{});
  Vector6 twist = mean + times(k, state.twist - mean);
  // However rough the last steps have seemed, the deviation stays within what any body can do.
  Vector6 max_change = max_twist_change(model, dt);
  Vector6 Q = vector_of<6>([&](int i) { return lesser(k[i] * model.process_noise[i] * dt, max_change[i] * max_change[i]); });

  // A blind robot must not sail on for ever. Past the coasting time its twist falls as 1 / time, and
  // what is taken off becomes variance.
  double kept = greater(coasted, tuning.coasting_time) / greater(coasted + dt, tuning.coasting_time);
  Q = Q + times(twist, twist) * ((1 - kept) * (1 - kept));
  twist = twist * kept;

  if (model.has_observed_twist) {
    // Faint evidence, scan after scan, must not add up to a speed that was never observed.
    double limit = tuning.top_speed_factor * model.top_speed + tuning.top_speed_margin;
    twist.rows(LINEAR) = twist.rows(LINEAR) * (limit / greater(norm(twist.rows(LINEAR)), limit));
  }

  // Until the twist has been observed its mean square says nothing, so its variance fades slowly.
  double min_memory = model.has_observed_twist ? 0 : tuning.min_initial_memory;
  ErrorVector F = constant<ERROR_SIZE>(1);
  F.rows(TWIST) = vector_of<6>([&](int i) { return greater(k[i], min_memory); });
  State result = state;
  result.twist = twist;
  result.covariance = scaled(state.covariance, F);
  result.covariance.block(TWIST, TWIST) += diagonal_matrix(Q);
  return result;
}

// On by `dt` seconds at the mean twist of the step.
EXPORTED State predict_pose(const State& state, const MotionModel& model, double dt) {
  State result = extrapolate(state, dt);
  Vector6 twist_variance = diagonal(result.covariance.block(TWIST, TWIST));

  // The twist at the step's end differs from its mean by a share of the change within the step.
  Vector6 Q_twist = vector_of<6>([&](int i) {
    return model.tuning.within_step_share * lesser(model.process_noise[i] * fabs(dt), twist_variance[i]);
  });
  result.covariance.block(TWIST, TWIST) += diagonal_matrix(Q_twist);

  // F spreads a path whose heading is unsure only to either side, but it may end anywhere around.
  // The second-order term has the deviation   length * yaw variance / 4,   up to the whole length.
  constexpr int FORWARD = 0, YAW = 5;
  double length2 = dt * dt * (dot(state.twist.rows(LINEAR), state.twist.rows(LINEAR)) + twist_variance[FORWARD]);
  double curl = lesser(result.covariance(YAW, YAW) / 4, 1.0);
  Vector3 Q_position = free_axes(state.is_planar).rows(LINEAR) * (length2 * curl * curl);
  result.covariance.block(POSITION, POSITION) += diagonal_matrix(Q_position);
  return result;
}

// An IMU's velocity that no scan checks drifts without end, and a robot's does not. So each step of
// `dt` seconds gets a weak pull towards the cruise velocity.
EXPORTED Measurement velocity_prior(const State& state, const MotionModel& model, double dt) {
  const MotionTuning& tuning = model.tuning;
  double spread = sum(model.mean_square_twist.rows(LINEAR)) + tuning.walking_speed * tuning.walking_speed;
  return velocity_measurement(state, model.cruise_velocity, spread * tuning.cruise_time / greater(dt, 1e-3));
}

// Learns from the twist that a scan has `found`, against what `predict_twist` had `expected`.
// `is_observed` says that all of the twist was shown firmly.
EXPORTED MotionModel adapt_motion_model(const MotionModel& model, const State& expected, const State& found,
                                        bool is_observed) {
  const MotionTuning& tuning = model.tuning;
  MotionModel result = model;

  // The mean square rises at once to an observed twist, and falls slowly.
  double rate = is_observed ? tuning.mean_rate : tuning.unsure_mean_rate;
  result.mean_square_twist = vector_of<6>([&](int i) {
    double square = found.twist[i] * found.twist[i];
    double mean = running_mean(model.mean_square_twist[i], square, rate);
    return is_observed ? greater(mean, square) : mean;
  });
  double speed2 = sum(result.mean_square_twist.rows(LINEAR)) + 1e-12;

  // However smooth the ride has been, the noise has a floor that grows with the speed.
  Vector6 predicted_variance = diagonal(twist_covariance(expected)) * (1 + tuning.within_step_share);
  Vector6 noise = adapted_noise(model.process_noise, found.twist - expected.twist, diagonal(twist_covariance(found)),
                                predicted_variance, tuning.adaptation);
  double min_linear = dot(tuning.min_linear_noise, Vector3{{1, sqrt(speed2), speed2}});
  Vector6 min_noise = stacked(constant<3>(min_linear), constant<3>(tuning.min_angular_noise));
  result.process_noise = vector_of<6>([&](int i) { return model.process_noise[i] > 0 ? greater(noise[i], min_noise[i]) : 0.0; });

  result.cruise_velocity = vector_of<3>([&](int i) {
    bool is_travel_axis = result.mean_square_twist[i] > tuning.travel_axis_share * speed2;
    double velocity = is_travel_axis ? found.twist[i] : 0;
    return is_observed ? velocity : running_mean(model.cruise_velocity[i], velocity, tuning.unsure_cruise_rate);
  });

  if (is_observed) {
    result.has_observed_twist = true;
    result.top_speed = greater(model.top_speed, norm(found.twist.rows(LINEAR)));
  }
  return result;
}

// The pose at the `share` of the way from one state to another, `dt` seconds later. It is Hermite's cubic
// x(s) in T = T_start Exp(x), whose slopes at the two ends are the twists.
EXPORTED Transform pose_between(const State& start, const State& end, double dt, double share) {
  double s = share;
  Vector6 step = twist_between(start.pose, end.pose);
  Vector6 start_slope = start.twist * dt;
  Vector6 end_slope = solve(right_jacobian(step), end.twist * dt);
  Vector6 x = step * (s * s * (3 - 2 * s)) + start_slope * (s * (1 - s) * (1 - s)) - end_slope * (s * s * (1 - s));
  return start.pose * exp_se3(x);
}
