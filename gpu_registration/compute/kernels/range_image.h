// A cloud as seen from a viewpoint: the nearest point in each direction. Planar data has one row.
#pragma once
#include "algebra.h"

struct Image {
  In<i64> pixels;
  int columns;

  FUNCTION int rows() const { return pixels.size / columns; }

  // Square pixels; rows cover half a turn of elevation.
  FUNCTION Cell pixel_of(Vec3 p) const {
    float per_radian = columns / (2 * PI), elevation = bearing(p.z, sqrtf(p.x * p.x + p.y * p.y));
    return {clamp(floor_int((bearing(p.y, p.x) + PI) * per_radian), 0, columns - 1),
            clamp(floor_int(elevation * per_radian + rows() / 2.f), 0, rows() - 1), 0};
  }

  // Calls visit(rank) for the filled pixels up to `across` columns and `up` rows from p's.
  template <class Visit>
  FUNCTION void around(Vec3 p, int across, int up, Visit visit) const {
    Cell c = pixel_of(p);
    for (int y = greater(c.y - up, 0); y <= lesser(c.y + up, rows() - 1); ++y)
      for (int x = c.x - across; x <= c.x + across; ++x) {
        i64 rank = pixels[y * columns + (x < 0 ? x + columns : x >= columns ? x - columns : x)];
        if (distance_of(rank) < FAR) visit(rank, y - c.y);
      }
  }
};

// `pixels` starts as bytes of 0x7F, which read as further than FAR.
SCATTER project_points(int i, In<Vec3> points, Pose pose, int columns, Out<i64> pixels) {
  Vec3 p = pose * points[i];
  Cell c = Image{{pixels.data, pixels.size}, columns}.pixel_of(p);
  atomic_min(pixels[c.y * columns + c.x], ranked(norm(p), i));
}
