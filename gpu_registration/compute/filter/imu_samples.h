// An IMU's samples as it gave them, with their running integrals, so that the mean over any span
// costs two look-ups. Between two samples a value is taken to change linearly.
#pragma once
#include "../kernels/matrix.h"

// The halves of an IMU's six values.
CONSTANT Range<0, 3> GYRO{};
CONSTANT Range<3, 3> ACCEL{};

// Python keeps these in an array, in order of stamp, and never looks inside.
RECORD ImuEntry {
  using Scalar = double;
  double stamp;
  Vector6 values;
  Vector6 integral;  // since the first entry
};

// Writes new samples behind the first `count` entries, with the trapezoidal rule.
EXPORTED void append_samples(Out<ImuEntry> entries, int count, In<double> stamps, In<Vector6> values) {
  for (int k = 0; k < lesser(stamps.size, entries.size - count); ++k) {
    ImuEntry entry{stamps[k], values[k], {}};
    if (count + k > 0) {
      const ImuEntry& last = entries[count + k - 1];
      entry.integral = last.integral + (last.values + entry.values) * ((entry.stamp - last.stamp) / 2);
    }
    entries[count + k] = entry;
  }
}

// How many entries were stamped before `stamp`.
EXPORTED int count_before(In<ImuEntry> entries, double stamp) {
  int low = 0;
  int high = entries.size;
  while (low < high) {
    int middle = (low + high) / 2;
    if (entries[middle].stamp < stamp) low = middle + 1;
    else high = middle;
  }
  return low;
}

EXPORTED double oldest_stamp(In<ImuEntry> entries) { return entries.size ? entries[0].stamp : INFINITY; }

EXPORTED double newest_stamp(In<ImuEntry> entries) { return entries.size ? entries[entries.size - 1].stamp : -INFINITY; }

// The integral up to a time that is not after the last sample. Before the first, its value holds.
inline Vector6 integral_within(In<ImuEntry> entries, double time) {
  int index = clamp(count_before(entries, time) - 1, 0, entries.size - 2);
  const ImuEntry& before = entries[index];
  const ImuEntry& after = entries[index + 1];
  double dt = time - before.stamp;
  Vector6 slope = dt > 0 ? (after.values - before.values) / (after.stamp - before.stamp) : Vector6{};
  return before.integral + before.values * dt + slope * (dt * dt / 2);
}

// What the samples up to `time` suggest for the integral over the next `dt` seconds. The last two
// windows give a value and a slope, and that slope fades as exp(-t / tau):
//   value dt + slope tau (dt - tau (1 - exp(-dt / tau))).
inline Vector6 extrapolated_integral(In<ImuEntry> entries, double time, double dt) {
  constexpr double WINDOW = 0.02;  // seconds, which average out the shaking of motors
  constexpr double TAU = 0.06;  // seconds for which a hand keeps up a change of rate
  Vector6 middle = integral_within(entries, time - WINDOW);
  Vector6 later_mean = (integral_within(entries, time) - middle) / WINDOW;
  Vector6 earlier_mean = (middle - integral_within(entries, time - 2 * WINDOW)) / WINDOW;
  Vector6 slope = (later_mean - earlier_mean) / WINDOW;
  Vector6 value = later_mean + slope * (WINDOW / 2);
  return value * dt + slope * (TAU * (dt + TAU * expm1(-dt / TAU)));
}

// The integral up to any time.
inline Vector6 integral_at(In<ImuEntry> entries, double time) {
  if (entries.size < 2) return {};
  const ImuEntry& last = entries[entries.size - 1];
  if (time <= last.stamp) return integral_within(entries, time);
  return last.integral + extrapolated_integral(entries, last.stamp, time - last.stamp);
}

// The mean square error of that integral, `horizon` seconds beyond the last sample. It is found by
// extrapolating as far from several earlier times, for which the truth has since come.
EXPORTED Vector6 extrapolation_variance(In<ImuEntry> entries, double horizon) {
  constexpr int TRIALS = 8;
  constexpr double SPACING = 0.04;  // seconds
  Vector6 squares{};
  for (int k = 0; k < TRIALS && horizon > 0 && entries.size >= 2; ++k) {
    double end = newest_stamp(entries) - k * SPACING;
    Vector6 truth = integral_within(entries, end) - integral_within(entries, end - horizon);
    Vector6 error = extrapolated_integral(entries, end - horizon, horizon) - truth;
    squares = squares + times(error, error);
  }
  return squares / TRIALS;
}

EXPORTED void integrals_at(In<ImuEntry> entries, In<double> times, Out<Vector6> integrals) {
  for (int k = 0; k < lesser(times.size, integrals.size); ++k) integrals[k] = integral_at(entries, times[k]);
}

// What the samples of a span show of the IMU's health. tracking/imu/buffer.py judges it.
RECORD ImuInspection {
  int samples;
  double period;  // the mean of the seconds between two samples
  double longest_gap;  // seconds between two samples
  double gyro_sigma;  // the largest deviation of one sample of a rate
  Vector6 noise_density;  // the variance of one sample, times the period
  Vector6 peak;  // the largest magnitude of each value
  Vector6 samples_at_peak;
};

// All is in SI units. The motion changes slowly, so the second difference of three samples is nearly
// all noise, of six times one sample's variance.
EXPORTED ImuInspection inspect_samples(In<ImuEntry> entries, double start, double end, const Vector6& to_si) {
  constexpr int MIN_SAMPLES = 4;  // a short span borrows from before it
  int last = lesser(count_before(entries, end), entries.size - 1);
  int first = greater(lesser(count_before(entries, start) - 1, count_before(entries, end) - MIN_SAMPLES), 0);
  ImuInspection found{};
  found.samples = last - first + 1;
  if (found.samples < 3) return found;

  Vector6 squares{};
  for (int k = first; k <= last; ++k) {
    Vector6 values = times(entries[k].values, to_si);
    if (k > first) found.longest_gap = greater(found.longest_gap, entries[k].stamp - entries[k - 1].stamp);
    if (k > first && k < last) {
      Vector6 curvature = times(entries[k - 1].values + entries[k + 1].values, to_si) - values * 2;
      squares = squares + times(curvature, curvature);
    }
    for (int i = 0; i < 6; ++i) {
      double magnitude = fabs(values[i]);
      if (magnitude > found.peak[i]) found.samples_at_peak[i] = 0;
      found.peak[i] = greater(found.peak[i], magnitude);
      if (magnitude == found.peak[i]) found.samples_at_peak[i] += 1;
    }
  }
  Vector6 variance = squares / (6 * (found.samples - 2));
  found.period = (entries[last].stamp - entries[first].stamp) / (found.samples - 1);
  found.gyro_sigma = sqrt(greater(greater(variance[0], variance[1]), variance[2]));
  found.noise_density = variance * found.period;
  return found;
}
