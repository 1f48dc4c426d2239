// Vectors, poses and symmetric 3x3 matrices. Planar data has z = 0.
#pragma once
#include "core.h"

struct Vec3 {
  using Scalar = float;
  float x, y, z;
};

FUNCTION Vec3 operator+(Vec3 a, Vec3 b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
FUNCTION Vec3 operator-(Vec3 a, Vec3 b) { return {a.x - b.x, a.y - b.y, a.z - b.z}; }
FUNCTION Vec3 operator*(Vec3 a, float s) { return {a.x * s, a.y * s, a.z * s}; }
FUNCTION float dot(Vec3 a, Vec3 b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
FUNCTION float norm2(Vec3 a) { return dot(a, a); }
FUNCTION float norm(Vec3 a) { return sqrtf(dot(a, a)); }
FUNCTION Vec3 unit(Vec3 a) { return a * (1 / greater(norm(a), 1e-18f)); }
FUNCTION Vec3 cross(Vec3 a, Vec3 b) {
  return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

// One vector for each lane, laid out so that a loop over the lanes is vectorised.
struct Vec3Lanes {
  float x[LANES], y[LANES], z[LANES];

  FUNCTION Vec3 operator[](int lane) const { return {x[lane], y[lane], z[lane]}; }
  FUNCTION void set(int lane, Vec3 v) {
    x[lane] = v.x;
    y[lane] = v.y;
    z[lane] = v.z;
  }
};

// Passed from Python as a 4x4 matrix.
struct Pose {
  using Scalar = float;
  float m[12];

  FUNCTION Vec3 rotate(Vec3 p) const {
    return {m[0] * p.x + m[1] * p.y + m[2] * p.z, m[4] * p.x + m[5] * p.y + m[6] * p.z,
            m[8] * p.x + m[9] * p.y + m[10] * p.z};
  }
  FUNCTION Vec3 rotate_back(Vec3 p) const {
    return {m[0] * p.x + m[4] * p.y + m[8] * p.z, m[1] * p.x + m[5] * p.y + m[9] * p.z,
            m[2] * p.x + m[6] * p.y + m[10] * p.z};
  }
  FUNCTION Vec3 position() const { return {m[3], m[7], m[11]}; }
  FUNCTION Vec3 operator*(Vec3 p) const { return rotate(p) + position(); }
};

// `p` after the screw motion (v, w). The series are good to 1e-4 for turns of up to a radian.
constexpr float MAX_SCREW_ANGLE = 1.5f;  // radians; a faster spin within half a sweep is not believed
FUNCTION Vec3 screwed(Vec3 p, Vec3 v, Vec3 w) {
  float s = norm2(w);
  float a = 1 - s * (1 / 6.f) * (1 - s * (1 / 20.f) * (1 - s * (1 / 42.f)));
  float b = 0.5f - s * (1 / 24.f) * (1 - s * (1 / 30.f));
  float c = 1 / 6.f - s * (1 / 120.f) * (1 - s * (1 / 42.f));
  return p + v + cross(w, p * a + v * b + cross(w, p * b + v * c));
}

struct Symmetric {
  float xx, xy, xz, yy, yz, zz;

  FUNCTION void add_outer(Vec3 v, float weight = 1) {
    Vec3 w = v * weight;
    xx += w.x * v.x, xy += w.x * v.y, xz += w.x * v.z;
    yy += w.y * v.y, yz += w.y * v.z, zz += w.z * v.z;
  }
};

// The normal of a point set and its variances: across it, and the least and most along it.
struct Shape {
  Vec3 normal;
  float across, narrow, wide;
};

FUNCTION Shape line_shape(Symmetric c) {
  float mean = (c.xx + c.yy) / 2, gap = sqrtf(square((c.xx - c.yy) / 2) + square(c.xy));
  float least = mean - gap;
  Vec3 normal = c.xx > c.yy ? Vec3{-c.xy, c.xx - least, 0} : Vec3{c.yy - least, -c.xy, 0};
  return {unit(normal), greater(least, 0.f), mean + gap, mean + gap};
}

// Newton's method climbs from zero to the least root of the characteristic cubic without
// overshooting, which needs no trigonometry.
FUNCTION Shape plane_shape(Symmetric c) {
  float trace = c.xx + c.yy + c.zz, s = 1 / greater(trace, 1e-30f);
  Vec3 a = Vec3{c.xx, c.xy, c.xz} * s, b = Vec3{c.xy, c.yy, c.yz} * s, d = Vec3{c.xz, c.yz, c.zz} * s;
  float minors = a.x * b.y - a.y * a.y + a.x * d.z - a.z * a.z + b.y * d.z - b.z * b.z;
  float determinant = dot(a, cross(b, d)), least = 0;
  for (int step = 0; step < 12; ++step) {
    float value = determinant - least * (minors - least * (1 - least));
    float slope = minors - least * (2 - 3 * least);
    if (!(slope > 1e-6f && value > 1e-3f * least * slope)) break;
    least += value / slope;
  }
  float mean = (1 - least) / 2, gap = sqrtf(greater(mean * mean - minors + least * (1 - least), 0.f));
  a.x -= least, b.y -= least, d.z -= least;
  Vec3 u = cross(a, b), v = cross(a, d), w = cross(b, d);
  Vec3 normal = norm2(u) > norm2(v) ? u : v;
  normal = norm2(normal) > norm2(w) ? normal : w;
  return {unit(normal), least * trace, greater(mean - gap, least) * trace, (mean + gap) * trace};
}

FUNCTION Shape shape_of(Symmetric covariance, bool planar) {
  return planar ? line_shape(covariance) : plane_shape(covariance);
}

struct Cell {
  int x, y, z;
};

FUNCTION Cell operator+(Cell a, Cell b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
FUNCTION Cell cell_of(Vec3 p) { return {floor_int(p.x), floor_int(p.y), floor_int(p.z)}; }
FUNCTION Vec3 corner_of(Cell c) { return {float(c.x), float(c.y), float(c.z)}; }

// Cells this far apart share a key.
constexpr int KEY_PERIOD = 1 << 20;

// Never zero, which marks an empty slot.
FUNCTION i64 key_of(Cell c) {
  constexpr int MASK = KEY_PERIOD - 1;
  return i64(1) << 60 | i64(c.z & MASK) << 40 | i64(c.y & MASK) << 20 | (c.x & MASK);
}

FUNCTION int hash_of(i64 key) {
  unsigned long long h = (unsigned long long)key * 0x9E3779B97F4A7C15ull;
  return int((h ^ h >> 32) * 0xD6E8FEB86659FD93ull >> 35);
}
