// What a sensor saw from one place: in each direction, how far space was free.
//
// Pixels are square. Rows cover half a turn of elevation; a laser has one row.
#pragma once
#include "algebra.h"

constexpr int MOST_SPREAD = 8;  // pixels to either side that one near point may cover

// The nearest and the furthest return in a pixel and around it; `near` is FAR if there is none.
// Rings are sparse, so space counts as seen through only between beams above and below.
// Elsewhere `far` is negative.
struct Beam {
  using Scalar = float;
  float near, far;

  FUNCTION bool is_seen() const { return near < FAR; }
  FUNCTION bool passes(float range, float slack) const { return far > 0 && range < near - slack; }
  FUNCTION bool hides(float range, float slack) const { return range > fabsf(far) + slack; }
  FUNCTION bool holds(float range, float slack) const { return (range >= near - slack) & !hides(range, slack); }
  // The same, but not in the gap between an edge and what lies behind it.
  FUNCTION bool confirms(float range, float slack) const {
    return holds(range, slack) & ((fabsf(far) < 2.5f * near) | (range < near + slack) | (range > fabsf(far) - slack));
  }
};

FUNCTION float slack_at(float range, float margin) { return margin + 0.03f * range; }

FUNCTION Cell pixel_of(Vec3 p, int columns, int rows, bool is_flat = false) {
  float per_radian = columns / (2 * PI);
  float elevation = is_flat ? 0 : bearing(p.z, sqrtf(p.x * p.x + p.y * p.y));
  return {clamp(floor_int((bearing(p.y, p.x) + PI) * per_radian), 0, columns - 1),
          clamp(floor_int(elevation * per_radian + rows / 2.f), 0, rows - 1), 0};
}

FUNCTION int wrapped_column(int x, int columns) { return x < 0 ? x + columns : x >= columns ? x - columns : x; }

// A point stands for `spacing` of surface, which is several pixels to each side when it is near.
struct Return {
  using Scalar = int;
  int column, row, spread, range;  // the last is a float's bits
};

MAP(4096) locate_returns(int i, In<Vec3> points, Vec3 eye, float spacing, int columns, int rows, Out<Return> returns) {
  Vec3 p = points[i] - eye;
  Cell c = pixel_of(p, columns, rows);
  float range = norm(p);
  returns[i] = {c.x, c.y, lesser(floor_int(spacing * columns / (4 * PI * range)), MOST_SPREAD), bits_of(range)};
}

// `nearest` starts as bytes of 0x7F, which read as further than FAR.
SCATTER mark_returns(int i, In<Return> returns, int columns, Out<int> nearest) {
  Return r = returns[i];
  for (int x = r.column - r.spread; x <= r.column + r.spread; ++x)
    atomic_min(nearest[r.row * columns + wrapped_column(x, columns)], r.range);
}

constexpr int RUN = 20;  // pixels of a row that one work-item takes; columns are a multiple of it

// Each pixel's Beam, from the returns up to one column and two rows away.
MAP(256) gather_beams(int i, In<int> nearest, int columns, int rows, Out<Beam> beams) {
  int y = i * RUN / columns, first = i * RUN % columns;
  float below[RUN + 2], above[RUN + 2], near[RUN + 2], far[RUN + 2];
  UNROLL
  for (int k = 0; k < RUN + 2; ++k) near[k] = FAR, far[k] = 0, below[k] = above[k] = rows > 1 ? FAR : 0;
  for (int row = greater(y - 2, 0); row <= lesser(y + 2, rows - 1); ++row) {
    const int* line = nearest.span(row * columns, columns);
    float ranges[RUN + 2];
    ranges[0] = float_of(line[wrapped_column(first - 1, columns)]);
    ranges[RUN + 1] = float_of(line[wrapped_column(first + RUN, columns)]);
    SIMD_OR_UNROLL
    for (int k = 0; k < RUN; ++k) ranges[k + 1] = float_of(line[first + k]);
    SIMD_OR_UNROLL
    for (int k = 0; k < RUN + 2; ++k) {
      near[k] = lesser(near[k], ranges[k]), far[k] = greater(far[k], ranges[k] < FAR ? ranges[k] : 0);
      below[k] = lesser(below[k], row < y ? ranges[k] : FAR), above[k] = lesser(above[k], row > y ? ranges[k] : FAR);
    }
  }
  Beam* out = beams.span(i * RUN, RUN);
  SIMD_OR_UNROLL
  for (int k = 0; k < RUN; ++k) {
    float under = lesser(lesser(below[k], below[k + 1]), below[k + 2]);
    float over = lesser(lesser(above[k], above[k + 1]), above[k + 2]);
    float furthest = greater(greater(far[k], far[k + 1]), far[k + 2]);
    out[k].near = lesser(lesser(near[k], near[k + 1]), near[k + 2]);
    out[k].far = greater(under, over) < FAR ? furthest : -furthest;
  }
}

struct VisibilityImages {
  In<Beam> beams;
  int columns, rows;

  FUNCTION static int before(int latest, int back, int count) { return latest - back + (back > latest ? count : 0); }
  FUNCTION Beam towards(int sight, Vec3 p) const {
    Cell c = pixel_of(p, columns, rows, rows == 1);
    return beams[(sight * rows + c.y) * columns + c.x];
  }
};

// Counts a point as lying in space seen free, on what was seen, or behind it. Of several sights the
// latest that reaches it decides; `latest` indexes both the beams and `to_eyes`.
FUNCTION void count_visibility(float* sums, Vec3 moved, In<Pose> to_eyes, int latest, VisibilityImages sights, float margin) {
  bool is_hidden = false;
  for (int back = 0; back < to_eyes.size; ++back) {
    int sight = VisibilityImages::before(latest, back, to_eyes.size);
    Vec3 p = to_eyes[sight] * moved;
    Beam beam = sights.towards(sight, p);
    float range = norm(p), slack = slack_at(range, margin);
    if (!beam.is_seen()) continue;
    if (beam.passes(range, slack)) return void(sums[0] += 1);
    if (beam.holds(range, slack)) return void(sums[1] += 1);
    is_hidden |= beam.hides(range, slack);
  }
  sums[2] += is_hidden;
}

REDUCE(512, 3) compare_with_sights(int i, float* sums, In<Vec3> points, int stride, Pose pose, In<Pose> to_eyes, int latest,
                                   In<Beam> beams, int columns, int rows, float margin) {
  count_visibility(sums, pose * points[i * stride], to_eyes, latest, {beams, columns, rows}, margin);
}

// Flags every so many of the latest sight's points, if they come along with the sensor.
//
// Such a point is `close` and lies in space that was just seen free, as a follower does. Or it has
// kept its place in the sensor's frame, to within half the way travelled, through the sights before.
// So has a floor or a corridor's wall; but that runs on along the way, and the earlier sight saw a
// surface where the point now is. A point that has moved by less than `telling`, as a near one in a
// turn, gets no such benefit.
MAP(2048) flag_carried(int i, In<Vec3> points, int stride, Vec3 eye, In<Pose> to_eyes, int latest,
                       In<Beam> beams, int columns, int rows, float margin, float close, float telling,
                       Out<int> flags) {
  constexpr int MOST_BACK = 2;
  VisibilityImages sights{beams, columns, rows};
  Vec3 p = points[i] - eye;
  float range = norm(p);
  bool is_compared = false, is_carried = false;
  for (int back = 1; i % stride == 0 && back < lesser(to_eyes.size, MOST_BACK + 1); ++back) {
    int then = VisibilityImages::before(latest, back, to_eyes.size);
    Vec3 was = to_eyes[then] * p, way = was - p;
    Beam there = sights.towards(then, was), here = sights.towards(then, p);
    if (range < close && there.passes(norm(was), 3 * margin)) return void(flags[i] = 1);
    if (!here.is_seen()) continue;  // the other half of a turn, or another lidar's
    float wobble = clamp(norm(to_eyes[then].position()) / 2, margin / 2, 3 * margin);
    if (fabsf(here.near - range) > wobble) return void(flags[i] = 0);
    if (is_compared) continue;
    Vec3 ahead = p + unit(way) * (2.5f * margin), astern = p + p - ahead;
    Vec3 left = to_eyes[then].rotate_back(p - to_eyes[then].position());
    bool stood = there.confirms(norm(was), margin) || sights.towards(latest, left).confirms(norm(left), margin);
    bool runs_on = sights.towards(latest, ahead).confirms(norm(ahead), margin / 2) ||
                   sights.towards(latest, astern).confirms(norm(astern), margin / 2);
    is_compared = true, is_carried = !(stood && runs_on && norm(way) > telling);
    if (!is_carried) break;
  }
  flags[i] = is_carried;
}

// Flags the points that neither of two sights saw. Both were taken from `eye`.
MAP(4096) flag_unseen(int i, In<Vec3> points, Vec3 eye, In<Beam> beams, int columns, int rows, int other,
                      float margin, Out<int> flags) {
  Vec3 p = points[i] - eye;
  Cell c = pixel_of(p, columns, rows);
  int pixel = c.y * columns + c.x;
  Beam first = {beams[pixel].near, beams[pixel].far};
  Beam second = {beams[pixel + other * rows * columns].near, beams[pixel + other * rows * columns].far};
  flags[i] = !(first.confirms(norm(p), margin) | second.confirms(norm(p), margin));
}
