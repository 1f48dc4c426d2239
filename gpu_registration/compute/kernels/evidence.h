// How well a pose lays one cloud on another, in the terms of registration/judgement.py.
#pragma once
#include "equations.h"
#include "surfaces.h"

// Point-to-plane moments of the pairs, by how well they fit; the tallies; then
// six rows of the same moments as if all pairs within `radius` fitted.
REDUCE(128, 120) assess_pairs(int i, float* sums, In<Vec3> source, Pose pose, In<Vec3> target,
                              In<float> entries, In<int> starts, float per_metre, int planar,
                              float radius, float tolerance, float per_rotation_scale, In<Surface> surfaces) {
  Vec3 p = pose.rotate(source[i]), moved = p + pose.position();
  int j = Grid{entries, starts, per_metre, planar}.nearest(moved, radius);
  if (j < 0) return;
  Vec3 n = surfaces[j].normal, gap = moved - target[j], turn = cross(p * per_rotation_scale, n);
  bool bare = norm2(n) == 0, beside = norm2(gap) > square(0.6f * radius);
  float residual = dot(n, gap), error2 = bare ? norm2(gap) / 4 : square(residual);
  if (beside && error2 < square(tolerance)) return;  // past the edge of the surface: no evidence
  float fit = weigh(sums + MOMENTS, error2, square(tolerance));
  float quality = bare ? 0 : quality_of(surfaces[j]);
  float row[8] = {n.x, n.y, n.z, turn.x, turn.y, turn.z, residual, 1};
  add_moments(sums, row, quality * fit);
  add_moments<6>(sums + ATTAINABLE, row, quality);
}
