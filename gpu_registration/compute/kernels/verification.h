// How well a pose lays one cloud on another.
#pragma once
#include "equations.h"
#include "surfaces.h"

// Point-to-plane equations of the pairs that agree; then, from sum 72 on, n n^T summed over all
// pairs within `reach`, to compare with.
REDUCE(128, 81) assess_pairs(int i, float* sums, In<Vec3> source, Pose pose, In<Vec3> target,
                             In<float> entries, In<int> starts, float per_metre, int planar,
                             float reach, float tolerance, float per_lever, In<Surface> surfaces) {
  Vec3 p = pose.rotate(source[i]), moved = p + pose.position();
  int j = Grid{entries, starts, per_metre, planar}.nearest(moved, reach);
  if (j < 0) return;
  Vec3 n = surfaces[j].normal, gap = moved - target[j];
  float residual = dot(n, gap), error2 = norm2(n) == 0 ? norm2(gap) / 4 : square(residual);
  bool beside = norm2(gap) > square(0.6f * reach);
  if (beside && error2 < square(tolerance)) return;  // past the edge of the surface: no evidence
  weigh(sums, error2, tolerance);
  if (error2 < square(tolerance)) add_residual(sums, p * per_lever, n, residual, 1);
  float normal[3] = {n.x, n.y, n.z};
  UNROLL
  for (int k = 0; k < 9; ++k) sums[72 + k] += normal[k / 3] * normal[k % 3];
}
