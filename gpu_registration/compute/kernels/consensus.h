// Right matches keep their distances from each other, and wrong ones do so only by chance.
#pragma once
#include "algebra.h"

constexpr int CLIQUE = 8, MOST_WORDS = 64;

// Row i of a bit matrix: which matches lie as far from match i in the source as in the target.
// `ends` has six rows, x, y, z of both, and a multiple of 64 columns. Close pairs say nothing.
MAP(16) find_compatible(int i, In<float> ends, float tolerance, Out<i64> compatible) {
  int count = ends.size / 6;
  const float* e = ends.span(0, 6 * count);
  auto end = [&](int side, int j) { return Vec3{e[side * count + j], e[(side + 1) * count + j], e[(side + 2) * count + j]}; };
  Vec3 p = end(0, i), q = end(3, i);
  for (int word = 0; word < count / 64; ++word) {
    unsigned halves[2];
    UNROLL
    for (int half = 0; half < 2; ++half) {
      unsigned bits = 0;
      SIMD(reduction(| : bits))
      for (int b = 0; b < 32; ++b) {
        int j = 64 * word + 32 * half + b;
        float here = norm2(end(0, j) - p), there = norm2(end(3, j) - q), slack = tolerance * tolerance;
        bits |= unsigned((square(here - there) < 2 * slack * (here + there)) & (here > 4 * slack)) << b;
      }
      halves[half] = bits;
    }
    compatible[i * (count / 64) + word] = i64((unsigned long long)halves[1] << 32 | halves[0]);
  }
}

// Grows a clique from each seed, always by the match that leaves the most candidates. Its score
// is the sum of those numbers. Places that it does not fill repeat the seed.
MAP(4) grow_cliques(int i, int stride, In<i64> compatible, int words, Out<int> members, Out<int> scores) {
  i64 candidates[MOST_WORDS];
  int seed = i * stride, chosen = seed, score = 0;
  for (int w = 0; w < words; ++w) candidates[w] = -1;
  for (int size = 0; size < CLIQUE; ++size) {
    members[i * CLIQUE + size] = chosen < 0 ? seed : chosen;
    if (chosen < 0) continue;
    for (int w = 0; w < words; ++w) candidates[w] &= compatible[chosen * words + w];
    int most = -1;
    chosen = -1;
    for (int w = 0; w < words; ++w)
      for (unsigned long long left = candidates[w]; left; left &= left - 1) {
        int j = 64 * w + count_ones(i64(~left & (left - 1))), shared = 0;
        const i64* row = compatible.span(j * words, words);
        for (int v = 0; v < words; ++v) shared += count_ones(candidates[v] & row[v]);
        if (shared > most) most = shared, chosen = j;
      }
    score += size < 2 ? 0 : most + 1;
  }
  scores[i] = score;
}
