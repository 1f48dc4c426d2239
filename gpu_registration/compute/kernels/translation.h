// Branch and bound over translations. Lengths are in cells.
//
// `pyramid` is a stack of square grids. In level h, a cell holds the greatest value of level 0 in
// the 2^h by 2^h window that starts there.
#pragma once
#include "algebra.h"

// The marks of a cell near a target point. One that a map knows nothing of may have half as many.
constexpr int FULL_MARKS = 2;

// The translations from (x, y) to (x + 2^h - 1, y + 2^h - 1), under one of the rotations.
struct Box {
  using Scalar = int;
  int rotation, x, y;
};

struct Square {
  using Scalar = int;
  int x, y;
};

// Marks the cells whose centres lie within `radius` of a point. Racing writes agree.
SCATTER mark_near_points(int i, In<Vec3> points, Pose pose, float radius, int marks, int side, Out<u8> pyramid) {
  Vec3 p = pose * points[i];
  for (int y = greater(floor_int(p.y - radius), 0); y <= lesser(floor_int(p.y + radius), side - 1); ++y)
    for (int x = greater(floor_int(p.x - radius), 0); x <= lesser(floor_int(p.x + radius), side - 1); ++x)
      if (square(x + 0.5f - p.x) + square(y + 0.5f - p.y) <= radius * radius) pyramid[y * side + x] = u8(marks);
}

// One row of level `level`, from the level below.
MAP(256) pool_level(int y, int level, int side, Out<u8> pyramid) {
  int half = 1 << (level - 1);
  const u8* row = pyramid.span(((level - 1) * side + y) * side, side);
  const u8* above = pyramid.span(((level - 1) * side + lesser(y + half, side - 1)) * side, side);
  u8* pooled = pyramid.span((level * side + y) * side, side);
  SIMD()
  for (int x = 0; x < side; ++x) pooled[x] = greater(row[x], above[x]);
  SIMD()
  for (int x = 0; x < side - half; ++x) pooled[x] = greater(pooled[x], greater(row[x + half], above[x + half]));
}

// The marks that `count` cells, moved by (x, y), collect in one level; it gives up, with too few,
// once `least` is out of reach. A window that starts below zero is read from zero, which can only
// loosen a bound. The pyramid ends in a zero, where whatever lies outside is looked up.
FUNCTION int count_marks(const Square* cells, int count, int x, int y, In<u8> pyramid, int side,
                         int level, int least) {
  constexpr int RUN = 32;
  int size = 1 << level, start = level * side * side, marks = 0;
  auto place = [&](int k) {
    int column = cells[k].x + x, row = cells[k].y + y;
    bool reaches = (unsigned(column + size - 1) < unsigned(side + size - 1)) & (unsigned(row + size - 1) < unsigned(side + size - 1));
    return reaches ? start + clamp(row, 0, side) * side + greater(column, 0) : pyramid.size - 1;
  };
  int first = 0;
  for (; first + RUN <= count; first += RUN) {
    int places[RUN];
    SIMD_OR_UNROLL
    for (int k = 0; k < RUN; ++k) places[k] = place(first + k);
    UNROLL
    for (int k = 0; k < RUN; ++k) marks += pyramid[places[k]];
    if (marks + FULL_MARKS * (count - first - RUN) < least) return marks;
  }
  for (; first < count; ++first) marks += pyramid[place(first)];
  return marks;
}

// For each box: how many marks some translation in it could collect, and how many its centre does.
// If there is a pyramid of `allowed` places, the source's origin must lie on one.
MAP(128) bound_boxes(int i, In<Box> boxes, In<Square> turned, int points, In<u8> pyramid, int side,
                     int level, int least, In<u8> allowed, Cell origin, Out<Square> bounds) {
  Box box = boxes[i];
  const Square *cells = turned.span(box.rotation * points, points), eye = {origin.x, origin.y};
  auto count = [&](int shift, int at) {
    if (allowed.size && !count_marks(&eye, 1, box.x + shift, box.y + shift, allowed, side, at, 0)) return 0;
    return count_marks(cells, points, box.x + shift, box.y + shift, pyramid, side, at, least);
  };
  int upper = count(0, level);
  bounds[i] = {upper, upper < least ? 0 : level ? count((1 << level) / 2, 0) : upper};
}
