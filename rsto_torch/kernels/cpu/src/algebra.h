// Small dense algebra on vectors of `Bytes` bytes. Included once for each instruction set.
#pragma once

namespace rsto::RSTO_TARGET {

// GCC drops the attribute from a template's argument, unless the type comes from another class.
template <class T, int Bytes> struct VectorOf {
  typedef T Type __attribute__((vector_size(Bytes))); // NOLINT(modernize-use-using)
};

template <class Scalar, int Bytes> struct Algebra {
  using T = Scalar;
  using Vector = typename VectorOf<T, Bytes>::Type;
  using View = Matrix<T>;
  static constexpr Index kLanes = Bytes / sizeof(T);

  // A matrix in rows that are padded to whole vectors. The padding never reaches a real entry.
  struct Tile : View {
    [[nodiscard]] T *row(Index index) const { return this->data + index * this->row_step; }
  };

  static Vector load(const T *from) {
    Vector vector;
    std::memcpy(&vector, from, Bytes);
    return vector;
  }
  static void store(T *to, Vector vector) { std::memcpy(to, &vector, Bytes); }
  static double total(Vector vector) {
    double sum = 0;
    for (Index lane = 0; lane < kLanes; ++lane) {
      sum += vector[lane];
    }
    return sum;
  }
  static Index padded(Index length) { return (length + kLanes - 1) / kLanes * kLanes; }

  static Tile tile(int slot, Index rows, Index columns) {
    const Index width = padded(columns);
    const std::size_t bytes = static_cast<std::size_t>(rows * width + kLanes) * sizeof(T);
    T *data = static_cast<T *>(scratch(slot, bytes));
    for (Index row = 1; width != columns && row <= rows; ++row) {
      store(data + row * width - kLanes, Vector{}); // leftovers might be subnormal, and so slow
    }
    return {{data, rows, columns, width, 1}};
  }

  // `view` itself if it can be worked on as a tile, or else `spare`.
  static Tile in_place(const View &view, const Tile &spare) {
    const bool fits = view.in_rows() && view.columns == spare.row_step;
    return fits ? Tile{{view.data, view.rows, view.columns, view.columns, 1}} : spare;
  }

  // out = a u + b v. A `v` without data counts as zero, and `out` may be `u`.
  static void combine(const View &out, T a, const View &u, T b = 0, View v = {}) {
    if (v.data == nullptr) {
      run_over<false>(out, a, u, 0, u);
    } else {
      run_over<true>(out, a, u, b, v);
    }
  }

  static void copy(const View &out, const View &source) {
    if (out.data != source.data) {
      combine(out, 1, source);
    }
  }

  static double dot(const T *u, const T *v, Index length) {
    double sum = 0;
    Index at = 0;
    while (at + 4 * kLanes <= length) { // in runs, so that long sums keep their digits
      std::array<Vector, 4> sums{};
      for (int run = 0; run < 32 && at + 4 * kLanes <= length; ++run) {
        for (Vector &part : sums) {
          part += load(u + at) * load(v + at);
          at += kLanes;
        }
      }
      sum += total(sums[0] + sums[1] + sums[2] + sums[3]);
    }
    T rest = 0;
    for (; at < length; ++at) {
      rest += u[at] * v[at];
    }
    return sum + rest;
  }

  static double dot(const View &u, const View &v) {
    if (u.dense() && u.row_step == v.row_step && u.column_step == v.column_step) {
      return dot(u.data, v.data, u.rows * u.columns);
    }
    double sum = 0;
    for (Index i = 0; i < u.rows; ++i) {
      T part = 0;
      for (Index j = 0; j < u.columns; ++j) {
        part += u(i, j) * v(i, j);
      }
      sum += part;
    }
    return sum;
  }

  // Which entries of a product may be left out.
  enum class Part : std::uint8_t { kAll, kUpperOfResult, kUpperFactor };

  // out = a b, or out += a b.
  static void multiply(const Tile &out, const View &a, const Tile &b, bool add = false,
                       Part part = Part::kAll) {
    const Index depth = a.columns > 128 ? 64 : 128; // a run of `b` stays in the nearest cache
    for (Index start = 0; start < a.columns; start += depth) {
      const View run{&a(0, start), a.rows, std::min(depth, a.columns - start), a.row_step,
                     a.column_step};
      const Product product{out, run, b.row(start), b.row_step, add || start > 0, part};
      Index row =
          out.row_step == kLanes ? product.template rows<8>(0) : product.template rows<6>(0);
      row = product.template rows<4>(row);
      product.template rows<1>(product.template rows<2>(row));
    }
  }

  // square = factor * (square + squareᵀ).
  static void symmetrize(const Tile &square, T factor) {
    for (Index i = 0; i < square.rows; ++i) {
      for (Index j = 0; j <= i; ++j) {
        square(i, j) = square(j, i) = factor * (square(i, j) + square(j, i));
      }
    }
  }

  // The upper triangle of a positive definite matrix becomes R, with Rᵀ R the matrix, and the
  // rest zero. Returns the least share of a diagonal entry that survives, or 0 on a breakdown.
  static T cholesky(const Tile &matrix) {
    T least = 1;
    for (Index j = 0; j < matrix.rows; ++j) {
      const T before = matrix(j, j);
      T *row = matrix.row(j);
      const Index first = j / kLanes * kLanes;
      for (Index at = first; at < matrix.row_step; at += kLanes) {
        Vector sum = load(row + at);
        for (Index k = 0; k < j; ++k) {
          sum -= matrix(k, j) * load(matrix.row(k) + at);
        }
        store(row + at, sum);
      }
      const T pivot = row[j];
      if (!(pivot > 0 && pivot <= std::numeric_limits<T>::max())) {
        return 0;
      }
      least = std::min(least, pivot / before);
      const T scale = 1 / std::sqrt(pivot);
      for (Index at = first; at < matrix.row_step; at += kLanes) {
        store(row + at, load(row + at) * scale);
      }
    }
    for (Index j = 1; j < matrix.rows; ++j) {
      std::fill_n(matrix.row(j), j, T{0});
    }
    return least;
  }

  // out = the inverse of an upper triangular matrix.
  static void invert(const Tile &out, const Tile &upper) {
    Vector places{};
    for (Index lane = 0; lane < kLanes; ++lane) {
      places[lane] = static_cast<T>(lane);
    }
    for (Index i = upper.rows - 1; i >= 0; --i) {
      const T scale = 1 / upper(i, i);
      for (Index at = 0; at < out.row_step; at += kLanes) {
        Vector sum = places == static_cast<T>(i - at) ? Vector{} + 1 : Vector{};
        for (Index k = std::min(at + kLanes, upper.rows) - 1; k > i; --k) {
          sum -= upper(i, k) * load(out.row(k) + at);
        }
        store(out.row(i) + at, sum * scale);
      }
    }
  }

private:
  template <bool Both>
  static void run_over(View out, T a, const View &first, T b, const View &second) {
    View u = first;
    View v = second;
    if (out.in_rows() && u.in_rows() && v.in_rows()) {
      out.columns *= out.rows;
      out.rows = out.column_step = u.column_step = v.column_step = 1;
    }
    if (out.column_step == 1 && u.column_step == 1 && v.column_step == 1 && out.columns >= kLanes) {
      const Index last = out.columns - kLanes;
      for (Index i = 0; i < out.rows; ++i) {
        // The last vector overlaps the one before it, and so is read before that one is written.
        const Vector ending = blend<Both>(a, &u(i, 0) + last, b, &v(i, 0) + last);
        for (Index j = 0; j < last; j += kLanes) {
          store(&out(i, 0) + j, blend<Both>(a, &u(i, 0) + j, b, &v(i, 0) + j));
        }
        store(&out(i, 0) + last, ending);
      }
      return;
    }
    // Column by column, so that the inner loop is long; in blocks that stay in the cache.
    for (Index start = 0; start < out.rows; start += 64) {
      const Index end = std::min(start + 64, out.rows);
      for (Index j = 0; j < out.columns; ++j) {
        for (Index i = start; i < end; ++i) {
          out(i, j) = Both ? a * u(i, j) + b * v(i, j) : a * u(i, j);
        }
      }
    }
  }

  template <bool Both> static Vector blend(T a, const T *u, T b, const T *v) {
    return Both ? a * load(u) + b * load(v) : a * load(u);
  }

  struct Product {
    const Tile &out;
    const View &a;
    const T *b;
    Index b_step;
    bool add;
    Part part;

    // Does as many blocks of `Rows` rows as fit from `row` on, and returns where they end.
    template <int Rows> Index rows(Index row) const { // NOLINT(modernize-use-nodiscard)
      for (; row + Rows <= a.rows; row += Rows) {
        // NOLINTNEXTLINE(misc-const-correctness): it changes if Rows is small
        Index at = part == Part::kUpperOfResult ? row / kLanes * kLanes : 0;
        if constexpr (Rows <= 6) {
          for (; at + 2 * kLanes <= out.row_step; at += 2 * kLanes) {
            block<Rows, 2>(row, at);
          }
        }
        if (at < out.row_step) {
          block<Rows, 1>(row, at);
        }
      }
      return row;
    }

    template <int Rows, int Vectors> void block(Index row, Index at) const {
      const Index limit = part == Part::kUpperFactor ? at + Vectors * kLanes : a.columns;
      const Index depth = std::min(limit, a.columns);
      const Index row_step = a.row_step;
      Vector sums[Rows][Vectors] = {}; // NOLINT(modernize-avoid-c-arrays): kept in registers
      for (Index k = 0; k < depth; ++k) {
        const T *left = &a(row, k);
        const T *right = b + k * b_step + at;
#pragma GCC unroll 8
        for (int i = 0; i < Rows; ++i) {
#pragma GCC unroll 2
          for (int j = 0; j < Vectors; ++j) {
            sums[i][j] += left[i * row_step] * load(right + j * kLanes);
          }
        }
      }
      T *corner = out.row(row) + at;
      const Index out_step = out.row_step;
      const bool adding = add;
#pragma GCC unroll 8
      for (int i = 0; i < Rows; ++i) {
#pragma GCC unroll 2
        for (int j = 0; j < Vectors; ++j) {
          T *to = corner + i * out_step + j * kLanes;
          store(to, adding ? sums[i][j] + load(to) : sums[i][j]);
        }
      }
    }
  };
};

} // namespace rsto::RSTO_TARGET
