// Branch and bound over translations. Lengths are in cells.
//
// `pyramid` is a stack of square grids. In level h, a cell holds the greatest value of level 0 in
// the 2^h by 2^h window that starts there.
#pragma once
#include "algebra.h"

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
SCATTER mark_near_points(int i, In<Vec3> points, Pose pose, float radius, int side, Out<u8> pyramid) {
  Vec3 p = pose * points[i];
  for (int y = greater(floor_int(p.y - radius), 0); y <= lesser(floor_int(p.y + radius), side - 1); ++y)
    for (int x = greater(floor_int(p.x - radius), 0); x <= lesser(floor_int(p.x + radius), side - 1); ++x)
      if (square(x + 0.5f - p.x) + square(y + 0.5f - p.y) <= radius * radius) pyramid[y * side + x] = 1;
}

// One row of level `level`, from the level below.
MAP(256) pool_level(int y, int level, int side, Out<u8> pyramid) {
  int half = 1 << (level - 1);
  const u8* row = pyramid.span(((level - 1) * side + y) * side, side);
  const u8* above = pyramid.span(((level - 1) * side + lesser(y + half, side - 1)) * side, side);
  u8* pooled = pyramid.span((level * side + y) * side, side);
  SIMD()
  for (int x = 0; x < side; ++x) pooled[x] = row[x] | above[x];
  SIMD()
  for (int x = 0; x < side - half; ++x) pooled[x] |= row[x + half] | above[x + half];
}

// For each box: how many points some translation in it could match, and how many its centre does.
// A window that starts below zero is read from zero, which can only loosen the bound.
MAP(64) bound_boxes(int i, In<Box> boxes, In<Square> turned, int points, In<u8> pyramid, int side,
                    int level, Out<Square> bounds) {
  Box box = boxes[i];
  const Square* cells = turned.span(box.rotation * points, points);
  const u8 *exact = pyramid.span(0, side * side), *pooled = pyramid.span(level * side * side, side * side);
  int size = 1 << level, upper = 0, centre = 0;
  for (int k = 0; k < points; ++k) {
    int x = cells[k].x + box.x, y = cells[k].y + box.y;
    bool reaches = (unsigned(x + size - 1) < unsigned(side + size - 1)) & (unsigned(y + size - 1) < unsigned(side + size - 1));
    if (!reaches) continue;
    upper += pooled[greater(y, 0) * side + greater(x, 0)];
    x += size / 2, y += size / 2;
    if ((unsigned(x) < unsigned(side)) & (unsigned(y) < unsigned(side))) centre += exact[y * side + x];
  }
  bounds[i] = {upper, centre};
}
