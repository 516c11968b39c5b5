// The table of kernels for one instruction set. The including file names the namespace in
// RSTO_TARGET, the bytes of a vector in RSTO_BYTES, and any CPU features in RSTO_FEATURES.
#pragma once

// These come first, so that what they define is compiled for every CPU. Otherwise the linker
// might keep, for all callers, a copy that needs the wider instructions.
#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <utility>

#include "job.h"

#ifdef RSTO_FEATURES
#define RSTO_PRAGMA(text) _Pragma(#text)
#ifdef __clang__
#define RSTO_PUSH(features)                                                                        \
  RSTO_PRAGMA(clang attribute push(__attribute__((target(features))), apply_to = function))
#else
#define RSTO_PUSH(features) RSTO_PRAGMA(GCC push_options) RSTO_PRAGMA(GCC target(features))
#endif
RSTO_PUSH(RSTO_FEATURES)
#endif

#include "algebra.h"
#include "newton.h"
#include "orthonormal.h"
#include "spd.h"
#include "step.h"
#include "sweeps.h"

namespace rsto::RSTO_TARGET {

// A vector wider than a row would be mostly padding.
template <template <class> class K, class T> double typed(const Job &job, Index begin, Index end) {
  if constexpr (RSTO_BYTES > 32) {
    if (job.stacks[0].shape[2] * sizeof(T) <= 32) {
      return K<Algebra<T, 32>>::run(job, begin, end);
    }
  }
  return K<Algebra<T, RSTO_BYTES>>::run(job, begin, end);
}

template <template <class> class K> double any(const Job &job, Index begin, Index end) {
  return job.is_double ? typed<K, double>(job, begin, end) : typed<K, float>(job, begin, end);
}

} // namespace rsto::RSTO_TARGET

#ifdef RSTO_FEATURES
#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif
#endif

// NOLINTNEXTLINE(misc-definitions-in-headers): each including file has a namespace of its own
const rsto::Kernels &rsto::RSTO_TARGET::kernels() {
  static constexpr Kernels table{any<Project>,     any<Retract>,    any<Orthogonalize>,
                                 any<SpdGradient>, any<SpdRetract>, any<Newton>,
                                 any<Span>,        any<Combine>,    any<Dot>,
                                 any<Squares>,     any<Descend>};
  return table;
}
