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

// Each axis of a span is at least this share of its vector's length, so that one can divide by it.
constexpr double kThinnest = 1e-9;

// stacks: x, g, m, out; the first three are one contiguous matrix each. numbers: whether the slices
// are columns. For each slice, out (15 by slices, in double) gets |x|², the multiples of x that are
// the normal parts of g and m, and the three products of their tangent parts; then the coordinates
// of x, g and m on the axes x, the tangent part of g, and the rest of m. Returns the sum of those.
// A unit is a row, or `kColumnsAtOnce` columns.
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

  static double place(const Matrix<double> &out, Index slice) {
    const double radius = std::sqrt(out(0, slice));
    const double first = std::sqrt(out(3, slice));
    const double along = first > 0 ? out(4, slice) / first : 0;
    const double squares = out(5, slice);
    const double rest = std::max(squares - along * along, squares * kThinnest * kThinnest);
    const std::array<double, 9> coordinates{
        radius,         0, 0, out(1, slice) * radius, first, 0, out(2, slice) * radius, along,
        std::sqrt(rest)};
    double sum = 0;
    for (int k = 0; k < 9; ++k) {
      sum += out(6 + k, slice) = coordinates[k];
    }
    return sum;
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
        sum += place(out, unit);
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
        sum += place(out, j);
      }
    }
    return sum;
  }
};

// stacks: x, g, m, what `Span` found, the new x and the new m or none (slices by 3, in its
// coordinates). numbers: whether the slices are columns. Writes in place. A unit is a row.
template <class A> struct Combine {
  using T = typename A::T;
  using Vector = typename A::Vector;
  using Weights = std::array<T, 8>;

  // The two multiples from `Span`; then those of x and of the tangent parts of g and m in the
  // change of x; then the same in the new m.
  static Weights weights_of(const Job &job, Index slice) {
    const Matrix<double> span = job.stacks[3].at<double>(0);
    const double radius = span(6, slice);
    const double first = span(10, slice);
    const double second = span(14, slice);
    Weights weights{static_cast<T>(span(1, slice)), static_cast<T>(span(2, slice))};
    for (Index k = 0; k < 2 && job.stacks[4 + k]; ++k) {
      const Matrix<double> end = job.stacks[4 + k].at<double>(0);
      const double m = second > 0 ? end(slice, 2) / second : 0;
      const double g = first > 0 ? (end(slice, 1) - m * span(13, slice)) / first : 0;
      weights[2 + 3 * k] = static_cast<T>((end(slice, 0) - (k == 0 ? radius : 0)) / radius);
      weights[3 + 3 * k] = static_cast<T>(g);
      weights[4 + 3 * k] = static_cast<T>(m);
    }
    return weights;
  }

  template <class V, class W> static void apply(T *x, const T *g, T *m, const W &w, bool writes) {
    const V point = fetch<A, V>(x);
    const V gradient = fetch<A, V>(g) - w(0) * point;
    const V vector = fetch<A, V>(m) - w(1) * point;
    // The change is found to its own precision, so the point is rounded once.
    put<A>(x, point + (w(2) * point + w(3) * gradient + w(4) * vector));
    if (writes) {
      put<A>(m, w(5) * point + w(6) * gradient + w(7) * vector);
    }
  }

  struct OfRow {
    Weights weights;
    T operator()(int k) const { return weights[k]; }
  };
  template <class V> struct OfColumns {
    const T *first;
    Index step;
    V operator()(int k) const { return fetch<A, V>(first + k * step); }
  };

  template <bool Columns> static void sweep(const Job &job, Index row, const T *table, Index step) {
    const Index length = job.stacks[0].shape[2];
    T *x = &job.stacks[0].at<T>(0)(row, 0);
    const T *g = &job.stacks[1].at<T>(0)(row, 0);
    T *m = &job.stacks[2].at<T>(0)(row, 0);
    const bool writes = static_cast<bool>(job.stacks[5]);
    const OfRow own{Columns ? Weights{} : weights_of(job, row)};
    Index at = 0;
    for (; at + A::kLanes <= length; at += A::kLanes) {
      Columns ? apply<Vector>(x + at, g + at, m + at, OfColumns<Vector>{table + at, step}, writes)
              : apply<Vector>(x + at, g + at, m + at, own, writes);
    }
    for (; at < length; ++at) {
      Columns ? apply<T>(x + at, g + at, m + at, OfColumns<T>{table + at, step}, writes)
              : apply<T>(x + at, g + at, m + at, own, writes);
    }
  }

  static double run(const Job &job, Index begin, Index end) {
    const Index columns = job.numbers[0] != 0 ? job.stacks[0].shape[2] : 0;
    const auto table = A::tile(0, 8, columns + 16); // rows a power of two apart would share a set
    for (Index j = 0; j < columns; ++j) {
      const Weights weights = weights_of(job, j);
      for (int k = 0; k < 8; ++k) {
        table(k, j) = weights[k];
      }
    }
    for (Index row = begin; row < end; ++row) {
      if (job.numbers[0] != 0) {
        sweep<true>(job, row, table.data, table.row_step);
      } else {
        sweep<false>(job, row, nullptr, 0);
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
