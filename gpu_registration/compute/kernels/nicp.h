// Normal ICP (Serafin and Grisetti, 2015): projective pairs, and an error of point and normal.
#pragma once
#include "equations.h"
#include "surfaces.h"
#include "range_image.h"

// The partner is the nearest of the target points that project beside the source point. Where the
// image has none within radius, or there is no image, the grid gives it.
REDUCE(128, 72) match_projected(int i, float* sums, In<Vec3> source, Pose pose, In<Vec3> target,
                                In<float> entries, In<int> starts, float per_metre, int planar,
                                float radius, float scale, float per_rotation_scale, In<Surface> surfaces,
                                In<Surface> source_surfaces, In<i64> pixels, int columns,
                                Vec3 viewpoint) {
  constexpr float LEAST_COSINE = 0.8f, MOST_CURVATURE_RATIO = 5, FLAT = 0.02f, ALONG = 1e-3f;
  Vec3 p = pose.rotate(source[i]), moved = p + pose.position();
  i64 best = ranked(square(radius / 2), -1);
  if (pixels.size)
    Image{pixels, columns}.around(moved - viewpoint, 1, 1, [&](i64 rank, int) {
      best = lesser(best, ranked(norm2(target[index_of(rank)] - moved), index_of(rank)));
    });
  int j = index_of(best);
  if (j < 0) j = Grid{entries, starts, per_metre, planar}.nearest(moved, radius);
  if (j < 0) return;

  Surface own = source_surfaces[i], other = surfaces[j];
  Vec3 a = pose.rotate(own.normal), b = other.normal, gap = moved - target[j], arm = p * per_rotation_scale;
  float ratio = (own.curvature + FLAT) / (other.curvature + FLAT), cosine = dot(a, b);
  if (fabsf(cosine) < LEAST_COSINE || greater(ratio, 1 / ratio) > MOST_CURVATURE_RATIO) return;
  if (cosine < 0) a = a * -1;
  float weight = weigh(sums + MOMENTS, square(dot(b, gap)), square(scale));
  add_residual(sums, arm, b, dot(b, gap), weight);
  UNROLL
  for (int k = 0; k < 3; ++k) {
    Vec3 axis = {float(k == 0), float(k == 1), float(k == 2)}, turn = cross(a, axis) * per_rotation_scale;
    add_residual(sums, arm, axis, dot(axis, gap), weight * ALONG);
    float row[8] = {0, 0, 0, turn.x, turn.y, turn.z, dot(axis, a - b), 0};
    add_moments(sums, row, weight * scale * scale);  // a radian between normals counts as `scale`
  }
}
