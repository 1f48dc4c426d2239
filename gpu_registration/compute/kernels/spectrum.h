// The Angular Radon Spectrum, pair by pair and in linear time.
#pragma once
#include "algebra.h"

constexpr int ORDERS = 33;  // coefficients in one launch

// Adds e^-l I_k(l) e^(2ik phi) over the pairs (i, j > i), for k from `first_order` on: real parts,
// then imaginary. Row r of `bessel` holds the ORDERS values for d / (d + knee) = r / (rows - 1).
TILED_REDUCE(4, 66) pairwise_spectrum(int i, float* sums, In<Vec3> points, In<float> bessel,
                                      float knee, int first_order) {
  Vec3 p = points[i];
  int rows = bessel.size / ORDERS;
  const float* table = bessel.span(0, rows * ORDERS);
  for_each_tile(points, [&](const Vec3* tile, int first, int count) {
    float part[2 * ORDERS] = {};  // a tile's own sums keep the long ones accurate
    for (int j = greater(i + 1 - first, 0); j < count; j += LANES) {
      float turn_x[LANES], turn_y[LANES], x[LANES], y[LANES], share[LANES];
      int row[LANES];
      SIMD()
      for (int l = 0; l < LANES; ++l) {
        Vec3 d = tile[lesser(j + l, count - 1)] - p;
        float length2 = d.x * d.x + d.y * d.y, length = sqrtf(length2), s = 1 / greater(length2, 1e-30f);
        float place = length / (length + knee) * (rows - 1);
        int whole = clamp(floor_int(place), 0, rows - 2);
        row[l] = whole * ORDERS, share[l] = place - whole;
        turn_x[l] = (d.x * d.x - d.y * d.y) * s, turn_y[l] = 2 * d.x * d.y * s;
        x[l] = j + l < count, y[l] = 0;
      }
      auto turn = [&](int l) {
        float next = x[l] * turn_x[l] - y[l] * turn_y[l];
        y[l] = x[l] * turn_y[l] + y[l] * turn_x[l], x[l] = next;
      };
      for (int k = 0; k < first_order; ++k)
        for (int l = 0; l < LANES; ++l) turn(l);
#ifdef __CUDACC__
      UNROLL
#endif
      for (int k = 0; k < ORDERS; ++k) {
        float real = 0, imaginary = 0;
        SIMD(reduction(+ : real, imaginary))
        for (int l = 0; l < LANES; ++l) {
          float low = table[row[l] + k], value = low + share[l] * (table[row[l] + ORDERS + k] - low);
          real += value * x[l], imaginary += value * y[l];
          turn(l);
        }
        part[k] += real, part[ORDERS + k] += imaginary;
      }
    }
    for (int k = 0; k < 2 * ORDERS; ++k) sums[k] += part[k];
  });
}

FUNCTION void add_pair(float* to, const float* pair) {
#ifdef __CUDACC__
  to[0] += pair[0], to[1] += pair[1];
#else
  typedef float Two __attribute__((vector_size(8), aligned(4), may_alias));
  *(Two*)to += *(const Two*)pair;
#endif
}

// S(theta) for one direction: the points' projections, spread linearly over bins, and the bins'
// autocorrelation weighted by `taps`. Each item has its own `bins` floats of `scratch`, unless there
// are so few that they fit on a CPU's stack, where they stay in the cache.
// `xs` and `ys` are in bins; projections must stay taps.size + 2 bins clear of the ends.
MAP(16) projected_energy(int i, In<float> xs, In<float> ys, In<Vec3> directions, In<float> taps,
                         int bins, Out<float> scratch, Out<float> energy) {
  constexpr int BATCH = 16 * LANES;
  Vec3 direction = directions[i];
  constexpr int FEW = LANES > 1 ? 4096 : 0;
  float own[FEW + 1];
  float* mass = bins <= FEW ? own : scratch.span(i * bins, bins);
  for (int b = 0; b < bins; ++b) mass[b] = 0;
  int low = bins, high = 0, last = bins - taps.size - 2, n = xs.size;
  // Neighbouring points share bins, and their updates would wait on each other. Python hands
  // them over shuffled.
  for (int first = 0; first < n; first += BATCH) {
    int count = lesser(BATCH, n - first), bin[BATCH];
    float shares[2 * BATCH];
    const float *x = xs.span(first, count), *y = ys.span(first, count);
    SIMD(reduction(min : low) reduction(max : high))
    for (int k = 0; k < count; ++k) {
      float place = clamp(x[k] * direction.x + y[k] * direction.y + direction.z, 0.f, float(last));
      bin[k] = int(place), shares[2 * k + 1] = place - bin[k], shares[2 * k] = 1 - (place - bin[k]);
      low = lesser(low, bin[k]), high = greater(high, bin[k]);
    }
    for (int k = 0; k < count; ++k) add_pair(mass + bin[k], shares + 2 * k);
  }
  constexpr int TAPS = 12;
  const float* tap = taps.span(0, TAPS);
  float total = 0;
  SIMD(reduction(+ : total))
  for (int b = low; b <= high + 1; ++b) {
    float near = 0;
    UNROLL
    for (int t = 0; t < TAPS; ++t) near += tap[t] * mass[b + t];
    total += near * mass[b];
  }
  energy[i] = total;
}
