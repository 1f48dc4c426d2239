// The normal equations that every ICP variant reduces to.
//
// A source point p lands at R p + t. A step (v, w) makes that exp(w / lever) R p + t + v: it
// turns about the source's origin, and `lever`, the size of the cloud, puts w in metres too.
#pragma once
#include "algebra.h"

// Sums 0..63 are an 8x8 matrix of second moments. The tallies follow.
constexpr int MOMENTS = 64;
enum { PAIRED, AGREEING, SQUARED_ERROR, COST, WEIGHT, TALLY_COUNT };

template <int rows = 8>
FUNCTION void add_moments(float* sums, const float (&row)[8], float weight) {
  UNROLL
  for (int a = 0; a < rows; ++a) {
    float scaled = weight * row[a];
    SIMD_OR_UNROLL
    for (int b = 0; b < 8; ++b) sums[8 * a + b] += scaled * row[b];
  }
}

// One residual measured along `direction`, for a point at `arm` = R p / lever.
FUNCTION void add_residual(float* sums, Vec3 arm, Vec3 direction, float residual, float weight) {
  Vec3 turn = cross(arm, direction);
  float row[8] = {direction.x, direction.y, direction.z, turn.x, turn.y, turn.z, residual, 1};
  add_moments(sums, row, weight);
}

// Tallies a pair whose squared error is `error2`, and gives its Geman-McClure weight under a
// kernel whose squared scale is `scale2`.
FUNCTION float weigh(float* tallies, float error2, float scale2) {
  float fit = scale2 / (scale2 + error2);
  bool agrees = error2 < scale2;
  tallies[PAIRED] += 1;
  tallies[AGREEING] += agrees;
  tallies[SQUARED_ERROR] += agrees ? error2 : 0;
  tallies[COST] += error2 * fit;
  return fit * fit;
}
