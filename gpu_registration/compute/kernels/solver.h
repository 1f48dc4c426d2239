// The one solver: robust Gauss-Newton on a pose and twist, under a shrinking kernel scale. With a
// prior it is the iterated error-state Kalman update. docs/estimator.md derives it.
//
// A pass over the points gives the normal equations, and `advance` takes one step from them.
// scan_pass.h runs both inside one launch; filter/pairs.h lets the host alternate them.
#pragma once
#include "problem.h"

// A direction that less than this share of the weight resists is unobserved, if there is no prior.
constexpr double UNOBSERVED_SHARE = 0.002;
// Principal directions are found to this correlation. H keeps what is left, so steps stay exact.
constexpr double DIRECTION_TOLERANCE = 0.01;

// The large matrices of a step. On a GPU they lie in the block's shared memory.
struct Workspace {
  Matrix12 P;  // the prior's covariance
  Matrix12 H;  // the information of the points
  Matrix12 A;  // the system that gives the step
};

// Metres that a typical point moves for one unit of each part of the error.
FUNCTION Vector12 metres_per_unit(const Problem& problem) {
  Vector6 pose = stacked(constant<3>(1), constant<3>(problem.rotation_scale));
  return stacked(pose, pose * problem.half_sweep);
}

// The error e of the estimate against the prior. Its position is along the prior's axes.
FUNCTION Vector12 error_against(const MotionPrior& prior, const Solution& estimate) {
  Matrix3 to_prior = transpose(prior.pose.R);
  Vector12 error;
  error.rows(POSITION) = to_prior * (estimate.pose.p - prior.pose.p);
  error.rows(ATTITUDE) = rotation_vector(to_prior * estimate.pose.R);
  error.rows(TWIST) = estimate.twist - prior.twist;
  return error;
}

// How far the points are trusted along each principal direction, from 0 to 1.
// With a prior, n effective inliers earn a^2 = n^2 / (n^2 + n_half^2). Without one, a direction is all or nothing.
FUNCTION Vector6 attenuation(const Problem& problem, const NormalEquations& equations) {
  return vector_of<6>([&](int k) {
    if (!problem.has_prior) return equations.fit.information[k] > UNOBSERVED_SHARE * equations.fit.weight ? 1.0 : 0.0;
    double n = equations.inliers[k];
    double n_half = problem.tuning.half_trust_inliers;
    return n / sqrt(n * n + n_half * n_half);
  });
}

// The factor by which each of the prior's deviations grows. The prior is Student's t along each
// axis, which reweighting turns into a Gaussian of   sigma'^2 = sigma^2 (nu + e^2 / sigma^2) / (nu + 1).
FUNCTION Vector12 prior_inflation(const Problem& problem, const NormalEquations& equations, const Vector12& error) {
  const SolverTuning& tuning = problem.tuning;
  Vector12 variance = diagonal(problem.prior.covariance);
  Vector12 student = vector_of<12>([&](int i) {
    double nu = tuning.prior_freedom;
    return sqrt((nu + error[i] * error[i] / greater(variance[i], 1e-30)) / (nu + 1));
  });

  // Only directions that the points hold firmly can show that the prediction was far off.
  Vector6 looseness = vector_of<6>([&](int k) {
    double ratio = equations.inliers[k] / tuning.firm_inliers;
    return 1 / (1 + ratio * ratio * ratio * ratio);
  });
  Vector6 looseness_of_axis = times(equations.fit.directions, equations.fit.directions) * looseness;
  Vector6 pose = vector_of<6>([&](int i) {
    double limit = 1 / (looseness_of_axis[i] + 1e-9);
    return variance[i] > 0 ? greater(lesser(student[i], limit), 1.0) : 1.0;
  });

  // The twist's grows with the pose's, up to what a body can do. A pose that is further off than
  // that has jumped, and says the less of the twist the further it is.
  Vector6 twist = vector_of<6>([&](int i) {
    double twist_variance = variance[TWIST.first + i];
    if (!(twist_variance > 0)) return 1.0;
    double limit = twist_limit(problem.prior.max_twist_change[i], twist_variance) / sqrt(twist_variance);
    double from_pose = pose[i] < limit ? pose[i] : limit * limit / pose[i];
    double from_sweep = i < ANGULAR.first ? 1 : student[TWIST.first + i];  // skew shows turns far better
    return clamp(greater(from_pose, from_sweep), 1.0, limit);
  });
  return stacked(pose, twist);
}

// Removes the prior's correlation between a weak direction and all others, as far as the points are
// not trusted along it. A long, thin ellipse that lies a little askew to a wall would otherwise turn
// each centimetre across the wall into a decimetre along it.
// With the projector Pi = U D onto that direction, in the pose and in the twist:
//   P <- P - (1 - a) (C + C^T),   C = Pi P (I - Pi)^T.
// The directions are along the estimate's axes, and P's position along the prior's. Even a milliradian
// between the two would let enough through to brake a robot in a bare corridor.
FUNCTION void decouple_weak_directions(const Problem& problem, const Matrix6& directions, const Vector6& trust,
                                       const Matrix3& to_prior_axes, Matrix12& P) {
  constexpr double FULL_TRUST = 0.98;
  Vector6 unit = metres_per_unit(problem).rows(POSE);
  Vector6 is_free = free_axes(problem.is_planar);
  ROLLED
  for (int k = 0; k < 6; ++k) {
    if (trust[k] > FULL_TRUST || is_free[k] == 0) continue;
    Vector12 direction = stacked(directions.column(k), directions.column(k));
    direction.rows(POSITION) = to_prior_axes * direction.rows(POSITION);
    auto U = Matrix<12, 2>::of([&](int i, int half) { return i / 6 == half ? direction[i] / unit[i % 6] : 0.0; });
    auto D = Matrix<2, 12>::of([&](int half, int j) { return j / 6 == half ? direction[j] * unit[j % 6] : 0.0; });
    Matrix<2, 12> DP = D * P;
    Matrix<2, 12> rest = (DP - DP * transpose(D) * transpose(U)) * (1 - trust[k]);
    auto C = product(U, rest);
    P.set([&](int i, int j) { return P(i, j) - C(i, j) - C(j, i); });
  }
}

// Sets H, and gives g, along the axes of the error. `to_prior_axes` is R_prior^T R.
FUNCTION Vector12 information_and_gradient(const Problem& problem, const NormalEquations& equations,
                                           const Vector6& trust, const Matrix3& to_prior_axes, Matrix12& H) {
  // B takes a direction's coordinates in metres to the pose's own units, along the source's axes.
  Vector6 unit = metres_per_unit(problem).rows(POSE);
  Matrix6 B = Matrix6::of([&](int i, int k) { return unit[i] * equations.fit.directions(i, k) * trust[k]; });
  Vector12 g{};
  H.set([](int, int) { return 0.0; });
  H.block(POSE, POSE) = sandwich(B, equations.H[0]);
  g.rows(POSE) = B * times(trust, equations.g[0]);
  if (double h = problem.half_sweep; h != 0) {
    Matrix6 mixed = sandwich(B, equations.H[1]) * h;
    H.block(POSE, TWIST) = mixed;
    H.block(TWIST, POSE) = mixed;
    H.block(TWIST, TWIST) = sandwich(B, equations.H[2]) * (h * h);
    g.rows(TWIST) = B * times(trust, equations.g[1]) * h;
  }
  sandwich_in_place(to_prior_axes, POSITION, H);
  g.rows(POSITION) = to_prior_axes * g.rows(POSITION);
  return g;
}

// The variance C of the error that all points share, which no number of them averages out.
FUNCTION Vector12 shared_variance(const Problem& problem) {
  Vector12 unit = metres_per_unit(problem);
  return vector_of<12>([&](int i) {
    double prior_variance = problem.prior.covariance(i, i);
    if (!problem.has_prior || unit[i] == 0 || !(prior_variance > 0)) return 0.0;
    // Neighbouring points err alike, as if only N were independent.
    double variance = problem.noise_variance / problem.tuning.independent_points / (unit[i] * unit[i]);
    // A sweep shows its twist only against the map. One that was stretched by a wrong twist bears that out.
    int axis = i - TWIST.first;
    return axis < 0 ? variance : variance + problem.distortion_share[axis] * problem.keyframe_twist_variance[axis];
  });
}

// The points measure the error with covariance   sigma^2 H^-1 + C.   The Kalman gain is then
//   K = P A^-1 H,   A = H (P + C) + sigma^2 I,
// in which neither H nor P needs an inverse. This sets A.
FUNCTION void set_system(const Problem& problem, double kernel_scale, Workspace& work) {
  Vector12 C = shared_variance(problem);
  // While the kernel is wide, pairs are that much looser.
  double excess = kernel_scale - problem.final_scale;
  double sigma2 = problem.noise_variance + excess * excess;
  auto HP = product(work.H, work.P);
  work.A.set([&](int i, int j) { return HP(i, j) + work.H(i, j) * C[j] + (i == j ? sigma2 : 0.0); });
}

// Without a prior, the estimate stands in for one that is as wide as the damping allows:
// P = sigma^2 / lambda makes the update Levenberg's step, -(H + lambda I)^-1 g.
FUNCTION void set_damping_as_prior(const Problem& problem, const Fit& fit, double kernel_scale, Matrix12& P) {
  constexpr double LEAST_DAMPING = 1e-9;
  double lambda = greater(problem.damping, LEAST_DAMPING) * greater(fit.weight, 1.0);
  double excess = kernel_scale - problem.final_scale;
  double variance = (problem.noise_variance + excess * excess) / lambda;
  Vector6 unit = metres_per_unit(problem).rows(POSE);
  Vector6 is_free = free_axes(problem.is_planar);
  P.set([&](int i, int j) { return i == j && i < POSE.size ? is_free[i % 6] * variance / (unit[i % 6] * unit[i % 6]) : 0.0; });
}

// The multiple of a step to take. Steps that shrink along one line form a geometric series, so go
// straight to its sum (Aitken). Both steps are in metres.
FUNCTION double step_factor(const Vector12& step, const Vector12& last_step, double kernel_scale) {
  constexpr double ALIGNED = 0.9;  // the cosine between two steps along one line
  constexpr double MAX_FACTOR = 10;
  double size = norm(step);
  double last_size = norm(last_step);
  if (!(dot(step, last_step) > ALIGNED * size * last_size)) return 1;
  double series = 1 / greater(1 - size / last_size, 1 / MAX_FACTOR);
  return greater(lesser(series, kernel_scale / size), 1.0);
}

// Principal directions for the next pass. They start from this pass's, so few rotations are needed.
FUNCTION void update_directions(const Problem& problem, const NormalEquations& equations, Solution& solution) {
  Matrix6 information = equations.H[0];
  solution.directions = equations.fit.directions;
  diagonalise(information, solution.directions, DIRECTION_TOLERANCE);
  double weak = problem.tuning.weak_share * equations.fit.weight;
  solution.is_weak = vector_of<6>([&](int k) { return information(k, k) < weak ? 1.0 : 0.0; });
}

FUNCTION void begin(const Problem& problem, Solution& solution) {
  solution = {};
  solution.pose = problem.start;
  solution.twist = problem.prior.twist;
  solution.scale = greater(problem.start_scale, problem.final_scale);
  solution.directions = identity<6>();
}

// One iteration, from the equations of a pass at `solution.pose`.
FUNCTION void advance(const Problem& problem, const NormalEquations& equations, Workspace& work, Solution& solution) {
  constexpr double MAX_STEP = 3;  // kernel scales; the pairs say nothing of what lies further off
  constexpr double SMALL_STEP = 0.15;  // kernel scales; after such a step the kernel shrinks
  constexpr int PATIENCE = 8;  // iterations, after which it shrinks anyway
  constexpr double SHRINKAGE = 3;
  constexpr double NEARLY_FINAL = 1.5;  // final scales; a kernel so narrow is not worth a pass of its own
  solution.iterations += 1;
  solution.fit = equations.fit;
  Vector6 trust = attenuation(problem, equations);
  // A scan's first pass runs along the plain axes, since its principal directions are not yet known.
  bool has_directions = solution.iterations > 1 || !problem.has_prior;

  // The prior: the error e against it, and its covariance P.
  Matrix3 prior_attitude = problem.has_prior ? problem.prior.pose.R : solution.pose.R;
  Matrix3 to_prior_axes = transpose(prior_attitude) * solution.pose.R;
  Vector12 e{};
  if (problem.has_prior) {
    e = error_against(problem.prior, solution);
    solution.inflation = prior_inflation(problem, equations, e);
    const Vector12& w = solution.inflation;
    work.P.set([&](int i, int j) { return w[i] * problem.prior.covariance(i, j) * w[j]; });
    if (problem.tuning.decouples_weak_directions && has_directions && !problem.prior.is_imu_predicted)
      decouple_weak_directions(problem, equations.fit.directions, trust, to_prior_axes, work.P);
  } else {
    set_damping_as_prior(problem, equations.fit, solution.scale, work.P);
  }

  // The update:   e' = P A^-1 (H e - g).
  Vector12 g = information_and_gradient(problem, equations, trust, to_prior_axes, work.H);
  Vector12 y = work.H * e - g;
  set_system(problem, solution.scale, work);
  solve_in_place(work.A, y);
  Vector12 step = work.P * y - e;

  Vector12 step_in_metres = times(step, metres_per_unit(problem));
  double size = norm(step_in_metres);
  bool is_finite = size < 1e9;
  bool is_converged = solution.scale == problem.final_scale && size < problem.precision * problem.final_scale;
  solution.is_final = (is_converged && has_directions) || solution.iterations >= problem.max_iterations || !is_finite;

  double factor = solution.is_final ? 1 : step_factor(step_in_metres, solution.last_step, solution.scale);
  factor = lesser(factor, MAX_STEP * solution.scale / greater(size, 1e-30));
  step = is_finite ? step * factor : Vector12{};
  solution.pose.p = solution.pose.p + prior_attitude * step.rows(POSITION);
  solution.pose.R = solution.pose.R * cayley(step.rows(ATTITUDE));
  solution.twist = solution.twist + step.rows(TWIST);
  solution.error = e + step;
  solution.last_step = factor == 1 ? step_in_metres : Vector12{};

  if (!solution.is_final) {
    bool is_settled = size * factor < SMALL_STEP * solution.scale || solution.iterations % PATIENCE == 0;
    if (solution.scale > problem.final_scale && is_settled) {
      double shrunk = solution.scale / SHRINKAGE;
      solution.scale = shrunk < NEARLY_FINAL * problem.final_scale ? problem.final_scale : shrunk;
      solution.last_step = {};
    }
    update_directions(problem, equations, solution);
  } else if (problem.has_prior) {
    // P' = P - K P = P - P A^-1 H P, and then along the answer's own axes.
    set_system(problem, solution.scale, work);
    solve_in_place(work.A, work.H);
    work.A.set(product(work.H, work.P));
    work.H.set(product(work.P, work.A));
    // The mean with the transpose removes asymmetry from rounding, which would otherwise grow.
    auto posterior = [&](int i, int j) { return work.P(i, j) - work.H(i, j); };
    solution.covariance.set([&](int i, int j) { return (posterior(i, j) + posterior(j, i)) / 2; });
    sandwich_in_place(transpose(to_prior_axes), POSITION, solution.covariance);
  }
}
