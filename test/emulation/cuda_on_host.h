// Runs CUDA entry points on the host. Each thread is a fibre; blocks, warps and threads take
// their turns in shuffled order, and a warp runs as far ahead of the others as barriers let it.
#undef _FORTIFY_SOURCE  // it forbids longjmp between stacks
#include <math.h>
#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <cstring>
#include <functional>
#include <numeric>
#include <random>
#include <string>
#include <vector>

#define __CUDACC__
#define CHECK_BOUNDS
#define __device__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static

namespace emulation {

enum State { READY, AT_SHUFFLE, AT_BARRIER, DONE };

struct Thread {
  jmp_buf place;
  State state;
  int shuffles, offered[2];
  char stack[1 << 15];
};

struct Index {
  unsigned x;
};

Index threadIdx, blockIdx, blockDim, gridDim;
Thread threads[256];
jmp_buf scheduler;
std::function<void()> body;
std::minstd_rand dice;
const char* fault;

void pause(State state) {
  threads[threadIdx.x].state = state;
  if (!_setjmp(threads[threadIdx.x].place)) _longjmp(scheduler, 1);
}

void fail(const char* why) {
  fault = why;
  pause(DONE);
}

void live() {
  for (;;) pause(DONE), body();
}

__attribute__((noinline)) void start(int number) {
  ucontext_t context;
  getcontext(&context);
  context.uc_stack = {threads[number].stack, 0, sizeof(Thread::stack)};
  makecontext(&context, live, 0);
  threadIdx.x = number;
  if (!_setjmp(scheduler)) setcontext(&context);
}

__attribute__((noinline)) void resume(int number) {
  threadIdx.x = number;
  if (!_setjmp(scheduler)) _longjmp(threads[number].place, 1);
}

std::vector<int> shuffled(int count) {
  std::vector<int> order(count);
  std::iota(order.begin(), order.end(), 0);
  std::shuffle(order.begin(), order.end(), dice);
  return order;
}

int count_in(State state, int first, int count) {
  return std::count_if(threads + first, threads + first + count, [&](Thread& t) { return t.state == state; });
}

void run_warp(int first) {
  for (std::vector<int> lanes = shuffled(32); !fault;) {
    for (int lane : lanes)
      if (!fault && threads[first + lane].state == READY) resume(first + lane);
    if (fault || count_in(READY, first, 32)) continue;
    int waiting = count_in(AT_SHUFFLE, first, 32);
    if (!waiting) return;
    if (waiting < 32) fault = "a shuffle was not reached by its whole warp";
    for (int lane : lanes) threads[first + lane].state = READY;
  }
}

void run_block() {
  int size = blockDim.x;
  for (int t = 0; t < size; ++t) threads[t].shuffles = 0;
  while (!fault) {
    for (int t = 0; t < size; ++t) threads[t].state = READY;
    for (int warp : shuffled(size / 32)) run_warp(32 * warp);
    int waiting = count_in(AT_BARRIER, 0, size);
    if (!waiting || fault) return;
    if (waiting < size) fault = "a barrier was not reached by its whole block";
  }
}

const char* run_grid(int blocks, int size) {
  static bool sound = false;
  for (int t = 0; t < 256 && !sound; ++t) start(t);
  fault = nullptr, gridDim.x = blocks, blockDim.x = size;
  for (int block : shuffled(blocks)) blockIdx.x = block, run_block();
  sound = !fault;
  return fault;
}

template <class T>
T shuffle(T value, int offset) {
  int turn = threads[threadIdx.x].shuffles++ % 2, lane = threadIdx.x % 32 + offset;
  std::memcpy(&threads[threadIdx.x].offered[turn], &value, 4);
  pause(AT_SHUFFLE);
  if (lane >= 0 && lane < 32) std::memcpy(&value, &threads[threadIdx.x + offset].offered[turn], 4);
  return value;
}

// Other threads may get in before any atomic.
template <class T, class Change>
T atomically(T* place, Change change) {
  if (dice() % 4 == 0) pause(READY);
  T old = *place;
  *place = change(old);
  return old;
}

// A parameter's type as NumPy spells it, with a star for a pointer.
template <class T>
std::string spelling() {
  if constexpr (std::is_pointer_v<T>) return "*" + spelling<std::remove_cv_t<std::remove_pointer_t<T>>>();
  char kind = std::is_class_v<T> ? 'V' : std::is_floating_point_v<T> ? 'f' : std::is_signed_v<T> ? 'i' : 'u';
  return kind + std::to_string(sizeof(T));
}

template <class... A>
const char* signature(void (*)(A...)) {
  static std::string text = ((spelling<A>() + " ") + ...);
  return text.c_str();
}

template <class... A, size_t... I>
void call(void (*kernel)(A...), void** arguments, std::index_sequence<I...>) {
  kernel(*static_cast<A*>(arguments[I])...);
}

template <class... A>
const char* launch(void (*kernel)(A...), int blocks, int size, void** arguments) {
  body = [=] { call(kernel, arguments, std::index_sequence_for<A...>()); };
  return run_grid(blocks, size);
}

}  // namespace emulation

using emulation::threadIdx, emulation::blockIdx, emulation::blockDim, emulation::gridDim;

#define EXPORT(kernel)                                                                    \
  extern "C" const char* signature_##kernel() { return emulation::signature(kernel); }    \
  extern "C" const char* launch_##kernel(int blocks, int size, void** arguments) {        \
    return emulation::launch(kernel, blocks, size, arguments);                            \
  }

template <class T>
T* out_of_bounds(int, int) {
  emulation::fail("an index is out of bounds");
  return nullptr;
}

void __syncthreads() { emulation::pause(emulation::AT_BARRIER); }
void __threadfence() {}  // blocks run one at a time, so memory ordering is not put to the test
template <class T> T __shfl_down_sync(unsigned, T x, int by) { return emulation::shuffle(x, by); }
template <class T> T __shfl_up_sync(unsigned, T x, int by) { return emulation::shuffle(x, -by); }
template <class T> T atomicAdd(T* p, T x) { return emulation::atomically(p, [=](T old) { return old + x; }); }
template <class T> T atomicMin(T* p, T x) { return emulation::atomically(p, [=](T old) { return std::min(old, x); }); }
template <class T> T atomicExch(T* p, T x) { return emulation::atomically(p, [=](T) { return x; }); }
template <class T> T atomicCAS(T* p, T was, T x) { return emulation::atomically(p, [=](T old) { return old == was ? x : old; }); }
int __float_as_int(float x) { return __builtin_bit_cast(int, x); }
float __int_as_float(int x) { return __builtin_bit_cast(float, x); }
int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
