// What the furthest returns of a scan look like. tracking/scan/range_limit.py judges it.
#pragma once
#include "../kernels/transform.h"

// The greatest range among the points that are finite; 0 if there are none.
EXPORTED double furthest_range(In<Vec3> points) {
  const Vec3* each = points.span(0, points.size);
  float range2 = 0;
  SIMD(reduction(max : range2))
  for (int k = 0; k < points.size; ++k) {
    float own = each[k].x * each[k].x + each[k].y * each[k].y + each[k].z * each[k].z;
    range2 = greater(range2, own < FAR ? own : 0.f);
  }
  return sqrt(range2);
}

// Those of a sample of the points that lie at its greatest range.
RECORD Shell {
  double range;
  int count;
  int sampled;
  double concentration;  // the length of their mean direction: 1 if they all lie one way
};

// `thickness` is a share of the range. The sample is spread by the golden ratio, so that no beam
// pattern is favoured, and being small it seldom holds a stray point from further off.
EXPORTED Shell outer_shell(In<Vec3> points, int max_points, double thickness) {
  int sampled = lesser(points.size, max_points);
  auto point = [&](int k) {
    unsigned fraction = unsigned(k) * 2654435769u;  // of k times the golden ratio, in 32 bits
    return points[sampled == points.size ? k : int(i64(fraction) * points.size >> 32)];
  };
  float range2 = 0;
  for (int k = 0; k < sampled; ++k) {
    float own = norm2(point(k));
    range2 = own < FAR && own > range2 ? own : range2;
  }
  float inner2 = range2 * square(float(1 - thickness));
  Shell shell{sqrt(range2), 0, sampled, 1};
  Vec3 total{};
  for (int k = 0; k < sampled; ++k) {
    float own = norm2(point(k));
    if (!(own > inner2 && own < FAR)) continue;
    shell.count += 1;
    total = total + point(k) * float(1 / shell.range);
  }
  if (shell.count) shell.concentration = norm(total) / shell.count;
  return shell;
}
