// A level 3D scan as rays for the occupancy grid, by height above the local ground.
//
// The ground is a polar table of `sectors` by `rings` bins around the sensor. Rings widen with
// range, as the gaps between beams do: ring k ends at max_range ((k + 1) / rings)^2.
#pragma once
#include "occupancy.h"

// The heights of a bin's points, in whole millimetres so that an integer atomic finds their least.
struct BinExtent {
  using Scalar = int;
  int lowest;
  int negated_top;  // of the points that are not overhead
};
constexpr int EMPTY_BIN = 0x7F7F7F7F;  // both fields start as this
constexpr int OUT_OF_RANGE = -1;       // the bin of a point beyond the last ring

FUNCTION int millimetres(float metres) { return floor_int(1000 * metres); }
FUNCTION float range_from_above(Vec3 p) { return sqrtf(p.x * p.x + p.y * p.y); }
FUNCTION float middle_of_ring(int ring, int rings, float max_range) {
  return max_range * square((ring + 0.5f) / rings);
}

// Levels each point, and finds its bin and the direction of the ray that it may end.
MAP(4096) locate_around(int i, In<Vec3> points, Pose T_level_sensor, float max_range, int sectors, int rings,
                        int rays, Out<Vec3> levelled, Out<int> bins, Out<int> directions) {
  Vec3 p = T_level_sensor * points[i];
  levelled[i] = {p.x, p.y, p.z};
  float share_of_turn = (bearing(p.y, p.x) + PI) / (2 * PI);
  int sector = clamp(floor_int(share_of_turn * sectors), 0, sectors - 1);
  int ring = floor_int(sqrtf(range_from_above(p) / max_range) * rings);
  int bin = sector * rings + clamp(ring, 0, rings);
  bins[i] = unsigned(ring) < unsigned(rings) ? bin : OUT_OF_RANGE;
  directions[i] = clamp(floor_int(share_of_turn * rays), 0, rays - 1);
}

SCATTER find_lowest(int i, In<Vec3> levelled, In<int> bins, Out<BinExtent> extents) {
  if (bins[i] == OUT_OF_RANGE) return;
  atomic_min(extents[bins[i]].lowest, millimetres(levelled[i].z));
}

SCATTER find_tops(int i, In<Vec3> levelled, In<int> bins, float overhang_height, Out<BinExtent> extents) {
  if (bins[i] == OUT_OF_RANGE) return;
  BinExtent& extent = extents[bins[i]];
  int z = millimetres(levelled[i].z);
  if (z < extent.lowest + millimetres(overhang_height)) atomic_min(extent.negated_top, -z);
}

// Walks outwards along a sector, and writes the ground's z for each bin that has points. A bin's
// lowest point is ground if a ramp could lead to it from the last ground. Otherwise the ground is
// taken to go on as it was. No ramp leads up the side of something upright, whose foot the beams
// may have missed.
MAP(128) follow_ground(int sector, In<BinExtent> extents, int rings, float max_range, float z_under_sensor,
                       float max_slope, float max_step, Out<float> ground) {
  float ground_z = z_under_sensor;
  float ground_range = 0;
  for (int ring = 0; ring < rings; ++ring) {
    int bin = sector * rings + ring;
    BinExtent extent = extents[bin];
    if (extent.lowest != EMPTY_BIN) {
      float range = middle_of_ring(ring, rings, max_range);
      float ring_width = middle_of_ring(ring + 1, rings, max_range) - range;
      float lowest = extent.lowest / 1000.f;
      float top = extent.negated_top / -1000.f;
      bool is_upright = top - lowest > max_step + max_slope * ring_width;
      float max_fall = max_step + max_slope * (range - ground_range);
      float max_rise = is_upright ? max_step : max_fall;
      if (lowest > ground_z - max_fall && lowest < ground_z + max_rise) {
        ground_z = lowest;
        ground_range = range;
      }
    }
    ground[bin] = ground_z;
  }
}

// Keeps the point of least rank in each direction. An obstacle's rank is its range, and the ground's
// is 3 max_range less its range. So the nearest obstacle wins, or else the furthest ground.
SCATTER rank_ray_ends(int i, In<Vec3> levelled, In<int> bins, In<int> directions, In<float> ground,
                      float max_range, float min_height, float max_height, Out<i64> ends) {
  if (bins[i] == OUT_OF_RANGE) return;
  float height = levelled[i].z - ground[bins[i]];
  if (height > max_height || height < -min_height) return;
  float range = range_from_above(levelled[i]);
  float rank = height > min_height ? range : 3 * max_range - range;
  atomic_min(ends[directions[i]], ranked(rank, i));
}

// A direction with no point gets a ray of no kind, which changes no cell.
MAP(4096) make_rays(int i, In<i64> ends, In<Vec3> levelled, float max_range, Out<Vec3> rays) {
  float rank = distance_of(ends[i]);
  if (!(rank < FAR)) {
    rays[i] = {};
    return;
  }
  Vec3 end = levelled[index_of(ends[i])];
  bool is_obstacle = rank < 1.5f * max_range;
  rays[i] = {end.x, end.y, float(is_obstacle ? HITS | CLEARS : CLEARS)};
}
