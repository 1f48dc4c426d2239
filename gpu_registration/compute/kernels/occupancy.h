// Ray tracing into a log-odds grid (Thrun, Burgard and Fox, Probabilistic Robotics, section 9.2):
// l <- clamp(l + change). Lengths are in cells, and log-odds in tenths of a nat.
//
// A cell's low byte is its log-odds plus EVEN_ODDS, or 0 if it is unknown. Its high byte is the tag
// of the last scan that changed it, so a scan changes a cell once: hits first, then misses. It is 0
// while no ray has touched the cell.
// Work-items that race for a cell all write the same value.
#pragma once
#include "algebra.h"

constexpr int EVEN_ODDS = 128;

// A ray is (x, y, kind): where it ends, and whether it found an obstacle, crossed free space or both.
// The higher bits of its kind count the intervals between beams from this ray to the next one. They
// are 0 unless the two are neighbours. See mapping/grid/rays.py.
constexpr int HITS = 1, CLEARS = 2, INTERVAL = 4;
FUNCTION bool has_kind(Vec3 ray, int kind) { return floor_int(ray.z) & kind; }
FUNCTION int intervals_to_next(Vec3 ray) { return floor_int(ray.z) / INTERVAL; }

constexpr int OUTSIDE = -1;

// The index of the cell in which a ray ends, or OUTSIDE.
FUNCTION int end_cell(Vec3 ray, const Pose& T_grid_scan, int width, int height) {
  Cell end = cell_of(T_grid_scan * Vec3{ray.x, ray.y, 0});
  bool is_inside = end.x >= 0 && end.x < width && end.y >= 0 && end.y < height;
  return is_inside ? end.y * width + end.x : OUTSIDE;
}

// Calls visit(index) for each cell from `start` to `start + line`, but for the share `skipped` at first.
// It steps along the longer axis from the middle of one cell to the next, in fixed point. It stops short
// of the end, so that rays which graze a wall do not wear it away.
template <class Visit>
FUNCTION void for_each_cell_on(Vec3 start, Vec3 line, float skipped, int width, int height, Visit visit) {
  bool is_along_x = fabsf(line.x) >= fabsf(line.y);
  float from = is_along_x ? start.x : start.y;
  float advance = is_along_x ? line.x : line.y;
  float length = fabsf(advance);
  float to_middle = (floorf(from) + 0.5f - from) * (advance < 0 ? -1 : 1);  // in steps
  int steps = lesser(floor_int(length - to_middle - 0.5f), width + height);
  bool is_finite = fabsf(line.x) + fabsf(line.y) < FAR && fabsf(start.x) < 1e6f && fabsf(start.y) < 1e6f;
  if (steps < 1 || !is_finite) return;

  constexpr int FRACTION_BITS = 16;
  constexpr float ONE = 1 << FRACTION_BITS;
  int dx = floor_int(line.x / length * ONE + 0.5f), dy = floor_int(line.y / length * ONE + 0.5f);
  int first_step = floor_int(skipped * length);
  i64 x = i64(start.x * ONE) + floor_int(to_middle * dx) + i64(first_step) * dx;
  i64 y = i64(start.y * ONE) + floor_int(to_middle * dy) + i64(first_step) * dy;
  for (int step = first_step; step < steps; ++step, x += dx, y += dy) {
    unsigned column = unsigned(x >> FRACTION_BITS), row = unsigned(y >> FRACTION_BITS);
    if (column >= unsigned(width) || row >= unsigned(height)) return;
    visit(int(row * width + column));
  }
}

// Calls visit(index) for the cells between ray i and the next, if they are neighbours: as far as both
// reach, and as far as the beams between them are at most `max_gap` apart.
//
// With the chord c between their unit directions and n intervals, beams are r c / n apart at range r.
template <class Visit>
FUNCTION void for_each_cell_between(int i, In<Vec3> rays, const Pose& T_grid_scan, float max_gap, int width,
                                    int height, Visit visit) {
  constexpr float LINE_SPACING = 0.7f;  // lines this close miss no cell, even along a diagonal
  constexpr int MAX_LINES = 64;
  int intervals = intervals_to_next(rays[i]);
  if (intervals < 1) return;
  Vec3 next = rays[i + 1 < rays.size ? i + 1 : 0];
  Vec3 first = T_grid_scan.rotate({rays[i].x, rays[i].y, 0});
  Vec3 second = T_grid_scan.rotate({next.x, next.y, 0});
  float first_range = norm(first), second_range = norm(second);
  if (!(first_range > 1 && second_range > 1)) return;

  Vec3 direction = first * (1 / first_range);
  Vec3 across = second * (1 / second_range) - direction;
  float chord = greater(norm(across), 1e-6f);
  float far = lesser(lesser(first_range, second_range), max_gap * intervals / chord);
  float near = LINE_SPACING / chord;  // nearer, the two rays leave no cell out
  int lines = lesser(floor_int(far * chord / LINE_SPACING), MAX_LINES);
  for (int line = 1; line <= lines; ++line) {
    Vec3 between = direction + across * (line / (lines + 1.f));
    for_each_cell_on(T_grid_scan.position(), between * far, near / far, width, height, visit);
  }
}

FUNCTION int log_odds_of(int cell) { return cell & 255 ? (cell & 255) - EVEN_ODDS : 0; }

FUNCTION void update_cell(u16& cell, int tag, int change, int min_log_odds, int max_log_odds) {
  int old = cell;
  int updated = tag << 8 | (clamp(log_odds_of(old) + change, min_log_odds, max_log_odds) + EVEN_ODDS);
  cell = u16(old >> 8 == tag ? old : updated);
}

SCATTER mark_hits(int i, In<Vec3> rays, Pose T_grid_scan, int width, int tag, int change, int min_log_odds,
                  int max_log_odds, Out<u16> cells) {
  if (!has_kind(rays[i], HITS)) return;
  int end = end_cell(rays[i], T_grid_scan, width, cells.size / width);
  if (end != OUTSIDE) update_cell(cells[end], tag, change, min_log_odds, max_log_odds);
}

SCATTER trace_misses(int i, In<Vec3> rays, Pose T_grid_scan, int width, int tag, int change, int min_log_odds,
                     int max_log_odds, Out<u16> cells) {
  if (!has_kind(rays[i], CLEARS)) return;
  Vec3 ray = T_grid_scan.rotate({rays[i].x, rays[i].y, 0});
  for_each_cell_on(T_grid_scan.position(), ray, 0, width, cells.size / width,
                   [=](int index) { update_cell(cells[index], tag, change, min_log_odds, max_log_odds); });
}

// Unknown cells between neighbouring rays get even odds, which show as free. No beam has crossed them,
// so that is no evidence: it wears no obstacle away, and the first hit there counts in full.
SCATTER fill_between_rays(int i, In<Vec3> rays, Pose T_grid_scan, int width, float max_gap, Out<u16> cells) {
  for_each_cell_between(i, rays, T_grid_scan, max_gap, width, cells.size / width, [=](int index) {
    if (!cells[index]) cells[index] = EVEN_ODDS;
  });
}

// Flags a ray that hits or crosses a cell whose log-odds are below `least`, and also the gap to the next
// ray if that has an unknown cell.
constexpr int RAY_IS_NEEDED = 1, GAP_IS_NEEDED = 2;
MAP(64) flag_rays_below(int i, In<Vec3> rays, Pose T_grid_scan, int width, float max_gap, int least,
                        In<u16> cells, Out<int> flags) {
  int height = cells.size / width;
  int lowest = least;
  int end = end_cell(rays[i], T_grid_scan, width, height);
  if (has_kind(rays[i], HITS) && end != OUTSIDE) lowest = log_odds_of(cells[end]);
  if (has_kind(rays[i], CLEARS) && lowest >= least) {
    Vec3 ray = T_grid_scan.rotate({rays[i].x, rays[i].y, 0});
    for_each_cell_on(T_grid_scan.position(), ray, 0, width, height,
                     [&](int index) { lowest = lesser(lowest, log_odds_of(cells[index])); });
  }
  bool has_unknown = false;
  for_each_cell_between(i, rays, T_grid_scan, max_gap, width, height,
                        [&](int index) { has_unknown |= !cells[index]; });
  flags[i] = (lowest < least ? RAY_IS_NEEDED : 0) | (has_unknown ? GAP_IS_NEEDED : 0);
}

// Copies row y of a grid into a larger one, in which the grid's first cell lies at `offset`.
MAP(64) copy_grid_row(int y, In<u16> cells, int width, int new_width, int offset, Out<u16> grown) {
  for (int x = 0; x < width; ++x) grown[offset + y * new_width + x] = cells[y * width + x];
}
