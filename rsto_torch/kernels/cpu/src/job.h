// What the Python module hands to a kernel. Nothing here knows of Python or of torch.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

namespace rsto {

using Index = std::int64_t;

template <class T> struct Matrix {
  T *data;
  Index rows, columns, row_step, column_step;

  T &operator()(Index row, Index column) const {
    return data[row * row_step + column * column_step];
  }
  [[nodiscard]] Matrix transposed() const { return {data, columns, rows, column_step, row_step}; }
  [[nodiscard]] bool in_rows() const {
    return (column_step == 1 || columns == 1) && (row_step == columns || rows == 1);
  }
  [[nodiscard]] bool dense() const { return in_rows() || transposed().in_rows(); }
};

// A tensor of three dimensions. An argument that was left out has no data.
struct Stack {
  void *data = nullptr;
  std::array<Index, 3> shape{}, steps{};

  explicit operator bool() const { return data != nullptr; }
  template <class T> [[nodiscard]] Matrix<T> at(Index index) const {
    T *first = data == nullptr ? nullptr : static_cast<T *>(data) + index * steps[0];
    return {first, shape[1], shape[2], steps[1], steps[2]};
  }
};

// The numbers of `Descent` in descent.py, and whether the manifold is Stiefel's.
struct Recurrence {
  double sign, decay, lr, memory, weight, ahead, second, scale, floor, noise, turns;
};

// A step on matrices that lie apart. Each table has an address for each matrix, or is null.
struct Descent {
  Recurrence numbers;
  char *const *points, *const *gradients, *const *means, *const *squares, *const *maxima;
};

struct Job {
  std::array<Stack, 8> stacks;
  std::array<double, 4> numbers{};
  bool is_double = false;
  unsigned char *flags = nullptr; // one for each matrix, where a kernel reports on them
  const Descent *descent = nullptr;
};

enum Flag : std::uint8_t { kIllConditioned = 1, kOffManifold = 2 };

// The columns that make one unit of work, where the slices of a sphere are columns.
constexpr Index kColumnsAtOnce = 1024;

// Does the units from `begin` to `end`, which are matrices unless the kernel says otherwise.
// Units are independent, so the result does not depend on how threads share them.
using Kernel = double (*)(const Job &job, Index begin, Index end);

struct Kernels {
  Kernel project, retract, orthogonalize, spd_gradient, spd_retract, newton;
  Kernel span, combine, dot, squares, descend;
};

// This thread's working memory of that number. It keeps its size, and is aligned to 64 bytes.
void *scratch(int slot, std::size_t bytes);

namespace portable {
const Kernels &kernels();
}
namespace avx2 {
const Kernels &kernels();
}
namespace avx512 {
const Kernels &kernels();
}

} // namespace rsto
