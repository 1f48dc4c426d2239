// The iterated Kalman update, as a SOLVE kernel runs it: work-items add their residuals under a
// Guess, and the Solver then takes one step. tracking/solver.py describes the problem.
//
// An error is twelve numbers: position, attitude, velocity and spin. Position is along the prior's
// axes and the rest along the sensor's own.
#pragma once
#include "equations.h"

constexpr int POSE = 6, STATE = 12;
constexpr double FURTHEST = 3;  // robust scales that one step may go: the pairs say nothing of beyond
// Three blocks of 6 by 8 moments, times 1, t and t^2 for a point taken at time t; then these.
enum { NEAR = 144, VOICES = 152, TALLIES = 160, SUMS = 168 };

// A GPU thread has registers only for the upper triangle, which is all that the Solver reads.
FUNCTION void add_block(float* sums, const float (&row)[8], float weight) {
#ifdef __CUDACC__
  UNROLL
  for (int k = 0; k < 8 * POSE; ++k)
    if (k / 8 <= k % 8 && k % 8 < 7) sums[k] += weight * row[k / 8] * row[k % 8];
#else
  add_moments<POSE>(sums, row, weight);
#endif
}

// What the work-items are given. Time runs from -1 to 1 through the sweep.
struct Guess {
  Pose pose;
  Vec3 velocity, spin;
  float scale, per_lever, noise2;
  float basis[POSE][8];  // its columns are the principal directions of the last pass
  float weak_shift[8], weak_turn[8];  // how much of each is a shift and a turn; 0 unless it is weak
  int stride;  // only every so many items are run
  bool is_found;  // this is the answer, and a last pass tallies three things about it

  FUNCTION Vec3 straightened(Vec3 p, float time) const { return screwed(p, velocity * time, spin * time); }

  // A residual along `normal` at the point `p`, both in the sensor's frame. A weak direction hears
  // only normals that lean its way by more than they may be off: `doubt` is that angle, squared.
  // Otherwise the noise of a thousand normals on a floor would add up to a wall.
  FUNCTION void add(float* sums, Vec3 p, float time, Vec3 normal, float doubt, float residual,
                    float quality, float fit) const {
    Vec3 arm = p * per_lever, turn = cross(arm, normal);
    float row[8], arm2 = norm2(arm);
    SIMD_OR_UNROLL
    for (int k = 0; k < 8; ++k) {
      float along = normal.x * basis[0][k] + normal.y * basis[1][k] + normal.z * basis[2][k] +
                    turn.x * basis[3][k] + turn.y * basis[4][k] + turn.z * basis[5][k];
      along = along * along < doubt * (weak_shift[k] + weak_turn[k] * arm2) ? 0 : along;
      sums[NEAR + k] += quality * along * along, sums[VOICES + k] += fit * along * along;
      row[k] = k == 6 ? residual : k == 7 ? 1 : along;
    }
    sums[TALLIES + WEIGHT] += quality * fit;
    add_block(sums, row, quality * fit);
    if (time == 0) return;
    add_block(sums + 48, row, quality * fit * time);
    add_block(sums + 96, row, quality * fit * time * time);
  }
};

struct Problem {
  using Scalar = double;
  double pose[3][4], twist[6];  // where to start, and then the answer
  double wide;                  // the robust scale to start from
  double stride, rough_stride, last_stride;  // every so many items are run: at the fine scale, before, and after
  double fine, precision, most_iterations, lever, half_sweep, noise2, independent, weak, few, firm, unties;
  double prior_pose[3][4], prior_twist[6], most_change[6], covariance[STATE][STATE];
  // The rest is only written.
  double iterations, error[STATE], widening[STATE], posterior[STATE][STATE];
  double support[POSE], near[POSE], directions[POSE][POSE], tallies[8];
};

struct Solver {
  Guess guess;
  double basis[POSE][POSE], blocks[3][POSE][POSE + 1], hessian[STATE][STATE + 1];
  double system[STATE][2 * STATE + 1], step[STATE], last_step[STATE], unit[STATE], turn[3][3];
  double prior[STATE][STATE], heard[POSE + 1], scale, last_size;
  int axes[STATE], free, size;  // the axes that may move: `free` of the pose, `size` in all

  FUNCTION void begin(Problem& p) {
    free = 0;
    ROLLED for (int a = 0; a < POSE; ++a)
      if (p.covariance[a][a] > 0) axes[free++] = a;
    size = p.half_sweep != 0 ? 2 * free : free;
    for (int a = 0; a < free; ++a) axes[free + a] = axes[a] + POSE;
    ROLLED for (int a = 0; a < STATE; ++a) unit[a] = (a % POSE < 3 ? 1 : p.lever) * (a < POSE ? 1 : p.half_sweep);
    ROLLED for (int a = 0; a < POSE; ++a)
      for (int k = 0; k < POSE; ++k) basis[a][k] = a == k;
    guess = {};
    scale = greater(p.wide, p.fine), last_size = 0, p.iterations = 0;
    offer(p);
  }

  // Takes a step from the sums of a pass. False when it was the last.
  FUNCTION bool advance(Problem& p, double* sums) {
    ROLLED for (int k = 0; k < SUMS; ++k) sums[k] *= guess.stride;
    if (guess.is_found) return p.tallies[5] = sums[0], p.tallies[6] = sums[1], p.tallies[7] = sums[2], false;
    ROLLED for (int k = 0; k < NEAR; ++k)
      if (int a = k % 48 / 8, b = k % 8; b < a) sums[k] = sums[k - 7 * (a - b)];
    p.iterations += 1;
    measure_error(p, sums);
    shape_prior(p, sums);
    gather(p, sums);
    eliminate(p, false);
    double moved = 0, onward = 0;
    ROLLED for (int a = 0; a < STATE; ++a) {
      double wanted = 0;
      for (int b = 0; b < size; ++b) wanted += prior[a][axes[b]] * system[b][size];
      step[a] = wanted - p.error[a];
      moved += step[a] * step[a] * unit[a] * unit[a], onward += step[a] * last_step[a] * unit[a] * unit[a];
    }
    moved = sqrt(moved);
    bool is_last = p.iterations >= p.most_iterations || !(moved < 1e9) ||
                   (scale == p.fine && moved < p.precision * p.fine && p.iterations > 1);
    // When steps shrink along one line, go straight to where they are heading (Aitken).
    double boost = 1;
    if (!is_last && last_size > 0 && moved > 0 && onward > 0.9 * moved * last_size)
      boost = greater(1.0, lesser(1 / greater(1 - moved / last_size, 0.1), scale / moved));
    boost = lesser(boost, FURTHEST * scale / greater(moved, 1e-30));
    if (moved < 1e9) move(p, boost);
    last_size = boost == 1 ? moved : 0;
    if (is_last) {
      report(p, sums), offer(p);
      guess.stride = int(p.last_stride), guess.is_found = true;
      return guess.stride > 0;
    }
    if (scale > p.fine && (moved * boost < 0.15 * scale || int(p.iterations) % 8 == 0))
      scale = greater(p.fine, scale / 3), last_size = 0;
    find_directions(p, sums);
    offer(p);
    return true;
  }

 private:
  FUNCTION void offer(const Problem& p) {
    for (int k = 0; k < 12; ++k) guess.pose.m[k] = float(p.pose[k / 4][k % 4]);
    double h = p.half_sweep;
    guess.velocity = {float(p.twist[0] * h), float(p.twist[1] * h), float(p.twist[2] * h)};
    guess.spin = {float(p.twist[3] * h), float(p.twist[4] * h), float(p.twist[5] * h)};
    guess.spin = guess.spin * (MOST_SCREW / greater(norm(guess.spin), MOST_SCREW));
    guess.noise2 = float(p.noise2);
    guess.scale = float(scale), guess.per_lever = float(1 / p.lever), guess.stride = int(scale > p.fine ? p.rough_stride : p.stride);
    ROLLED for (int k = 0; k < POSE * POSE; ++k) guess.basis[k / POSE][k % POSE] = float(basis[k / POSE][k % POSE]);
  }

  // How many points speak for a direction, squared. Those on foliage count for a fraction.
  FUNCTION static double voices2_of(const double* sums, int k) {
    double voices = lesser(sums[VOICES + k], 6 * sums[9 * k]);
    return voices * voices;
  }

  // The prior has the tails of Student's t along each axis: the further off the pose is found, the
  // wider the prior is taken to be. The twist widens with it, up to what a body can do.
  FUNCTION void measure_error(Problem& p, const double* sums) {
    constexpr double FREEDOM = 4;
    for (int a = 0; a < 3; ++a) {
      p.error[a] = 0;
      for (int b = 0; b < 3; ++b) {
        p.error[a] += p.prior_pose[b][a] * (p.pose[b][3] - p.prior_pose[b][3]);
        turn[a][b] = 0;
        for (int k = 0; k < 3; ++k) turn[a][b] += p.prior_pose[k][a] * p.pose[k][b];
      }
    }
    double x = (turn[2][1] - turn[1][2]) / 2, y = (turn[0][2] - turn[2][0]) / 2, z = (turn[1][0] - turn[0][1]) / 2;
    double sine = sqrt(x * x + y * y + z * z), cosine = (turn[0][0] + turn[1][1] + turn[2][2] - 1) / 2;
    double angle = sine < 0.1 && cosine > 0 ? sine * (1 + sine * sine / 6) : bearing(float(sine), float(cosine));
    if (sine < 1e-12) z = sine = 1;
    p.error[3] = x * angle / sine, p.error[4] = y * angle / sine, p.error[5] = z * angle / sine;
    ROLLED for (int a = 0; a < POSE; ++a) p.error[POSE + a] = p.twist[a] - p.prior_twist[a];
    ROLLED for (int a = 0; a < STATE; ++a) {
      double variance = greater(p.covariance[a][a], 1e-30);
      double own = sqrt((FREEDOM + p.error[a] * p.error[a] / variance) / (FREEDOM + 1));
      if (a < POSE) {
        double doubt = 1e-9;
        for (int k = 0; k < POSE; ++k) {
          double firmness = voices2_of(sums, k) / (p.firm * p.firm);
          doubt += basis[a][k] * basis[a][k] / (1 + firmness * firmness);
        }
        own = lesser(own, 1 / doubt);
      } else {
        double most = greater(p.most_change[a - POSE] / sqrt(variance), 3.0), pose = p.widening[a - POSE];
        own = lesser(greater(a < POSE + 3 ? 1 : own, pose < most ? pose : most * most / pose), most);
      }
      p.widening[a] = p.covariance[a][a] > 0 ? greater(own, 1.0) : 1;
    }
  }

  // A direction that few points speak for is heard only in part. By as much, it is untied from the
  // others in the prior: a long, thin ellipse that lies a little askew to a wall would otherwise
  // turn each centimetre across the wall into a decimetre along it.
  FUNCTION void shape_prior(const Problem& p, const double* sums) {
    ROLLED for (int a = 0; a < STATE; ++a)
      for (int b = 0; b < STATE; ++b) prior[a][b] = p.covariance[a][b] * p.widening[a] * p.widening[b];
    ROLLED for (int n = 0; n < POSE; ++n) heard[n] = sqrt(voices2_of(sums, n) / (voices2_of(sums, n) + p.few * p.few));
    for (int n = 0; n < free && p.iterations > 1 && p.unties; ++n) {
      int k = axes[n];
      if (heard[k] > 0.98) continue;
      double u[POSE], shared[2][STATE] = {}, own[2][2] = {}, cut = 1 - heard[k];
      for (int a = 0; a < POSE; ++a) u[a] = basis[a][k] / unit[a];
      for (int a = 0; a < STATE; ++a)
        for (int b = 0; b < STATE; ++b) shared[a / POSE][b] += basis[a % POSE][k] * unit[a % POSE] * prior[a][b];
      for (int h = 0; h < 2; ++h)
        for (int b = 0; b < STATE; ++b) own[h][b / POSE] += shared[h][b] * basis[b % POSE][k] * unit[b % POSE];
      for (int a = 0; a < STATE; ++a)
        for (int b = 0; b < STATE; ++b)
          prior[a][b] -= cut * (u[a % POSE] * shared[a / POSE][b] + u[b % POSE] * shared[b / POSE][a] -
                                2 * u[a % POSE] * u[b % POSE] * own[a / POSE][b / POSE]);
    }
  }

  // The normal equations, from the principal directions in metres back to the error's own axes.
  FUNCTION void gather(const Problem& p, const double* sums) {
    for (int block = 0; block < (size > free ? 3 : 1); ++block) {
      double (&half)[POSE][POSE + 1] = blocks[block];
      for (int a = 0; a < POSE; ++a) {
        double row[POSE + 1] = {};
        for (int k = 0; k < POSE; ++k) {
          double share = basis[a][k] * heard[k];
          heard[POSE] = heard[k];
          for (int b = 0; b <= POSE && share != 0; ++b) row[b] += share * heard[b] * sums[48 * block + 8 * k + b];
        }
        for (int b = 0; b < POSE; ++b) {
          half[a][b] = 0;
          for (int k = 0; k < POSE; ++k) half[a][b] += row[k] * basis[b][k];
        }
        half[a][POSE] = row[POSE];
      }
    }
    int count = size > free ? STATE : POSE;
    for (int a = 0; a < count; ++a) {
      for (int b = 0; b < count; ++b) hessian[a][b] = blocks[a / POSE + b / POSE][a % POSE][b % POSE] * unit[a] * unit[b];
      hessian[a][STATE] = blocks[a / POSE][a % POSE][POSE] * unit[a];
    }
    for (int a = 0; a < count; ++a) to_prior_axes(hessian[a][0], hessian[a][1], hessian[a][2]);
    for (int b = 0; b < count; ++b) to_prior_axes(hessian[0][b], hessian[1][b], hessian[2][b]);
    to_prior_axes(hessian[0][STATE], hessian[1][STATE], hessian[2][STATE]);
  }

  FUNCTION void to_prior_axes(double& x, double& y, double& z) const {
    double u = x, v = y, w = z;
    x = turn[0][0] * u + turn[0][1] * v + turn[0][2] * w;
    y = turn[1][0] * u + turn[1][1] * v + turn[1][2] * w;
    z = turn[2][0] * u + turn[2][1] * v + turn[2][2] * w;
  }

  FUNCTION void to_own_axes(double& x, double& y, double& z) const {
    double u = x, v = y, w = z;
    x = turn[0][0] * u + turn[1][0] * v + turn[2][0] * w;
    y = turn[0][1] * u + turn[1][1] * v + turn[2][1] * w;
    z = turn[0][2] * u + turn[1][2] * v + turn[2][2] * w;
  }

  // The scan measures the error with covariance noise2 (H^-1 + I / independent): however many
  // points there are, they share some of their error. Then the new error is P y, where
  // (H (P + noise2 I / independent) + noise2 I) y = H e - g. Neither H nor P need have an inverse.
  FUNCTION void eliminate(const Problem& p, bool with_gain) {
    double own_noise2 = p.noise2 + (scale - p.fine) * (scale - p.fine);  // wide pairs are loose ones
    int width = with_gain ? 2 * size + 1 : size + 1;
    for (int a = 0; a < size; ++a) {
      const double* row = hessian[axes[a]];
      system[a][size] = -row[STATE];
      for (int b = 0; b < size; ++b) {
        int axis = axes[b];
        double sum = p.noise2 * row[axis] / (p.independent * unit[axis] * unit[axis]) + (a == b) * own_noise2;
        for (int k = 0; k < size; ++k) sum += row[axes[k]] * prior[axes[k]][axis];
        system[a][b] = sum, system[a][size] += row[axis] * p.error[axis], system[a][size + 1 + b] = row[axis];
      }
    }
    for (int a = 0; a < size; ++a) {
      int pivot = a;
      for (int b = a + 1; b < size; ++b) pivot = fabs(system[b][a]) > fabs(system[pivot][a]) ? b : pivot;
      double per_pivot = 1 / system[pivot][a];
      for (int k = a; k < width; ++k) {
        double value = system[pivot][k] * per_pivot;
        system[pivot][k] = system[a][k], system[a][k] = value;
      }
      for (int b = 0; b < size; ++b) {
        double factor = b == a ? 0 : system[b][a];
        for (int k = a; k < width; ++k) system[b][k] -= factor * system[a][k];
      }
    }
  }

  FUNCTION void move(Problem& p, double boost) {
    ROLLED for (int a = 0; a < STATE; ++a) last_step[a] = step[a], step[a] *= boost, p.error[a] += step[a];
    // Cayley's transform is a rotation exactly, and needs no sine.
    double x = step[3] / 2, y = step[4] / 2, z = step[5] / 2, k = 2 / (1 + x * x + y * y + z * z);
    for (int a = 0; a < 3; ++a) {
      double* row = p.pose[a];
      double u = row[1] * z - row[2] * y, v = row[2] * x - row[0] * z, w = row[0] * y - row[1] * x;
      row[0] += k * (u + v * z - w * y), row[1] += k * (v + w * x - u * z), row[2] += k * (w + u * y - v * x);
      for (int b = 0; b < 3; ++b) row[3] += p.prior_pose[a][b] * step[b];
    }
    ROLLED for (int a = 0; a < POSE; ++a) p.twist[a] += step[POSE + a];
  }

  // Jacobi's rotations. They start from the last pass's directions, so few are needed.
  FUNCTION void find_directions(const Problem& p, const double* sums) {
    double (&m)[POSE][POSE + 1] = blocks[1];
    ROLLED for (int a = 0; a < POSE; ++a)
      for (int b = 0; b < POSE; ++b) m[a][b] = sums[8 * a + b];
    for (int sweep = 0; sweep < 4; ++sweep)
      for (int a = 0; a < POSE; ++a)
        for (int b = a + 1; b < POSE; ++b) {
          if (!(m[a][b] * m[a][b] > 1e-4 * m[a][a] * m[b][b] + 1e-12)) continue;
          double ratio = (m[b][b] - m[a][a]) / (2 * m[a][b]);
          double tangent = (ratio < 0 ? -1 : 1) / (fabs(ratio) + sqrt(ratio * ratio + 1));
          double c = 1 / sqrt(tangent * tangent + 1), s = tangent * c;
          auto rotate = [&](double& u, double& v) {
            double old = u;
            u = c * old - s * v, v = s * old + c * v;
          };
          for (int k = 0; k < POSE; ++k) rotate(m[k][a], m[k][b]), rotate(basis[k][a], basis[k][b]);
          for (int k = 0; k < POSE; ++k) rotate(m[a][k], m[b][k]);
        }
    ROLLED for (int k = 0; k < POSE; ++k) {
      double shift = basis[0][k] * basis[0][k] + basis[1][k] * basis[1][k] + basis[2][k] * basis[2][k];
      bool is_weak = m[k][k] < p.weak * sums[TALLIES + WEIGHT];
      guess.weak_shift[k] = float(is_weak * shift), guess.weak_turn[k] = float(is_weak * (1 - shift));
    }
  }

  FUNCTION void report(Problem& p, const double* sums) {
    eliminate(p, true);
    ROLLED for (int a = 0; a < STATE; ++a) {  // P - P G P
      double row[STATE] = {};
      for (int k = 0; k < size; ++k)
        for (int b = 0; b < size; ++b) row[b] += prior[a][axes[k]] * system[k][size + 1 + b];
      for (int b = 0; b <= a; ++b) {
        double left = prior[a][b];
        for (int k = 0; k < size; ++k) left -= row[k] * prior[axes[k]][b];
        p.posterior[a][b] = p.posterior[b][a] = left;
      }
    }
    ROLLED for (int a = 0; a < STATE; ++a) to_own_axes(p.posterior[a][0], p.posterior[a][1], p.posterior[a][2]);
    ROLLED for (int b = 0; b < STATE; ++b) to_own_axes(p.posterior[0][b], p.posterior[1][b], p.posterior[2][b]);
    ROLLED for (int k = 0; k < POSE; ++k) {
      p.support[k] = sums[9 * k], p.near[k] = sums[NEAR + k];
      for (int a = 0; a < POSE; ++a) p.directions[k][a] = basis[a][k];
    }
    for (int k = 0; k < 8; ++k) p.tallies[k] = sums[TALLIES + k];
  }
};
