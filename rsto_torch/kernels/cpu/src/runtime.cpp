#include "runtime.h"

#include <dlfcn.h>

#include <algorithm>
#include <atomic>
#include <memory>
#include <new>
#include <numeric>

namespace rsto {
namespace {

// Below this many operations, waking another thread costs more than it saves.
constexpr Index kLeastForAThread = 1U << 19U;
constexpr std::align_val_t kAlignment{64};

struct Release {
  void operator()(void *memory) const { ::operator delete(memory, kAlignment); }
};

struct Block {
  std::unique_ptr<void, Release> memory;
  std::size_t bytes = 0;
};

struct Shared {
  Kernel kernel;
  const Job &job;
  Index units;
  std::vector<double> results;
  std::atomic<Index> next{0};
  std::atomic<bool> failed{false};
};

void work(void *data) {
  auto &shared = *static_cast<Shared *>(data);
  const auto parts = static_cast<Index>(shared.results.size());
  // Parts are claimed, not assigned, since the pool may start fewer threads than were asked for.
  for (Index part = shared.next++; part < parts; part = shared.next++) {
    try {
      shared.results[part] =
          shared.kernel(shared.job, shared.units * part / parts, shared.units * (part + 1) / parts);
    } catch (const std::bad_alloc &) {
      shared.failed = true;
    }
  }
}

// The entry to the OpenMP pool that torch has loaded. A pool of our own would fight that one's
// spinning threads for the cores. Without it, kernels run on the calling thread.
using Parallel = void (*)(void (*)(void *), void *, unsigned, unsigned);

Parallel pool() {
  static const auto found = reinterpret_cast<Parallel>(dlsym(RTLD_DEFAULT, "GOMP_parallel"));
  return found;
}

} // namespace

void *scratch(int slot, std::size_t bytes) {
  thread_local std::array<Block, 13> blocks;
  Block &block = blocks.at(slot);
#ifdef __SANITIZE_ADDRESS__
  block.bytes = 0; // a block of just the right size shows every overrun
#endif
  if (block.bytes < bytes) {
    block = {};
    block.memory.reset(::operator new(bytes, kAlignment));
    block.bytes = bytes;
  }
  return block.memory.get();
}

std::vector<Target> targets() {
  std::vector<Target> found{{"portable", &portable::kernels()}};
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    found.push_back({"avx2", &avx2::kernels()});
  }
#ifdef RSTO_EMULATE
  const bool wide = true;
#else
  const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
                    __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw");
#endif
  if (wide) {
    found.push_back({"avx512", &avx512::kernels()});
  }
#endif
  return found;
}

double run(Kernel kernel, const Job &job, Index units, Index cost, int threads) {
  const Index parts = std::min({Index{threads}, units, units * cost / kLeastForAThread});
  if (parts < 2 || pool() == nullptr) {
    return kernel(job, 0, units);
  }
  Shared shared{kernel, job, units, std::vector<double>(parts)};
  // The whole team, as in torch: libgomp ends the threads that a smaller one leaves out.
  pool()(work, &shared, threads, 0);
  if (shared.failed) {
    throw std::bad_alloc();
  }
  return std::accumulate(shared.results.begin(), shared.results.end(), 0.0);
}

} // namespace rsto
