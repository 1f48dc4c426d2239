// Downsampling, selecting and moving points.
#pragma once
#include "algebra.h"

FUNCTION i64 voxel_of(Vec3 p, float per_metre) { return key_of(cell_of(p * per_metre + Vec3{0.5f, 0.5f, 0.5f})); }

// Points that are not finite, or outside the range limits, get key 0.
MAP(8192) voxel_keys(int i, In<Vec3> points, float per_metre, float near, float far, Out<i64> keys) {
  Vec3 p = points[i];
  float range2 = norm2(p);
  i64 key = voxel_of(p, per_metre);
  keys[i] = (range2 >= near * near) & (range2 <= far * far) ? key : 0;
}

// Flags the first item of each key, in whatever order the items run. `owners` is a zeroed hash
// table, a power of two longer than there are items, of their indices plus one.
template <class Keys>
FUNCTION void flag_first(int i, Keys key_at, Out<int> owners, Out<int> flags) {
  i64 key = key_at(i);
  for (int slot = hash_of(key);; ++slot) {
    int& owner = owners[slot & (owners.size - 1)];
    int rival = atomic_claim(owner, i + 1);
    if (rival && key_at(rival - 1) != key) continue;
    if (rival && (rival <= i || (rival = atomic_min(owner, i + 1)) <= i)) return;
    atomic_add(flags[i], 1);
    if (rival) atomic_add(flags[rival - 1], -1);
    return;
  }
}

SCATTER flag_first_of_key(int i, In<i64> keys, Out<int> owners, Out<int> flags) {
  if (keys[i] && !(i > 0 && keys[i - 1] == keys[i])) flag_first(i, [&](int k) { return keys[k]; }, owners, flags);
}

// Of the points that are `chosen`, the first in each voxel.
SCATTER flag_first_chosen(int i, In<Vec3> points, In<int> chosen, float per_metre, Out<int> owners, Out<int> flags) {
  if (chosen[i]) flag_first(i, [&](int k) { return voxel_of(points[k], per_metre); }, owners, flags);
}

// Packs the flagged points, moved by `pose`, and their times if there are any. `starts` is the prefix
// sum of two rounds of flags, one after the other; `counts` gets where each round's points end.
MAP(8192) gather_flagged(int i, In<int> starts, In<Vec3> points, In<float> times, Pose pose, Out<Vec3> kept,
                         Out<float> kept_times, Out<int> counts) {
  int round = i >= points.size, k = i - round * points.size;
  if (k == points.size - 1) counts[round] = starts[i + 1];
  if (starts[i + 1] == starts[i]) return;
  kept[starts[i]] = pose * points[k];
  if (times.size) kept_times[starts[i]] = times[k];
}

// Flags the points whose range from `origin` is at least `near`, and less than `far`.
MAP(16384) flag_by_range(int i, In<Vec3> points, Vec3 origin, float near, float far, Out<int> flags) {
  float range = norm(points[i] - origin);
  flags[i] = (range >= near) & (range < far);
}

// `starts` is the prefix sum of the flags.
MAP(32768) list_flagged(int i, In<int> starts, Out<int> indices) {
  if (starts[i + 1] > starts[i]) indices[starts[i]] = i;
}

MAP(16384) take_points(int i, In<Vec3> points, In<int> indices, Out<Vec3> taken) {
  taken[i] = points[indices[i]];
}

MAP(16384) take_values(int i, In<float> values, In<int> indices, Out<float> taken) {
  taken[i] = values[indices[i]];
}

MAP(16384) move_points(int i, In<Vec3> points, Pose pose, Out<Vec3> moved) {
  moved[i] = pose * points[i];
}

// Moves each point by a pose between two of `knots`, which are evenly spread from -half to half
// about `instant`.
MAP(4096) move_along_path(int i, In<Vec3> points, In<float> times, float instant, float half, In<Pose> knots,
                          Out<Vec3> moved) {
  float middle = (knots.size - 1) / 2.f;
  float at = times.size ? middle + (times[i] - instant) * (middle / half) : middle;
  int k = int(clamp(at, 0.f, knots.size - 2.f));
  Vec3 before = knots[k] * points[i];
  Vec3 after = knots[k + 1] * points[i];
  moved[i] = before + (after - before) * (at - k);
}

// Moves each point to where the sensor, moving with a constant twist, saw it at time `instant`.
MAP(4096) deskew_points(int i, In<Vec3> points, In<float> times, float instant, Vec3 velocity,
                        Vec3 angular_velocity, Out<Vec3> deskewed) {
  float t = times[i] - instant;
  deskewed[i] = screwed(points[i], velocity * t, angular_velocity * t);
}
