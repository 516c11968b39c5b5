// The choice of instruction set, working memory and threads.
#pragma once

#include <string_view>
#include <vector>

#include "job.h"

namespace rsto {

struct Target {
  std::string_view name;
  const Kernels *kernels;
};

// The instruction sets that this CPU runs, the widest last.
std::vector<Target> targets();

// Runs a kernel over all units, and adds up what it returns. `cost` is about the arithmetic
// operations of a unit. Throws std::bad_alloc if there is no working memory.
double run(Kernel kernel, const Job &job, Index units, Index cost, int threads);

} // namespace rsto
