// Downsampling in the form that suits a CPU: one pass, in order, and no branch on whether a point is kept.
// kernels/points.h has the form for many threads, and a test holds the two equal.
#pragma once
#include <vector>

#include "../kernels/points.h"

// Writes the indices of the flags that are 1, and gives how many those are.
FUNCTION int list_set_flags(const int* flags, int count, int* indices) {
  int found = 0;
  for (int k = 0; k < count; ++k) {
    indices[found] = k;
    found += flags[k];
  }
  return found;
}

// Appends to `kept` the first of `count` points in each voxel, and gives how many those are.
FUNCTION int keep_first(const Vec3* points, const float* times, int count, float per_metre, float near, float far,
                        Vec3* kept, float* kept_times) {
  constexpr int BLOCK = 256;
  // A voxel is known by 32 bits of one hash at a place given by another: too many to clash by chance.
  static thread_local std::vector<unsigned> storage;
  int size = 64, filled = 0;
  while (size < count + count / 4) size *= 2;
  storage.assign(size, 0);
  unsigned* table = storage.data();
  for (int first = 0; first < count; first += BLOCK) {
    int length = lesser(BLOCK, count - first), places[BLOCK];
    unsigned marks[BLOCK], holders[BLOCK];
    EACH_LANE
    for (int k = 0; k < length; ++k) {
      Vec3 p = points[first + k];
      Cell c = cell_of(p * per_metre + Vec3{0.5f, 0.5f, 0.5f});
      unsigned place = unsigned(c.x) * 0x9E3779B1u + unsigned(c.y) * 0x85EBCA77u + unsigned(c.z) * 0xC2B2AE3Du;
      unsigned mark = unsigned(c.x) + unsigned(c.y) * 0x27D4EB2Fu + unsigned(c.z) * 0x165667B1u;
      place = (place ^ place >> 15) * 0x2C1B3C6Du;
      places[k] = int(place ^ place >> 16) & (size - 1);
      float range2 = norm2(p);
      marks[k] = (range2 >= near * near) & (range2 <= far * far) ? mark * 2 + 1 : 0;
    }

    // Most points find their place empty, or taken by their own voxel. No look-up here waits for another.
    int is_new[BLOCK], has_collided[BLOCK];
    for (int k = 0; k < length; ++k) {
      unsigned holder = table[places[k]];
      holders[k] = holder;
      table[places[k]] = holder | (marks[k] & -unsigned(holder == 0));
    }
    EACH_LANE
    for (int k = 0; k < length; ++k) {
      is_new[k] = (marks[k] != 0) & (holders[k] == 0);
      has_collided[k] = (marks[k] != 0) & (holders[k] != 0) & (holders[k] != marks[k]);
    }

    // The few that have collided with another voxel probe on.
    int listed[BLOCK];
    int collisions = list_set_flags(has_collided, length, listed);
    for (int c = 0; c < collisions; ++c) {
      int k = listed[c];
      int place = (places[k] + 1) & (size - 1);
      while (table[place] && table[place] != marks[k]) place = (place + 1) & (size - 1);
      is_new[k] = !table[place];
      table[place] = marks[k];
    }

    int found = list_set_flags(is_new, length, listed);
    for (int k = 0; k < found; ++k) {
      kept[filled + k] = points[first + listed[k]];
      if (times) kept_times[filled + k] = times[first + listed[k]];
    }
    filled += found;
  }
  return filled;
}

struct Downsampling {
  In<Vec3> points;
  In<float> times;
  float fine, coarse, near, far;  // the first two are voxels to a metre; `coarse` may be 0
  Pose pose;
  Out<Vec3> kept;  // twice as long as `points`, if there is a second round
  Out<float> kept_times;
  Out<int> counts;
};

FUNCTION void downsample_in_order(int, const Downsampling* job) {
  auto [points, times, fine, coarse, near, far, pose, kept, kept_times, counts] = *job;
  float* out_times = times.size ? kept_times.data : nullptr;
  int end = keep_first(points.data, times.size ? times.data : nullptr, points.size, fine, near, far, kept.data, out_times);
  counts[0] = end;
  if (coarse > 0) end += keep_first(kept.data, out_times, end, coarse, 0, FAR, kept.data + end, out_times ? out_times + end : nullptr);
  counts[1] = end;
  Vec3* moved = kept.span(0, end);
  Pose by = pose;
  EACH_LANE
  for (int k = 0; k < end; ++k) moved[k] = by * moved[k];
}
