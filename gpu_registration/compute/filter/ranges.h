// What the furthest returns of a scan look like. tracking/scan/range_limit.py judges it.
#pragma once
#include "../kernels/transform.h"

RECORD FurthestReturns {
  double range;  // the greatest; 0 if there is no return
  int count;  // of the sampled points within `tolerance` of it, as a share of the range
  int sampled;
  double concentration;  // the length of their mean direction: 1 if they all lie one way
};

// Looks at up to `max_points`, spread by the golden ratio so that no beam pattern is favoured.
EXPORTED FurthestReturns furthest_returns(In<Vec3> points, int max_points, double tolerance) {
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
  float threshold2 = range2 * square(float(1 - tolerance));
  FurthestReturns found{sqrt(range2), 0, sampled, 1};
  Vec3 total{};
  for (int k = 0; k < sampled; ++k) {
    float own = norm2(point(k));
    if (!(own > threshold2 && own < FAR)) continue;
    found.count += 1;
    total = total + point(k) * float(1 / found.range);
  }
  if (found.count) found.concentration = norm(total) / found.count;
  return found;
}
