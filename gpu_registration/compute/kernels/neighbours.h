// Exact nearest neighbours, on a hashed grid and by brute force, and surfaces from them.
//
// Points are sorted into buckets. The cells of one row along x fall into consecutive buckets, so
// a run of cells is one stretch of memory. Rows may share buckets; each entry names its row.
#pragma once
#include "algebra.h"

constexpr int MOST_NEIGHBOURS = 32;

struct Entry {
  using Scalar = float;
  Vec3 point;
  int index, row;
};

// A zero normal means that the neighbours span no surface.
struct Surface {
  using Scalar = float;
  Vec3 normal;
  float curvature;  // the share of the variance that lies across the surface
};

FUNCTION int row_of(int y, int z) { return int(unsigned(y) << 16 ^ (z & 0xFFFF)); }
FUNCTION int bucket_of(int row, int x, int buckets) { return (hash_of(row) + x) & (buckets - 1); }

SCATTER count_buckets(int i, In<Vec3> points, float per_metre, Out<int> counts, Out<int> places) {
  Cell c = cell_of(points[i] * per_metre);
  places[i] = atomic_add(counts[bucket_of(row_of(c.y, c.z), c.x, counts.size)], 1);
}

MAP(4096) fill_buckets(int i, In<Vec3> points, float per_metre, In<int> starts, In<int> places,
                       Out<Entry> entries) {
  Cell c = cell_of(points[i] * per_metre);
  int row = row_of(c.y, c.z);
  entries[starts[bucket_of(row, c.x, starts.size - 1)] + places[i]] = {points[i], i, row};
}

struct Grid {
  In<Entry> entries;
  In<int> starts;
  float per_metre;
  bool planar;

  // Calls visit(entry, distance squared) once for every point within the square root of
  // `bound`, and for some beyond. `visit` may lower `bound`. Rows are taken nearest first.
  template <class Visit>
  FUNCTION void search(Vec3 query, const float& bound, Visit visit) const {
    Vec3 q = query * per_metre;
    Cell home = cell_of(q);
    Vec3 inside = q - corner_of(home);
    float scale = per_metre * per_metre * 1.001f;
    int reach = lesser(floor_int(sqrtf(bound * scale)) + 1, 1000);
    for (int k = 0; k <= (planar ? 0 : 2 * reach); ++k) {
      float gap_z;
      int z = home.z + outwards(k, inside.z, gap_z);
      if (!(gap_z * gap_z <= bound * scale)) break;
      for (int j = 0; j <= 2 * reach; ++j) {
        float gap_y;
        int y = home.y + outwards(j, inside.y, gap_y);
        float left = bound * scale - gap_z * gap_z - gap_y * gap_y;
        if (!(left >= 0)) break;
        float half = sqrtf(left) + 1e-3f;
        along_row(row_of(y, z), floor_int(q.x - half), floor_int(q.x + half), query, visit);
      }
    }
  }

  // The k-th nearest cell to a place `inside` the home cell, and the gap to it.
  static FUNCTION int outwards(int k, float inside, float& gap) {
    int step = (k + 1) / 2;
    bool up = (k & 1) == (inside > 0.5f);
    gap = greater(up ? step - inside : step - 1 + inside, 0.f);
    return up ? step : -step;
  }

  template <class Visit>
  FUNCTION void along_row(int row, int from, int to, Vec3 query, Visit& visit) const {
    int buckets = starts.size - 1, bucket = bucket_of(row, from, buckets);
    for (int left = lesser(to - from + 1, buckets); left > 0; bucket = 0) {
      int run = lesser(left, buckets - bucket);
      for (int e = starts[bucket], end = starts[bucket + run]; e < end; ++e) {
        const Entry& entry = entries[e];
        visit(entry, entry.row == row ? norm2(entry.point - query) : 2 * FAR);
      }
      left -= run;
    }
  }

  // The index of the nearest point within `reach`, or -1.
  FUNCTION int nearest(Vec3 query, float reach) const {
    float bound = reach * reach;
    i64 best = ranked(bound, -1);
    search(query, bound, [&](const Entry& entry, float distance2) {
      best = lesser(best, ranked(distance2, entry.index));
      bound = distance_of(best);
    });
    return index_of(best);
  }

  // Fills `best` with the k nearest within `reach`, nearest first; the rest have index -1.
  // Most queries are answered by the cells next to them, so the search widens only on need.
  FUNCTION void k_nearest(Vec3 query, float reach, int k, i64* best) const {
    for (float radius = lesser(reach, 1 / per_metre);; radius = lesser(reach, 2 * radius)) {
      float bound = radius * radius;
      int found = 0;
      search(query, bound, [&](const Entry& entry, float distance2) {
        if (!(distance2 <= bound)) return;
        i64 rank = ranked(distance2, entry.index);
        if (found == k && rank > best[k - 1]) return;
        int at = found < k ? found++ : k - 1;
        for (; at > 0 && best[at - 1] > rank; --at) best[at] = best[at - 1];
        best[at] = rank;
        if (found == k) bound = distance_of(best[k - 1]);
      });
      if (found < k && radius < reach) continue;
      for (; found < k; ++found) best[found] = ranked(FAR, -1);
      return;
    }
  }
};

MAP(128) nearest_on_grid(int i, In<Vec3> queries, Pose pose, In<Entry> entries, In<int> starts,
                         float per_metre, int planar, float reach, Out<int> nearest) {
  nearest[i] = Grid{entries, starts, per_metre, planar != 0}.nearest(pose * queries[i], reach);
}

TILED_MAP(32) nearest_by_brute_force(int i, In<Vec3> queries, Pose pose, In<Vec3> points,
                                     float reach, Out<int> nearest) {
  Vec3 query = pose * queries[i];
  i64 best = ranked(reach * reach, -1);
  for_each_tile(points, [&](const Vec3* tile, int first, int count) {
    i64 least = best;
    SIMD(reduction(min : least))
    for (int k = 0; k < count; ++k) least = lesser(least, ranked(norm2(tile[k] - query), first + k));
    best = least;
  });
  nearest[i] = index_of(best);
}

MAP(32) k_nearest_on_grid(int i, In<Vec3> queries, In<Entry> entries, In<int> starts,
                          float per_metre, int planar, float reach, int k, Out<int> neighbours) {
  i64 best[MOST_NEIGHBOURS];
  Grid{entries, starts, per_metre, planar != 0}.k_nearest(queries[i], reach, k, best);
  for (int j = 0; j < k; ++j) neighbours[i * k + j] = index_of(best[j]);
}

// PCA over each query's k neighbours. Normals face `viewpoint`.
MAP(128) fit_surfaces(int i, In<Vec3> queries, In<Vec3> points, In<int> neighbours, int k,
                      int planar, Vec3 viewpoint, Out<Surface> surfaces) {
  Vec3 query = queries[i], sum = {};
  Symmetric scatter = {};
  int count = 0;
  for (; count < k && neighbours[i * k + count] >= 0; ++count) {
    Vec3 d = points[neighbours[i * k + count]] - query;
    sum = sum + d;
    scatter.add_outer(d);
  }
  scatter.add_outer(sum, -1.f / greater(count, 1));
  Shape shape = shape_of(scatter, planar);
  float total = shape.across + shape.wide + (planar ? 0 : shape.narrow);
  bool spans = count >= (planar ? 3 : 4) && shape.narrow > 0.01f * shape.wide;
  float sign = !spans ? 0 : dot(shape.normal, query - viewpoint) > 0 ? -1 : 1;
  surfaces[i] = {shape.normal * sign, shape.across / greater(total, 1e-30f)};
}
