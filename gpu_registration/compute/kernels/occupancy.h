// Ray tracing into a log-odds grid (Thrun, Burgard and Fox, Probabilistic Robotics, section 9.2):
// l <- clamp(l + change). Lengths are in cells, and log-odds in tenths of a nat.
//
// A cell's low byte is its log-odds plus EVEN_ODDS, or 0 if it is unknown. Its high byte is the tag
// of the last scan that changed it, so a scan changes a cell once: hits first, then misses.
// Work-items that race for a cell all write the same value.
#pragma once
#include "algebra.h"

constexpr int EVEN_ODDS = 128;

// A ray is (x, y, kind): where it ends, and whether it found an obstacle, crossed free space or both.
constexpr int HITS = 1, CLEARS = 2;
FUNCTION bool has_kind(Vec3 ray, int kind) { return floor_int(ray.z) & kind; }

FUNCTION void update_cell(u16& cell, int tag, int change, int min_log_odds, int max_log_odds) {
  int old = cell;
  int old_byte = old & 255;
  int log_odds = old_byte ? old_byte - EVEN_ODDS : 0;
  int updated = tag << 8 | (clamp(log_odds + change, min_log_odds, max_log_odds) + EVEN_ODDS);
  cell = u16(old >> 8 == tag ? old : updated);
}

SCATTER mark_hits(int i, In<Vec3> rays, Pose T_grid_scan, int width, int tag, int change, int min_log_odds,
                  int max_log_odds, Out<u16> cells) {
  if (!has_kind(rays[i], HITS)) return;
  Cell end = cell_of(T_grid_scan * Vec3{rays[i].x, rays[i].y, 0});
  int height = cells.size / width;
  if (end.x < 0 || end.x >= width || end.y < 0 || end.y >= height) return;
  update_cell(cells[end.y * width + end.x], tag, change, min_log_odds, max_log_odds);
}

// Steps one cell at a time along the ray's longer axis, in fixed point. It stops short of the end,
// so that rays which graze a wall do not wear it away.
SCATTER trace_misses(int i, In<Vec3> rays, Pose T_grid_scan, int width, int tag, int change, int min_log_odds,
                     int max_log_odds, Out<u16> cells) {
  if (!has_kind(rays[i], CLEARS)) return;
  Vec3 start = T_grid_scan.position();
  Vec3 ray = T_grid_scan.rotate({rays[i].x, rays[i].y, 0});
  float length = greater(fabsf(ray.x), fabsf(ray.y));
  int height = cells.size / width;
  int steps = lesser(floor_int(length - 0.5f), width + height);
  bool is_finite = length < FAR && fabsf(start.x) < 1e6f && fabsf(start.y) < 1e6f;
  if (steps < 1 || !is_finite) return;

  constexpr int FRACTION_BITS = 16;
  constexpr float ONE = 1 << FRACTION_BITS;
  i64 x = i64(start.x * ONE), y = i64(start.y * ONE);
  int dx = floor_int(ray.x / length * ONE + 0.5f), dy = floor_int(ray.y / length * ONE + 0.5f);
  for (int step = 0; step < steps; ++step, x += dx, y += dy) {
    unsigned column = unsigned(x >> FRACTION_BITS), row = unsigned(y >> FRACTION_BITS);
    if (column >= unsigned(width) || row >= unsigned(height)) return;
    update_cell(cells[row * width + column], tag, change, min_log_odds, max_log_odds);
  }
}

// Copies row y of a grid into a larger one, in which the grid's first cell lies at `offset`.
MAP(64) copy_grid_row(int y, In<u16> cells, int width, int new_width, int offset, Out<u16> grown) {
  for (int x = 0; x < width; ++x) grown[offset + y * new_width + x] = cells[y * width + x];
}
