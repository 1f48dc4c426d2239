// A libcuda.so.1 whose device memory is host memory, with the runtime's calls beside the driver's.
#include <dlfcn.h>
#include <stdlib.h>

#include <map>
#include <mutex>
#include <string>

#include "threads.h"

namespace {

using Kernel = void (*)(void**);
struct Function {
  const std::string* module;
  std::string name;
  Kernel code;
};

constexpr int ILLEGAL_ADDRESS = 700, INVALID_VALUE = 1, INVALID_IMAGE = 200, MOST_THREADS = 128;
auto& allocated = *new std::map<uint64_t, size_t>;
std::recursive_mutex turn;
const char* cause = "an illegal memory access was encountered";
std::pair<uint64_t, size_t> recent[64];

bool is_allocated(uint64_t address, size_t size) {
  auto& [start, length] = recent[address >> 9 & 63];
  if (address - start < length && address - start + size <= length) return true;
  auto after = allocated.upper_bound(address);
  if (after == allocated.begin()) return false;
  --after, start = after->first, length = after->second;
  return address - start + size <= length;
}

}  // namespace

extern "C" {

// What the tests read and set.
long launches, fills, waits, uploads, bytes_up, bytes_down, launches_left = 1l << 60;
Kernel (*translate)(const char* module, const char* name);
const char* last_fault() { return cause; }

// After a fault every call fails, as on a real GPU.
#define CALL(...)                                           \
  {                                                         \
    std::lock_guard<std::recursive_mutex> lock(turn);       \
    if (launches_left < 0) return ILLEGAL_ADDRESS;          \
    __VA_ARGS__;                                            \
    return 0;                                               \
  }

void* in_global(uint64_t address, int size) {
  if (address % size || !is_allocated(address, size)) emulation::fail("an access is out of bounds or misaligned");
  return reinterpret_cast<void*>(address);
}

void* in_shared(uint64_t address, int size, unsigned declared) {
  if (address % size || address + size > declared) emulation::fail("a shared access is out of bounds or misaligned");
  return shared + address;
}

int cuInit(unsigned) { return 0; }
int cuDriverGetVersion(int* version) { return *version = 12090, 0; }
int cuGetExportTable(const void**, const void*) { return INVALID_VALUE; }
int cuGetErrorName(int, const char** text) { return *text = "CUDA_ERROR_ILLEGAL_ADDRESS", 0; }
int cuGetErrorString(int, const char** text) { return *text = cause, 0; }
int cuModuleLoadData(std::string** module, const char* image) CALL(*module = new std::string(image))
int cuModuleUnload(std::string*) CALL()
int cuModuleGetFunction(Function** function, std::string* module, const char* name)
    CALL(if (module->find(".entry " + std::string(name) + "(") == module->npos) return 500; *function = new Function{module, name})

int cuLaunchKernel(Function* f, unsigned blocks, unsigned by, unsigned bz, unsigned size, unsigned ty, unsigned tz,
                   unsigned, void*, void** arguments, void**) {
  if (!f->code && !(f->code = translate(f->module->c_str(), f->name.c_str()))) return INVALID_IMAGE;
  CALL(
    if (!blocks || !size || size % 32 || size > MOST_THREADS || by * bz * ty * tz != 1) return INVALID_VALUE;
    if (++launches, --launches_left < 0) return ILLEGAL_ADDRESS;
    emulation::body = [=] { f->code(arguments); };
    if (const char* fault = emulation::run_grid(blocks, size)) return cause = fault, launches_left = -1, ILLEGAL_ADDRESS)
}

int cuGetProcAddress_v2(const char* name, void** function, int, uint64_t, int* status) {
  *function = dlsym(dlopen("libcuda.so.1", RTLD_NOW | RTLD_NOLOAD), name);
  if (status) *status = !*function;
  return 0;
}

int cudaGetDevice(int* device) { return *device = 0, 0; }
int cudaSetDevice(int) { return 0; }
int cudaGetDeviceCount(int* count) { return *count = 1, 0; }
int cudaDriverGetVersion(int* version) { return cuDriverGetVersion(version); }
int cudaRuntimeGetVersion(int* version) { return cuDriverGetVersion(version); }
int cudaGetLastError() { return 0; }
int cudaMemGetInfo(size_t* free, size_t* total) { return *free = *total = 1ul << 32, 0; }
int cudaDeviceGetAttribute(int* value, int which, int) { return *value = which == 75 ? 8 : which == 76 ? 7 : 0, 0; }
int cudaStreamIsCapturing(void*, int* status) { return *status = 0, 0; }
int cudaStreamSynchronize(void*) CALL(++waits)
int cudaDeviceSynchronize() CALL(++waits)

// The offsets are those of CUDA 12's cudaDeviceProp.
int cudaGetDeviceProperties(char* properties, int) {
  memset(properties, 0, 1032);
  strcpy(properties, "mock GPU");
  for (auto [at, value] : {std::pair{320, MOST_THREADS}, {360, 8}, {364, 7}, {388, 2}, {624, 512}}) memcpy(properties + at, &value, 4);
  return 0;
}

int cudaMalloc(void** place, size_t size) CALL(
  *place = memset(aligned_alloc(256, size / 256 * 256 + 512), emulation::JUNK, size);
  allocated[uint64_t(*place)] = size)

int cudaFree(void* place) CALL(allocated.erase(uint64_t(place)); std::fill_n(recent, 64, std::pair{0, 0}); free(place))

int cudaMemsetAsync(void* place, int byte, size_t size, void*) CALL(
  if (!is_allocated(uint64_t(place), size)) return INVALID_VALUE;
  ++fills, memset(place, byte, size))

int cudaMemcpyAsync(void* to, const void* from, size_t size, int kind, void*) CALL(
  if (!is_allocated(uint64_t(kind == 1 ? to : from), size)) return INVALID_VALUE;
  kind == 1 ? (++uploads, bytes_up += size) : bytes_down += size;
  memcpy(to, from, size))

int cudaMemcpy(void* to, const void* from, size_t size, int kind) { return ++waits, cudaMemcpyAsync(to, from, size, kind, nullptr); }
}
