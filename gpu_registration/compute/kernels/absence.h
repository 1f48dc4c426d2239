// Evidence that a point of the map has gone, from a later 3D scan whose beams pass through its place.
//
// A thing w wide, among beams that are g apart, is missed with the probability 1 - w / g. So a scan that
// misses it gives -log(1 - w / g) nats that it is not there. The same holds for its height and the rings.
#pragma once
#include "visibility.h"

// A range image: the nearest return of each pixel. Most pixels have none, so a bit marks each that has.
constexpr int MARKS = 16;  // in one word; columns are a multiple of it
constexpr int MAX_RADIUS = 3 * MARKS;  // pixels of a window; a point that needs more is too near to judge
struct SparseImage {
  In<int> nearest;  // a float's bits
  In<int> marks;
  int columns;

  // Calls visit(offset, range) for the returns of a row that are up to `half_width` from `column`.
  template <class Visit>
  FUNCTION void for_each_return(int row, int column, int half_width, Visit visit) const {
    int first = (column - half_width + MAX_RADIUS) / MARKS * MARKS - MAX_RADIUS;
    for (int start = first; start <= column + half_width; start += MARKS) {
      int pixel = row * columns + wrapped_column(start, columns);
      for (int bits = marks[pixel / MARKS]; bits; bits &= bits - 1) {
        int bit = count_ones((bits & -bits) - 1);
        int offset = start + bit - column;
        if (offset >= -half_width && offset <= half_width) visit(offset, float_of(nearest[pixel + bit]));
      }
    }
  }
};

// `nearest` starts as bytes of 0x7F, which read as further than FAR, and `marks` as zeros.
SCATTER mark_nearest_returns(int i, In<Vec3> returns, int columns, int rows, Out<int> nearest, Out<int> marks) {
  float range = norm(returns[i]);
  if (!(range < FAR)) return;
  Cell place = pixel_of(returns[i], columns, rows);
  int pixel = place.y * columns + place.x;
  bool is_first = !(float_of(atomic_min(nearest[pixel], bits_of(range))) < FAR);
  if (is_first) atomic_add(marks[pixel / MARKS], 1 << pixel % MARKS);
}

// The returns round one point's direction. Offsets are in pixels, and NO_RETURN where there is none.
constexpr int NO_RETURN = 1 << 20;
struct Surroundings {
  int column, half_width;
  float range, margin;
  int left = NO_RETURN, right = NO_RETURN;  // of the nearest column with a return, to each side
  bool has_centre = false;                  // whether the point's own column has one
  bool is_blocked = false;                  // a return lies before the point, or at it
  bool is_confirmed = false;                // a return lies at the point

  // Takes in the returns of a row, and says whether it has any.
  FUNCTION bool add_row(const SparseImage& image, int row) {
    bool has_return = false;
    image.for_each_return(row, column, half_width, [&](int offset, float found) {
      has_return = true;
      is_blocked |= found <= range + margin;
      is_confirmed |= fabsf(found - range) <= margin;
      has_centre |= offset == 0;
      left = offset < 0 ? lesser(left, -offset) : left;
      right = offset > 0 ? lesser(right, offset) : right;
    });
    return has_return;
  }

  FUNCTION int widest_gap() const { return has_centre ? greater(left, right) : left + right; }
};

// Adds to each point's `absence` if the beams on all four sides of it end well beyond it. A surface that
// is only grazed has a nearer return on one side, and so gains none. A return at the point resets its
// absence, unless that has reached `gone`.
//
// `spacing` is that of the returns, which were downsampled: a thing that a beam hit has a return within it.
MAP(512) weigh_absence(int i, In<Vec3> points, Pose T_scan_map, In<int> nearest, In<int> marks, int columns,
                       int rows, int max_ring_gap, float spacing, float max_range, float min_width,
                       float min_height, float max_evidence, float gone, Out<float> absence) {
  constexpr int MIN_HALF_WIDTH = 3;  // pixels, which span a degree
  Vec3 p = T_scan_map * points[i];
  float range = norm(p);
  float pixel_size = range * 2 * PI / columns;
  float old = absence[i];
  if (!(range < max_range && spacing < MAX_RADIUS * pixel_size) || old >= gone) return;

  Cell pixel = pixel_of(p, columns, rows);
  int radius = lesser(floor_int(spacing / pixel_size) + 1, MAX_RADIUS);
  SparseImage image = {nearest, marks, columns};
  Surroundings around = {pixel.x, greater(radius, MIN_HALF_WIDTH), range, margin_at(range, spacing)};

  // Rows are taken outwards: those within a spacing, and on to the first ring below and the first above.
  bool has_own_row = around.add_row(image, pixel.y);
  int below = NO_RETURN, above = NO_RETURN;
  for (int offset = 1; offset <= greater(radius, max_ring_gap); ++offset) {
    if (around.is_confirmed || (around.is_blocked && old == 0)) break;
    bool takes_lower = pixel.y - offset >= 0 && (offset <= radius || below == NO_RETURN);
    bool takes_upper = pixel.y + offset < rows && (offset <= radius || above == NO_RETURN);
    if (takes_lower && around.add_row(image, pixel.y - offset)) below = lesser(below, offset);
    if (takes_upper && around.add_row(image, pixel.y + offset)) above = lesser(above, offset);
  }
  if (around.is_confirmed) absence[i] = 0;
  int column_gap = around.widest_gap();
  int ring_gap = has_own_row ? greater(below, above) : below + above;
  if (around.is_blocked || column_gap >= NO_RETURN || ring_gap >= NO_RETURN) return;

  float hit_probability = lesser(min_width / (column_gap * pixel_size), min_height / (ring_gap * pixel_size));
  absence[i] = old + lesser(-logf(greater(1 - hit_probability, 1e-6f)), max_evidence);
}
