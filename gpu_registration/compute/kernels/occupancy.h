// Ray tracing into a log-odds grid. Lengths are in cells.
//
// A cell's low byte is its log-odds in tenths, plus 128, or 0 if it was never seen. Its high byte
// names the last view that changed it, so a view changes a cell once: hits first, then misses.
// Work-items that race for a cell all write the same value.
#pragma once
#include "algebra.h"

// A ray is (x, y, kind): where it ends, and whether it found an obstacle, crossed free space or both.
constexpr int HITS = 1, CLEARS = 2;

FUNCTION void observe(u16& cell, int view, int change) {
  int old = cell, odds = old & 255;
  int updated = view << 8 | clamp((odds ? odds : 128) + change, 128 - 30, 128 + 40);
  cell = u16(old >> 8 == view ? old : updated);
}

SCATTER mark_hits(int i, In<Vec3> rays, Pose pose, int width, int view, Out<u16> cells) {
  Cell end = cell_of(pose * Vec3{rays[i].x, rays[i].y, 0});
  bool inside = end.x >= 0 && end.x < width && end.y >= 0 && end.y < cells.size / width;
  if (inside && (floor_int(rays[i].z) & HITS)) observe(cells[end.y * width + end.x], view, 9);
}

// Stops short of the end, so that rays which graze a wall do not wear it away.
SCATTER trace_misses(int i, In<Vec3> rays, Pose pose, int width, int view, Out<u16> cells) {
  if (!(floor_int(rays[i].z) & CLEARS)) return;
  Vec3 start = pose.position(), ray = pose.rotate({rays[i].x, rays[i].y, 0});
  float length = greater(fabsf(ray.x), fabsf(ray.y));
  int height = cells.size / width, steps = lesser(floor_int(length - 0.5f), width + height);
  if (steps < 1 || !(length < FAR && fabsf(start.x) < 1e6f && fabsf(start.y) < 1e6f)) return;
  constexpr float ONE = 65536;  // 16 bits of fraction
  i64 x = i64(start.x * ONE), y = i64(start.y * ONE);
  int dx = floor_int(ray.x / length * ONE + 0.5f), dy = floor_int(ray.y / length * ONE + 0.5f);
  for (int step = 0; step < steps; ++step, x += dx, y += dy) {
    unsigned column = unsigned(x >> 16), row = unsigned(y >> 16);
    if (column >= unsigned(width) || row >= unsigned(height)) return;
    observe(cells[row * width + column], view, -4);
  }
}

// Copies row y of a grid into a larger one, where its first cell lies at `offset`.
MAP(64) copy_grid_row(int y, In<u16> cells, int width, int new_width, int offset, Out<u16> grown) {
  for (int x = 0; x < width; ++x) grown[offset + y * new_width + x] = cells[y * width + x];
}
