// The ICP variants. Each finds a source point's partner and adds its residuals, in one pass.
#pragma once
#include "equations.h"
#include "surfaces.h"

// Moments of (source point, target point, 0, 1), from which an SVD gives the motion.
REDUCE(128, 72) match_points(int i, float* sums, In<Vec3> source, Pose pose, In<Vec3> target,
                             In<float> entries, In<int> starts, float per_metre, int planar,
                             float radius, float scale) {
  Vec3 p = pose.rotate(source[i]);
  int j = Grid{entries, starts, per_metre, planar}.nearest(p + pose.position(), radius);
  if (j < 0) return;
  Vec3 q = target[j] - pose.position();
  float row[8] = {p.x, p.y, p.z, q.x, q.y, q.z, 0, 1};
  add_moments(sums, row, weigh(sums + MOMENTS, norm2(p - q), square(scale)));
}

REDUCE(128, 72) match_planes(int i, float* sums, In<Vec3> source, Pose pose, In<Vec3> target,
                             In<float> entries, In<int> starts, float per_metre, int planar,
                             float radius, float scale, float per_rotation_scale, In<Surface> surfaces) {
  Vec3 p = pose.rotate(source[i]), moved = p + pose.position();
  int j = Grid{entries, starts, per_metre, planar}.nearest(moved, radius);
  if (j < 0) return;
  Vec3 normal = surfaces[j].normal, gap = moved - target[j];
  bool bare = norm2(normal) == 0;
  float residual = dot(normal, gap);
  float weight = weigh(sums + MOMENTS, bare ? norm2(gap) / 4 : square(residual), square(scale));
  if (!bare) add_residual(sums, p * per_rotation_scale, normal, residual, weight);
}

// Generalised ICP (Segal, Haehnel and Thrun, 2009). A point's covariance is I - (1 - e) n n^T:
// a disc in its surface. With a and b the two normals, the sum of two such covariances has the
// axes a + b, a - b and a x b, so the pair is three independent residuals and needs no inverse.
REDUCE(128, 72) match_discs(int i, float* sums, In<Vec3> source, Pose pose, In<Vec3> target,
                            In<float> entries, In<int> starts, float per_metre, int planar,
                            float radius, float scale, float per_rotation_scale, In<Surface> surfaces,
                            In<Surface> source_surfaces) {
  constexpr float THIN = 1e-3f;
  Vec3 p = pose.rotate(source[i]), moved = p + pose.position();
  int j = Grid{entries, starts, per_metre, planar}.nearest(moved, radius);
  if (j < 0) return;
  Vec3 a = pose.rotate(source_surfaces[i].normal), b = surfaces[j].normal, gap = moved - target[j];
  if (norm2(a) == 0) a = b;
  if (norm2(b) == 0) b = a;
  if (norm2(a) == 0) return void(weigh(sums + MOMENTS, norm2(gap) / 4, square(scale)));
  if (dot(a, b) < 0) b = b * -1;
  Vec3 across = unit(a + b), along = a - b;
  if (norm2(along) < 1e-6f) along = cross(across, fabsf(across.z) < 0.9f ? Vec3{0, 0, 1} : Vec3{1, 0, 0});
  along = unit(along);
  Vec3 axes[3] = {across, along, cross(across, along)};
  float cosine = lesser(dot(a, b), 1.f), shares[3] = {1 + cosine, 1 - cosine, 0};
  float weight = weigh(sums + MOMENTS, square(dot(across, gap)), square(scale));
  UNROLL
  for (int k = 0; k < 3; ++k) {
    // The floor keeps the noise of a normal from silencing a sound pair.
    float variance = 2 * THIN + greater((1 - THIN) * (2 - shares[k]) - 4 * THIN, 0.f);
    add_residual(sums, p * per_rotation_scale, axes[k], dot(axes[k], gap), weight * 2 * THIN / variance);
  }
}

// A histogram of the pairs' lengths over [0, radius), for trimming.
REDUCE(4096, 64) count_pair_lengths(int i, float* sums, In<Vec3> source, Pose pose,
                                    In<Vec3> target, In<int> nearest, float radius) {
  if (nearest[i] < 0) return;
  int bin = lesser(floor_int(64 * sqrtf(norm(pose * source[i] - target[nearest[i]]) / radius)), 63);
  UNROLL
  for (int k = 0; k < 64; ++k) sums[k] += k == bin;
}
