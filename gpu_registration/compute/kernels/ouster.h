// Ouster ranges to points in the lidar frame.
#pragma once
#include "algebra.h"

// `ranges` are millimetres, column by column. `turns` has the cosine and sine of each column's
// encoder angle; `beams` each row's direction at angle zero; `origin` is where the beams start.
MAP(4096) ranges_to_points(int i, In<int> ranges, In<Vec3> turns, In<Vec3> beams, Vec3 origin,
                           Out<Vec3> points, Out<int> flags) {
  Vec3 turn = turns[i / beams.size];
  Vec3 p = origin + beams[i % beams.size] * (ranges[i] / 1000.f - norm(origin));
  points[i] = {turn.x * p.x - turn.y * p.y, turn.y * p.x + turn.x * p.y, p.z};
  flags[i] = ranges[i] > 0;
}
