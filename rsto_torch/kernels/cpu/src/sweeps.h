// Passes over tensors too large for a cache: the slices of a sphere, and inner products.
#pragma once

namespace rsto::RSTO_TARGET {

// Reads a vector or a single number, so that one formula serves a loop's body and its tail.
template <class A, class Value> Value fetch(const typename A::T *from) {
  Value value;
  std::memcpy(&value, from, sizeof value);
  return value;
}
template <class A, class Value> void put(typename A::T *to, Value value) {
  std::memcpy(to, &value, sizeof value);
}

// The three products that each of the two sweeps of `Span` sums.
template <class V> std::array<V, 3> products(bool tangent, V x, V g, V m, V along_g, V along_m) {
  if (!tangent) {
    return {x * x, x * g, x * m};
  }
  g -= along_g * x;
  m -= along_m * x;
  return {g * g, g * m, m * m};
}

// stacks: x, g, m, out; the first three are one contiguous matrix each. numbers: whether the slices
// are columns. For each slice, out (6 by slices, in double) gets |x|², the multiples of x that are
// the normal parts of g and m, and the three products of their tangent parts. Returns the sum of
// the squares of all three. A unit is a row, or `kColumnsAtOnce` columns.
template <class A> struct Span {
  using T = typename A::T;
  using Vector = typename A::Vector;
  using Three = std::array<const T *, 3>;
  static constexpr Index kRun = 64; // terms that are summed in T, before they go into a double

  static Three starts(const Job &job, Index row, Index column) {
    return {&job.stacks[0].at<T>(0)(row, column), &job.stacks[1].at<T>(0)(row, column),
            &job.stacks[2].at<T>(0)(row, column)};
  }

  template <class V>
  static std::array<V, 3> terms(bool tangent, const Three &from, Index at, V along_g, V along_m) {
    return products<V>(tangent, fetch<A, V>(from[0] + at), fetch<A, V>(from[1] + at),
                       fetch<A, V>(from[2] + at), along_g, along_m);
  }

  // Turns the first sweep's sums into the multiples, rounded as the second sweep will use them.
  static void divide(const Matrix<double> &out, Index slice) {
    for (Index k = 1; k < 3; ++k) {
      out(k, slice) = static_cast<T>(out(k, slice) / out(0, slice));
    }
  }

  static double squares(const Matrix<double> &out, Index slice) {
    const double normal = out(1, slice) * out(1, slice) + out(2, slice) * out(2, slice);
    return out(0, slice) * (1 + normal) + out(3, slice) + out(5, slice);
  }

  template <bool Tangent> static void sweep_row(const Job &job, Index row) {
    const Matrix<double> out = job.stacks[3].at<double>(0);
    const Index length = job.stacks[0].shape[2];
    const Three from = starts(job, row, 0);
    const T along_g = Tangent ? static_cast<T>(out(1, row)) : 0;
    const T along_m = Tangent ? static_cast<T>(out(2, row)) : 0;
    std::array<double, 3> sums{};
    Index at = 0;
    while (at + A::kLanes <= length) {
      std::array<Vector, 3> parts{};
      for (Index run = 0; run < kRun && at + A::kLanes <= length; ++run, at += A::kLanes) {
        const auto found = terms<Vector>(Tangent, from, at, Vector{} + along_g, Vector{} + along_m);
#pragma GCC unroll 3
        for (int k = 0; k < 3; ++k) {
          parts[k] += found[k];
        }
      }
      for (int k = 0; k < 3; ++k) {
        sums[k] += A::total(parts[k]);
      }
    }
    for (; at < length; ++at) {
      const auto found = terms<T>(Tangent, from, at, along_g, along_m);
      for (int k = 0; k < 3; ++k) {
        sums[k] += found[k];
      }
    }
    for (int k = 0; k < 3; ++k) {
      out(k + 3 * Tangent, row) = sums[k];
    }
  }

  template <class V, bool Tangent>
  static void add_to(const typename A::Tile &parts, const Three &from, Index at) {
    const auto found =
        terms<V>(Tangent, from, at, fetch<A, V>(parts.row(3) + at), fetch<A, V>(parts.row(4) + at));
#pragma GCC unroll 3
    for (int k = 0; k < 3; ++k) {
      put<A>(parts.row(k) + at, fetch<A, V>(parts.row(k) + at) + found[k]);
    }
  }

  template <bool Tangent> static void sweep_columns(const Job &job, Index first, Index count) {
    const Matrix<double> out = job.stacks[3].at<double>(0);
    const Index rows = job.stacks[0].shape[1];
    const auto parts = A::tile(0, 5, count);
    for (Index j = 0; j < count; ++j) {
      parts(3, j) = Tangent ? static_cast<T>(out(1, first + j)) : 0;
      parts(4, j) = Tangent ? static_cast<T>(out(2, first + j)) : 0;
      for (int k = 0; k < 3; ++k) {
        out(k + 3 * Tangent, first + j) = 0;
      }
    }
    for (Index start = 0; start < rows; start += kRun) {
      std::fill_n(parts.data, 3 * parts.row_step, T{0});
      for (Index row = start; row < std::min(start + kRun, rows); ++row) {
        const Three from = starts(job, row, first);
        Index at = 0;
        for (; at + A::kLanes <= count; at += A::kLanes) {
          add_to<Vector, Tangent>(parts, from, at);
        }
        for (; at < count; ++at) {
          add_to<T, Tangent>(parts, from, at);
        }
      }
      for (int k = 0; k < 3; ++k) {
        for (Index j = 0; j < count; ++j) {
          out(k + 3 * Tangent, first + j) += parts(k, j);
        }
      }
    }
  }

  static double run(const Job &job, Index begin, Index end) {
    const Matrix<double> out = job.stacks[3].at<double>(0);
    double sum = 0;
    for (Index unit = begin; unit < end; ++unit) {
      if (job.numbers[0] == 0) {
        sweep_row<false>(job, unit);
        divide(out, unit);
        sweep_row<true>(job, unit);
        sum += squares(out, unit);
        continue;
      }
      const Index first = unit * kColumnsAtOnce;
      const Index count = std::min(kColumnsAtOnce, out.columns - first);
      sweep_columns<false>(job, first, count);
      for (Index j = first; j < first + count; ++j) {
        divide(out, j);
      }
      sweep_columns<true>(job, first, count);
      for (Index j = first; j < first + count; ++j) {
        sum += squares(out, j);
      }
    }
    return sum;
  }
};

// stacks: x, g, m, and six numbers for each slice: the two multiples from `Span`; those of x and of
// the tangent parts of g and m in the change of x; and that of the tangent part of g in the new m.
// numbers: whether the slices are columns, the weight of m in the new m, whether there is one.
// Writes in place. A unit is a row.
template <class A> struct Combine {
  using T = typename A::T;
  using Vector = typename A::Vector;
  static constexpr int kWeights = 6;

  template <class V, class W>
  static void apply(T *x, const T *g, T *m, const W &w, T memory, bool writes) {
    const V point = fetch<A, V>(x);
    const V gradient = fetch<A, V>(g) - w(0) * point;
    const V vector = fetch<A, V>(m) - w(1) * point;
    // The change is found to its own precision, so the point is rounded once.
    put<A>(x, point + (w(2) * point + w(3) * gradient + w(4) * vector));
    if (writes) {
      put<A>(m, w(5) * gradient + memory * vector);
    }
  }

  struct OfRow {
    std::array<T, kWeights> weights;
    T operator()(int k) const { return weights[k]; }
  };
  template <class V> struct OfColumns {
    const T *first;
    Index step;
    V operator()(int k) const { return fetch<A, V>(first + k * step); }
  };

  template <bool Columns> static void sweep(const Job &job, Index row, const Matrix<T> &table) {
    const Index length = job.stacks[0].shape[2];
    T *x = &job.stacks[0].at<T>(0)(row, 0);
    const T *g = &job.stacks[1].at<T>(0)(row, 0);
    T *m = &job.stacks[2].at<T>(0)(row, 0);
    const auto memory = static_cast<T>(job.numbers[1]);
    const bool writes = job.numbers[2] != 0;
    OfRow own{};
    for (int k = 0; !Columns && k < kWeights; ++k) {
      own.weights[k] = table(k, row);
    }
    Index at = 0;
    for (; at + A::kLanes <= length; at += A::kLanes) {
      const OfColumns<Vector> each{table.data + at * Columns, table.row_step};
      Columns ? apply<Vector>(x + at, g + at, m + at, each, memory, writes)
              : apply<Vector>(x + at, g + at, m + at, own, memory, writes);
    }
    for (; at < length; ++at) {
      const OfColumns<T> each{table.data + at * Columns, table.row_step};
      Columns ? apply<T>(x + at, g + at, m + at, each, memory, writes)
              : apply<T>(x + at, g + at, m + at, own, memory, writes);
    }
  }

  static double run(const Job &job, Index begin, Index end) {
    const Matrix<T> given = job.stacks[3].at<T>(0);
    const Index columns = job.numbers[0] != 0 ? given.columns : 0;
    // Rows a power of two apart would share a set of the cache.
    const auto table = A::tile(0, kWeights, columns + 16);
    for (Index j = 0; j < columns; ++j) {
      for (int k = 0; k < kWeights; ++k) {
        table(k, j) = given(k, j);
      }
    }
    for (Index row = begin; row < end; ++row) {
      if (job.numbers[0] != 0) {
        sweep<true>(job, row, table);
      } else {
        sweep<false>(job, row, given);
      }
    }
    return 0;
  }
};

// stacks: u, v. Returns the sum of their entries' products.
template <class A> struct Dot {
  static double run(const Job &job, Index begin, Index end) {
    using T = typename A::T;
    double sum = 0;
    for (Index index = begin; index < end; ++index) {
      sum += A::dot(job.stacks[0].at<T>(index), job.stacks[1].at<T>(index));
    }
    return sum;
  }
};

// stacks: one row. Returns the sum of the squares of its entries, each of which is a unit.
template <class A> struct Squares {
  static double run(const Job &job, Index begin, Index end) {
    const auto *first = static_cast<const typename A::T *>(job.stacks[0].data) + begin;
    return A::dot(first, first, end - begin);
  }
};

} // namespace rsto::RSTO_TARGET
