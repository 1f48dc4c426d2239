// How a kernel runs on a CUDA grid. Blocks are a whole number of warps, and stride over the items.
#pragma once
#include "../kernels/scan_pass.h"

constexpr int WARP = 32, MOST_THREADS = 256;
constexpr unsigned ALL_LANES = 0xFFFFFFFFu;

// Arrays arrive as a pointer and a size in bytes.
template <class T, class Scalar>
FUNCTION Array<T> array_of(Scalar* data, i64 bytes) { return {(T*)data, int(bytes / i64(sizeof(T)))}; }

// With `tiled`, threads past the end repeat the last item, so that they reach every barrier.
template <bool tiled, class Kernel>
FUNCTION void run_items(int items, Kernel kernel) {
  for (int first = blockIdx.x * blockDim.x; first < items; first += gridDim.x * blockDim.x) {
    int i = first + threadIdx.x;
    if (tiled || i < items) kernel(lesser(i, items - 1), i < items);
  }
}

// Threads and warps add in float32, over few terms; blocks and the grid add in float64.
template <int width>
FUNCTION void add_over_block(const float* sums, volatile double* totals) {
  __shared__ float of_warp[MOST_THREADS / WARP][width];
  UNROLL
  for (int k = 0; k < width; ++k) {
    float sum = sums[k];
    UNROLL
    for (int offset = WARP / 2; offset > 0; offset /= 2) sum += __shfl_down_sync(ALL_LANES, sum, offset);
    if (threadIdx.x % WARP == 0) of_warp[threadIdx.x / WARP][k] = sum;
  }
  __syncthreads();  // every warp has written its sums
  for (int k = threadIdx.x; k < width; k += blockDim.x) {
    double sum = 0;
    for (int warp = 0; warp < int(blockDim.x) / WARP; ++warp) sum += of_warp[warp][k];
    totals[k] = sum;
  }
}

// The block that finishes last adds up the others in order, so one launch gives the same sums
// every time. `scratch` holds the totals, then a row for each block. `finished` is zero between
// launches.
template <int width>
FUNCTION void add_over_grid(const float* sums, double* scratch, int* finished) {
  __shared__ bool last;
  volatile double* of_block = scratch + width;
  add_over_block<width>(sums, of_block + blockIdx.x * width);
  __threadfence();
  __syncthreads();  // the block's row is visible
  if (threadIdx.x == 0) last = atomicAdd(finished, 1) == int(gridDim.x) - 1;
  __syncthreads();  // `last` is known
  if (!last) return;
  __threadfence();
  for (int k = threadIdx.x; k < width; k += blockDim.x) {
    double sum = 0;
    for (int block = 0; block < int(gridDim.x); ++block) sum += of_block[block * width + k];
    scratch[k] = sum;
  }
  if (threadIdx.x == 0) *finished = 0;
}

template <bool tiled, int width, class Kernel>
FUNCTION void reduce_items(int items, double* scratch, int* finished, Kernel kernel) {
  float sums[width] = {};
  run_items<tiled>(items, [&](int i, bool real) {
    if constexpr (tiled) {
      float own[width] = {};
      kernel(i, own);
      UNROLL
      for (int k = 0; k < width; ++k) sums[k] += real ? own[k] : 0;
    } else {
      kernel(i, sums);
    }
  });
  add_over_grid<width>(sums, scratch, finished);
}

// A block iterates on its own problem: all its threads make a pass, and the first takes the step.
template <class Kernel>
FUNCTION void solve_items(int items, const Problem* problems, Solution* solutions, Kernel kernel) {
  __shared__ ScanSolver solver;
  __shared__ ScanSums<double> totals;
  __shared__ bool goes_on;
  const Problem& problem = problems[blockIdx.x];
  if (threadIdx.x == 0) {
    solver.start(problem);
    goes_on = true;
  }
  while (true) {
    __syncthreads();  // the linearisation point is set
    if (!goes_on) break;
    ScanSums<float> sums = {};
    int stride = solver.point.stride;
    for (int i = threadIdx.x * stride; i < items; i += blockDim.x * stride) kernel(i, sums, solver.point);
    add_over_block<ScanSums<float>::COUNT>(sums.numbers(), totals.numbers());
    __syncthreads();  // the totals are known
    if (threadIdx.x == 0) goes_on = solver.take(problem, totals);
  }
  const i64* answer = reinterpret_cast<const i64*>(&solver.solution);
  i64* result = reinterpret_cast<i64*>(solutions + blockIdx.x);
  for (int k = threadIdx.x; k < int(sizeof(Solution) / sizeof(i64)); k += blockDim.x) result[k] = answer[k];
}

// The sum of `value` over this thread and those before it in the block.
FUNCTION int scan_block(int value) {
  __shared__ int of_warp[MOST_THREADS / WARP];
  int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP;
  for (int offset = 1; offset < WARP; offset *= 2) {
    int before = __shfl_up_sync(ALL_LANES, value, offset);
    if (lane >= offset) value += before;
  }
  if (lane == WARP - 1) of_warp[warp] = value;
  __syncthreads();  // every warp has written its total
  for (int earlier = 0; earlier < warp; ++earlier) value += of_warp[earlier];
  return value;
}

// A prefix sum in two launches, in which each thread owns a run of `run` values.
FUNCTION int sum_of_run(const int* values, int count, int run) {
  int sum = 0, first = (blockIdx.x * blockDim.x + threadIdx.x) * run;
  for (int i = first; i < lesser(first + run, count); ++i) sum += values[i];
  return sum;
}

extern "C" __global__ void cuda_block_totals(const int* values, int count, int run, int* totals) {
  int sum = scan_block(sum_of_run(values, count, run));
  if (threadIdx.x == blockDim.x - 1) totals[blockIdx.x] = sum;
}

extern "C" __global__ void cuda_prefix_sum(const int* values, int count, int run, const int* totals, int* starts) {
  int own = sum_of_run(values, count, run), sum = scan_block(own) - own;
  for (int block = 0; block < int(blockIdx.x); ++block) sum += totals[block];
  int first = (blockIdx.x * blockDim.x + threadIdx.x) * run;
  if (first == 0) starts[0] = 0;
  for (int i = first; i < lesser(first + run, count); ++i) starts[i + 1] = sum += values[i];
}
