// The sums that every ICP variant reduces to.
//
// A source point p lands at R p + t. A step (v, w) makes that Exp(w / L) R p + t + v: it turns about
// the source's origin, and the rotation scale L, the size of the cloud, puts w in metres too.
#pragma once
#include "transform.h"

// A pair gives a row: its Jacobian's six numbers, its residual, and a one. The first sums are the
// weighted second moments of those rows. The tallies follow; and then, from `assess_pairs` alone, six
// rows of the moments that the pairs would give if they all fitted.
constexpr int ROW_WIDTH = 8;
constexpr int RESIDUAL = 6;
[[maybe_unused]] constexpr int ONE = 7;
constexpr int MOMENTS = ROW_WIDTH * ROW_WIDTH;
enum { PAIRED, AGREEING, SQUARED_ERROR, COST, WEIGHT, TALLY_COUNT };
constexpr int ATTAINABLE = MOMENTS + ROW_WIDTH;
// For point-to-point, the two points take the place of the Jacobian.
CONSTANT Range<0, 3> SOURCE_POINT{};
CONSTANT Range<3, 3> TARGET_POINT{};

template <int ROWS = ROW_WIDTH>
FUNCTION void add_moments(float* sums, const float (&row)[ROW_WIDTH], float weight) {
  UNROLL
  for (int a = 0; a < ROWS; ++a) {
    float scaled = weight * row[a];
    SIMD_OR_UNROLL
    for (int b = 0; b < ROW_WIDTH; ++b) sums[ROW_WIDTH * a + b] += scaled * row[b];
  }
}

// One residual measured along `direction`, for a point at `arm` = R p / L.
FUNCTION void add_residual(float* sums, Vec3 arm, Vec3 direction, float residual, float weight) {
  Vec3 moment = cross(arm, direction);
  float row[ROW_WIDTH] = {direction.x, direction.y, direction.z, moment.x, moment.y, moment.z, residual, 1};
  add_moments(sums, row, weight);
}

// A squared error e^2 under a Geman-McClure kernel whose squared scale is s^2.
struct RobustError {
  bool agrees;  // e < s
  float cost;  // e^2 s^2 / (s^2 + e^2)
  float weight;  // (s^2 / (s^2 + e^2))^2

  FUNCTION RobustError(float error2, float scale2) {
    float share = scale2 / (scale2 + error2);
    agrees = error2 < scale2;
    cost = error2 * share;
    weight = share * share;
  }
};

// Tallies a pair, and gives its weight.
FUNCTION float weigh(float* tallies, float error2, float scale2) {
  RobustError robust(error2, scale2);
  tallies[PAIRED] += 1;
  tallies[AGREEING] += robust.agrees;
  tallies[SQUARED_ERROR] += robust.agrees ? error2 : 0;
  tallies[COST] += robust.cost;
  return robust.weight;
}
