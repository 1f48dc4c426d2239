// A pass of a SOLVE kernel over a scan: what its work-items are given, what they add up, and how the
// sums drive the solver. Passes and steps alternate within one launch.
#pragma once
#include "equations.h"
#include "solver.h"

// Work-items add in float, and their totals are doubles. Rows are eight wide, to fill a vector.
template <class Number>
struct ScanSums {
  Number moments[3][6][8];  // the first index is the power of the point's time; column RESIDUAL is g
  Number attainable[8];
  Number inliers[8];
  Number tallies[TALLY_COUNT];
  Number visibility[3];

  static constexpr int COUNT = 3 * 6 * 8 + 8 + 8 + TALLY_COUNT + 3;
  FUNCTION Number* numbers() { return reinterpret_cast<Number*>(this); }
};
static_assert(sizeof(ScanSums<float>) == ScanSums<float>::COUNT * sizeof(float), "COUNT is out of date");

// Only the upper triangle is read, and a GPU thread has registers for no more. In a plane, directions
// 2 to 4 do not exist.
FUNCTION void add_outer_product(float (&moments)[6][8], const float (&row)[8], float weight, bool planar) {
  UNROLL
  for (int a = 0; a < 6; ++a) {
    if (planar && a >= 2 && a <= 4) continue;
    float scaled = weight * row[a];
    SIMD_OR_UNROLL
    for (int b = IS_GPU ? a : 0; b < (IS_GPU ? RESIDUAL + 1 : 8); ++b) moments[a][b] += scaled * row[b];
  }
}

// A point's distance from a surface. Vectors are along the base's axes.
struct Residual {
  Vec3 point;
  float time;  // from -1 to 1 through the sweep
  Vec3 normal;
  float normal_error2;  // the square of an angle by which the normal is very unlikely to be off
  float distance;
  float quality;  // of the surface, from 0 to 1
  float robust_weight;
};

// The estimate at which a pass linearises, in single precision.
struct LinearisationPoint {
  Pose pose;  // measured from the problem's origin
  Vec3 half_translation, half_rotation;  // the twist times half the sweep
  float scale;  // of the robust kernel
  float per_rotation_scale;
  float noise_variance;
  float directions[6][8];
  float weak_translation[8], weak_rotation[8];  // the two parts of a weak direction; 0 for others
  int stride;  // every so many items are run
  bool counts_visibility;  // the answer is found, and this last pass adds only to `visibility`

  FUNCTION Vec3 deskewed(Vec3 point, float time) const {
    return screwed(point, half_translation * time, half_rotation * time);
  }

  // J = [n, (p x n) / rotation scale] along each principal direction. A weak direction takes only
  // normals that lean its way by more than their own error: otherwise the noise of a thousand
  // normals on a floor would add up to a wall.
  FUNCTION void add(ScanSums<float>& sums, const Residual& residual, bool planar) const {
    Vec3 n = residual.normal;
    Vec3 arm = residual.point * per_rotation_scale;
    Vec3 moment = cross(arm, n);
    float arm2 = norm2(arm);
    float row[8];
    SIMD_OR_UNROLL
    for (int k = 0; k < 8; ++k) {
      float J = n.x * directions[0][k] + n.y * directions[1][k] + moment.z * directions[5][k];
      if (!planar) J += n.z * directions[2][k] + moment.x * directions[3][k] + moment.y * directions[4][k];
      float noise2 = residual.normal_error2 * (weak_translation[k] + weak_rotation[k] * arm2);
      J = J * J < noise2 ? 0 : J;
      sums.attainable[k] += residual.quality * J * J;
      sums.inliers[k] += residual.robust_weight * J * J;
      row[k] = k == RESIDUAL ? residual.distance : J;
    }
    float weight = residual.quality * residual.robust_weight;
    add_outer_product(sums.moments[0], row, weight, planar);
    if (residual.time == 0) return;
    add_outer_product(sums.moments[1], row, weight * residual.time, planar);
    add_outer_product(sums.moments[2], row, weight * residual.time * residual.time, planar);
  }
};

// Solves one problem. A launcher calls `start`, and then `take` after each pass until it says no.
struct ScanSolver {
  LinearisationPoint point;
  Solution solution;
  NormalEquations equations;
  Workspace work;

  FUNCTION void start(const Problem& problem) {
    begin(problem, solution);
    point = {};
    linearise(problem);
  }

  // Takes the sums of a pass at `point`, and says whether another is wanted.
  FUNCTION bool take(const Problem& problem, const ScanSums<double>& sums) {
    if (point.counts_visibility) {
      solution.visibility = vector_of<3>([&](int k) { return sums.visibility[k] * point.stride; });
      return false;
    }
    set_equations(problem, sums);
    advance(problem, equations, work, solution);
    linearise(problem);
    return point.stride > 0;
  }

 private:
  // Each point that was run stands for `stride` points.
  FUNCTION void set_equations(const Problem& problem, const ScanSums<double>& sums) {
    double stride = point.stride;
    int powers = problem.half_sweep != 0 ? 3 : 1;
    ROLLED
    for (int n = 0; n < powers; ++n) {
      equations.H[n] = Matrix6::of([&](int a, int b) { return sums.moments[n][lesser(a, b)][greater(a, b)] * stride; });
      if (n < 2) equations.g[n] = vector_of<6>([&](int a) { return sums.moments[n][a][RESIDUAL] * stride; });
    }
    Fit& fit = equations.fit;
    fit.is_planar = problem.is_planar;
    fit.directions = solution.directions;
    fit.information = diagonal(equations.H[0]);
    fit.attainable = vector_of<6>([&](int k) { return sums.attainable[k] * stride; });
    fit.paired = sums.tallies[PAIRED] * stride;
    fit.agreeing = sums.tallies[AGREEING] * stride;
    fit.squared_error = sums.tallies[SQUARED_ERROR] * stride;
    fit.cost = sums.tallies[COST] * stride;
    fit.weight = sums.tallies[WEIGHT] * stride;
    // A point counts in full from this quality on. One on foliage counts for a fraction.
    constexpr double FAIR_QUALITY = 1.0 / 6;
    equations.inliers = vector_of<6>([&](int k) { return lesser(sums.inliers[k] * stride, fit.information[k] / FAIR_QUALITY); });
  }

  FUNCTION void linearise(const Problem& problem) {
    point.pose = single(Transform{solution.pose.R, solution.pose.p - problem.origin.p});
    Vector6 half_motion = solution.twist * problem.half_sweep;
    Vec3 rotation = single(half_motion.rows(ANGULAR));
    point.half_translation = single(half_motion.rows(LINEAR));
    point.half_rotation = rotation * (MAX_SCREW_ANGLE / greater(norm(rotation), MAX_SCREW_ANGLE));
    point.scale = float(solution.scale);
    point.per_rotation_scale = float(1 / problem.rotation_scale);
    point.noise_variance = float(problem.noise_variance);
    ROLLED
    for (int k = 0; k < 6; ++k) {
      Vector6 direction = solution.directions.column(k);
      ROLLED
      for (int i = 0; i < 6; ++i) point.directions[i][k] = float(direction[i]);
      double translation_share = dot<3>(direction.rows(LINEAR), direction.rows(LINEAR));
      point.weak_translation[k] = float(solution.is_weak[k] * translation_share);
      point.weak_rotation[k] = float(solution.is_weak[k] * (1 - translation_share));
    }
    point.counts_visibility = solution.is_final;
    if (solution.is_final) point.stride = problem.visibility_stride;
    else point.stride = solution.scale > problem.final_scale ? problem.coarse_stride : problem.stride;
  }
};
