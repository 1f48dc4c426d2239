// Fast point feature histograms (Rusu, Blodow and Beetz, 2009), and matching them.
#pragma once
#include "neighbours.h"

constexpr int BINS = 11, FEATURES = 3 * BINS;
constexpr int QUERIES = 4;  // that one work-item matches, so that each load serves several

struct Histogram {
  using Scalar = float;
  float bins[FEATURES];
};

FUNCTION int bin_of(float share) { return clamp(floor_int(share * BINS), 0, BINS - 1); }

// A point's own histogram of three angles to its neighbours. Each pair's normals are turned to
// face alike, so that no viewpoint is needed. `relief` is the share of pairs that are not flat.
MAP(32) own_histograms(int i, In<Vec3> points, In<Surface> surfaces, In<Entry> entries,
                       In<int> starts, float per_metre, int planar, float radius,
                       Out<Histogram> histograms, Out<float> relief) {
  Vec3 p = points[i], normal = surfaces[i].normal;
  float* bins = histograms[i].bins;
  for (int k = 0; k < FEATURES; ++k) bins[k] = 0;
  float bound = radius * radius, pairs = 0, bent = 0;
  if (norm2(normal) > 0)
    Grid{entries, starts, per_metre, planar != 0}.search(p, bound, [&](const Entry& entry, float distance2) {
      if (!(distance2 <= bound && distance2 > 0)) return;
      Vec3 other = surfaces[entry.index].normal, d = (entry.point - p) * (1 / sqrtf(distance2));
      if (norm2(other) == 0) return;
      Vec3 u = normal * (dot(normal, d) < 0 ? -1.f : 1.f), v = unit(cross(d, u));
      other = other * (dot(other, u) < 0 ? -1.f : 1.f);
      float rise = dot(u, d), facing = dot(u, other);
      bins[bin_of(rise)] += 1;
      bins[BINS + bin_of(0.5f + 0.5f * dot(v, other))] += 1;
      bins[2 * BINS + bin_of(0.5f + bearing(dot(cross(u, v), other), facing) / PI)] += 1;
      pairs += 1, bent += rise > 0.15f || facing < 0.95f;
    });
  for (int k = 0; k < FEATURES; ++k) bins[k] /= greater(pairs, 1.f);
  relief[i] = pairs < 5 ? 0 : bent / pairs;
}

// A keypoint's own histogram plus its neighbours', weighted by one over their distance. The square
// root makes distances between descriptors Hellinger's. Row k of `descriptors` holds feature k.
MAP(32) describe_keypoints(int i, In<int> keypoints, In<Vec3> points, In<Histogram> histograms,
                           In<Entry> entries, In<int> starts, float per_metre, int planar,
                           float radius, Out<float> descriptors) {
  float sums[FEATURES] = {}, bound = radius * radius, total = 0;
  Grid{entries, starts, per_metre, planar != 0}.search(points[keypoints[i]], bound, [&](const Entry& entry, float distance2) {
    if (!(distance2 <= bound && distance2 > 0)) return;
    float weight = 1 / sqrtf(distance2);
    const float* bins = histograms[entry.index].bins;
    SIMD_OR_UNROLL
    for (int k = 0; k < FEATURES; ++k) sums[k] += weight * bins[k];
  });
  UNROLL
  for (int k = 0; k < BINS; ++k) total += sums[k];
  const float* own = histograms[keypoints[i]].bins;
  SIMD_OR_UNROLL
  for (int k = 0; k < FEATURES; ++k)
    descriptors[k * keypoints.size + i] = sqrtf((own[k] + sums[k] / greater(total, 1e-20f)) / 2);
}

// Descriptors all have one length, so the nearest has the greatest dot product. Item i takes
// queries QUERIES i and on. There must be a multiple of 32 targets.
MAP(4) match_descriptors(int i, In<float> queries, In<float> targets, Out<int> nearest) {
  constexpr int WIDE = 2 * LANES;
  int count = nearest.size, candidates = targets.size / FEATURES, first = QUERIES * i;
  float best[QUERIES][WIDE] = {};
  int where[QUERIES][WIDE] = {};
  for (int j = 0; j < candidates; j += WIDE) {
    float dots[QUERIES][WIDE] = {};
    for (int k = 0; k < FEATURES; ++k) {
      const float* row = targets.span(k * candidates + j, WIDE);
      UNROLL
      for (int q = 0; q < QUERIES; ++q) {
        float value = queries[k * count + lesser(first + q, count - 1)];
        SIMD_OR_UNROLL
        for (int l = 0; l < WIDE; ++l) dots[q][l] += value * row[l];
      }
    }
    UNROLL
    for (int q = 0; q < QUERIES; ++q) {
      SIMD_OR_UNROLL
      for (int l = 0; l < WIDE; ++l) {
        where[q][l] = dots[q][l] > best[q][l] ? j + l : where[q][l];
        best[q][l] = greater(dots[q][l], best[q][l]);
      }
    }
  }
  UNROLL
  for (int q = 0; q < QUERIES; ++q) {
    i64 winner = ranked(FAR, 0);
    for (int l = 0; l < WIDE; ++l) winner = lesser(winner, ranked(greater(4 - best[q][l], 0.f), where[q][l]));
    if (first + q < count) nearest[first + q] = index_of(winner);
  }
}
