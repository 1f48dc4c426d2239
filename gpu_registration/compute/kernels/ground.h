// A level 3D scan as rays for the occupancy grid, by height above the local ground.
//
// The ground is a polar table of SECTORS by RINGS around the sensor. Heights are kept as whole
// millimetres, so that the lowest can be found with an integer atomic.
#pragma once
#include "occupancy.h"

constexpr int SECTORS = 120, RINGS = 64;
constexpr int UNSEEN = 0x7F7F7F7F;  // how both tables start

// Rings widen with range, as the gaps between beams do.
FUNCTION float ring_range(int ring, float limit) { return limit * square((ring + 0.5f) / RINGS); }

MAP(4096) locate_around(int i, In<Vec3> points, Pose level, float limit, int columns,
                        Out<Vec3> levelled, Out<int> bins, Out<int> directions) {
  Vec3 p = level * points[i];
  levelled[i] = {p.x, p.y, p.z};
  float turn = (bearing(p.y, p.x) + PI) / (2 * PI), range = sqrtf(p.x * p.x + p.y * p.y);
  int ring = floor_int(sqrtf(range / limit) * RINGS);
  int bin = clamp(floor_int(turn * SECTORS), 0, SECTORS - 1) * RINGS + clamp(ring, 0, RINGS);
  bins[i] = unsigned(ring) < RINGS ? bin : -1;
  directions[i] = clamp(floor_int(turn * columns), 0, columns - 1);
}

// Two numbers a bin: the least height; and after that, the least depth of what is not overhead.
SCATTER find_lowest(int i, In<Vec3> levelled, In<int> bins, Out<int> lowest) {
  if (bins[i] >= 0) atomic_min(lowest[2 * bins[i]], floor_int(1000 * levelled[i].z));
}

SCATTER find_tops(int i, In<Vec3> levelled, In<int> bins, Out<int> lowest) {
  constexpr int HEADROOM = 1500;
  int height = floor_int(1000 * levelled[i].z);
  if (bins[i] >= 0 && height < lowest[2 * bins[i]] + HEADROOM) atomic_min(lowest[2 * bins[i] + 1], -height);
}

// Walks outwards. A bin's lowest point is ground if a ramp could lead to it from the last ground;
// where none is, the ground is taken to go on as it was. No ramp leads up to the side of something
// upright, whose foot the beams may have missed.
MAP(128) follow_ground(int sector, In<int> lowest, float limit, float under_sensor, Out<float> ground) {
  constexpr float STEEPEST = 0.3f, STEP = 0.05f;
  float height = under_sensor, range = 0;
  for (int ring = 0; ring < RINGS; ++ring) {
    int bin = sector * RINGS + ring;
    float here = ring_range(ring, limit), z = lowest[2 * bin] / 1000.f, top = lowest[2 * bin + 1] / -1000.f;
    bool is_upright = top - z > STEP + STEEPEST * (ring_range(ring + 1, limit) - here);
    float ramp = STEP + STEEPEST * (here - range);
    if (lowest[2 * bin] != UNSEEN && z > height - ramp && z < height + (is_upright ? STEP : ramp)) height = z, range = here;
    ground[bin] = height;
  }
}

// For each direction, ranks the nearest obstacle ahead of the furthest ground.
SCATTER rank_ray_ends(int i, In<Vec3> levelled, In<int> bins, In<int> directions, In<float> ground,
                      float limit, float low, float high, Out<i64> ends) {
  if (bins[i] < 0) return;
  Vec3 p = levelled[i];
  float height = p.z - ground[bins[i]], range = sqrtf(p.x * p.x + p.y * p.y);
  if (height > high || height < -low) return;
  atomic_min(ends[directions[i]], ranked(height > low ? range : 3 * limit - range, i));
}

MAP(4096) make_rays(int i, In<i64> ends, In<Vec3> levelled, float limit, Out<Vec3> rays) {
  float rank = distance_of(ends[i]);
  if (!(rank < FAR)) return void(rays[i] = {});
  Vec3 p = levelled[index_of(ends[i])];
  rays[i] = {p.x, p.y, float(rank < 1.5f * limit ? HITS | CLEARS : CLEARS)};
}
