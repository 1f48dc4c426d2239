// The solver (kernels/solver.h) on a pair of clouds, which has no prior. Each pass is a REDUCE kernel
// over the whole device, and the host takes the steps between them.
#pragma once
#include "../kernels/equations.h"
#include "../kernels/solver.h"

// The sums of a pass, as kernels/equations.h lays them out. They are along the target's axes.
struct PairSums {
  In<double> numbers;

  double at(int index) const { return index < numbers.size ? numbers[index] : 0; }
  double moment(int a, int b) const { return at(ROW_WIDTH * a + b); }
  double weight() const { return moment(ONE, ONE); }

  Fit tallies(bool is_planar) const {
    Fit fit{};
    fit.is_planar = is_planar;
    fit.directions = identity<6>();
    fit.paired = at(MOMENTS + PAIRED);
    fit.agreeing = at(MOMENTS + AGREEING);
    fit.squared_error = at(MOMENTS + SQUARED_ERROR);
    fit.cost = at(MOMENTS + COST);
    fit.weight = weight();
    return fit;
  }
};

// Takes a six-vector from the target's axes to the source's, and drops what a plane does not allow.
inline Matrix6 to_source_axes(const Transform& pose, bool is_planar) {
  Matrix6 G{};
  G.block(LINEAR, LINEAR) = transpose(pose.R);
  G.block(ANGULAR, ANGULAR) = transpose(pose.R);
  return diagonal_matrix(free_axes(is_planar)) * G;
}

inline NormalEquations equations_of(const PairSums& sums, const Transform& pose, bool is_planar) {
  Matrix6 G = to_source_axes(pose, is_planar);
  NormalEquations equations{};
  Fit& fit = equations.fit;
  fit = sums.tallies(is_planar);
  equations.H[0] = sandwich(G, Matrix6::of([&](int a, int b) { return sums.moment(a, b); }));
  diagonalise(equations.H[0], fit.directions, DIRECTION_TOLERANCE);
  fit.information = diagonal(equations.H[0]);

  Matrix6 to_directions = transpose(fit.directions) * G;
  equations.g[0] = to_directions * vector_of<6>([&](int a) { return sums.moment(a, RESIDUAL); });
  Matrix6 attainable = Matrix6::of([&](int a, int b) { return sums.at(ATTAINABLE + ROW_WIDTH * a + b); });
  fit.attainable = diagonal(sandwich(to_directions, attainable));
  return equations;
}

inline Solution advanced(const Problem& problem, const NormalEquations& equations, Solution solution) {
  constexpr double NO_PAIRS = 1e-3;
  Workspace work;
  advance(problem, equations, work, solution);
  if (!(equations.fit.weight > NO_PAIRS)) solution.is_final = true;
  return solution;
}

EXPORTED Solution initial_solution(const Problem& problem) {
  Solution solution;
  begin(problem, solution);
  return solution;
}

// One iteration, from the sums of a pass at the solution's pose and scale.
EXPORTED Solution advance_by_pairs(const Problem& problem, const Solution& solution, In<double> sums) {
  return advanced(problem, equations_of({sums}, solution.pose, problem.is_planar), solution);
}

// The weighted means and the cross-covariance of paired points, from the sums of `match_points`.
RECORD PointMoments {
  Vector3 source_mean;
  Vector3 target_mean;
  Matrix3 cross_covariance;  // of target with source
};

EXPORTED PointMoments point_moments(In<double> sums) {
  PairSums pairs{sums};
  double per_weight = 1 / greater(pairs.weight(), 1e-30);
  Vector6 means = vector_of<6>([&](int a) { return pairs.moment(ONE, a) * per_weight; });
  Vector3 source = means.rows(SOURCE_POINT);
  Vector3 target = means.rows(TARGET_POINT);
  Matrix6 products = Matrix6::of([&](int a, int b) { return pairs.moment(a, b) * per_weight; });
  return {source, target, products.block(TARGET_POINT, SOURCE_POINT) - target * transpose(source)};
}

// The same iteration for a method that finds its `step` in closed form, along the target's axes. The
// solver is given the equations which that step solves: H = w I, g = -w step.
EXPORTED Solution advance_by_step(const Problem& problem, const Solution& solution, In<double> sums, const Vector6& step) {
  NormalEquations equations{};
  equations.fit = PairSums{sums}.tallies(problem.is_planar);
  equations.fit.information = constant<6>(equations.fit.weight);
  equations.H[0] = diagonal_matrix(equations.fit.information);
  Vector6 in_metres = times(step, metres_per_unit(problem).rows(POSE));
  equations.g[0] = -(to_source_axes(solution.pose, problem.is_planar) * in_metres) * equations.fit.weight;
  return advanced(problem, equations, solution);
}

// From the sums of `assess_pairs`. Noisy normals alone give every direction some information, which
// a scan's pass leaves out point by point. Here it is taken off the sums.
EXPORTED Fit fit_of_pairs(In<double> sums, const Transform& pose, bool is_planar) {
  // Clouds are downsampled further than a tracked scan is for its surfaces. The weights of the
  // judgement were fitted with each of their points counted so many times.
  constexpr double POINT_WORTH = 3;
  Fit fit = equations_of({sums}, pose, is_planar).fit;
  Vector6 factors = vector_of<6>([&](int k) {
    double noise_share = UNOBSERVED_SHARE * fit.weight / greater(fit.information[k], 1e-9);
    return POINT_WORTH * greater(1 - noise_share, 0.0);
  });
  fit.information = times(fit.information, factors);
  fit.attainable = times(fit.attainable, factors);
  return fit;
}

// Along the target's axes, about the source's origin.
RECORD PairUncertainty {
  Matrix6 covariance;  // along the observed directions
  Matrix6 unobserved;  // the sum of d d^T over the other directions d
};

// sigma^2 H^-1, with no more than `independent_pairs` counted. `min_sigma` is the least error of one.
EXPORTED PairUncertainty pair_uncertainty(In<double> sums, bool is_planar, double rotation_scale, double min_sigma,
                                          double independent_pairs) {
  Fit fit = equations_of({sums}, {identity<3>(), {}}, is_planar).fit;
  double variance = fit.squared_error / greater(fit.agreeing, 1.0) + min_sigma * min_sigma;
  variance *= greater(fit.weight / independent_pairs, 1.0);
  auto is_observed = [&](int k) { return fit.information[k] > UNOBSERVED_SHARE * fit.weight; };
  Vector6 variances = vector_of<6>([&](int k) { return is_observed(k) ? variance / fit.information[k] : 0.0; });
  Vector6 is_open = vector_of<6>([&](int k) { return is_observed(k) ? 0.0 : free_axes(is_planar)[k]; });
  Matrix6 D = diagonal_matrix(stacked(constant<3>(1), constant<3>(1 / rotation_scale))) * fit.directions;
  return {sandwich(D, diagonal_matrix(variances)), sandwich(D, diagonal_matrix(is_open))};
}
