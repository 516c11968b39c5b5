// Projection, retraction and the orthogonal rule on tall matrices.
#pragma once

namespace rsto::RSTO_TARGET {

// A move leaves at least this share of each column after elimination, or its matrix is flagged.
constexpr double kLeastShare = 0.25;
constexpr double kLeastPivot = 0.98;

// Whether |X|² shows that |XᵀX - I| is above 0.01.
inline bool has_wrong_norm(double squares, Index columns) {
  const double excess = squares - static_cast<double>(columns);
  return excess * excess > 1e-4 * static_cast<double>(columns);
}

// Matrices too small to fill a vector with a row. Here each lane holds another matrix.
template <class A> struct Tiny {
  using T = typename A::T;
  using Vector = typename A::Vector;
  static constexpr Index kEntries = 64, kColumns = 4;
  using Entries = std::array<Vector, kEntries>;
  using Square = std::array<std::array<Vector, kColumns>, kColumns>;

  static bool suits(const Stack &x) {
    return x.shape[2] <= kColumns && x.shape[1] * x.shape[2] <= kEntries;
  }

  // out = a * stack, or out += that. Lanes beyond `count` repeat the last matrix.
  static void read(Entries &out, const Stack &stack, Index first, Index count, T a, bool add) {
    std::array<Index, A::kLanes> offsets{};
    for (Index lane = 0; lane < A::kLanes; ++lane) {
      offsets[lane] = std::min(lane, count - 1) * stack.steps[0];
    }
    const Matrix<T> matrix = stack.at<T>(first);
    for (Index i = 0, at = 0; i < matrix.rows; ++i) {
      for (Index j = 0; j < matrix.columns; ++j, ++at) {
        Vector values{};
#pragma GCC unroll 16
        for (Index lane = 0; lane < A::kLanes; ++lane) {
          values[lane] = (&matrix(i, j))[offsets[lane]];
        }
        out[at] = add ? out[at] + a * values : a * values;
      }
    }
  }

  static void write(const Stack &stack, Index first, Index count, const Entries &values) {
    for (Index lane = 0; lane < count; ++lane) {
      const Matrix<T> matrix = stack.at<T>(first + lane);
      for (Index i = 0, at = 0; i < matrix.rows; ++i) {
        for (Index j = 0; j < matrix.columns; ++j, ++at) {
          matrix(i, j) = values[at][lane];
        }
      }
    }
  }

  // The product of column i of u and column j of v.
  static Vector columns(const Entries &u, Index i, const Entries &v, Index j, Index size, Index p) {
    Vector sum{};
    for (Index row = 0; row < size; row += p) {
      sum += u[row + i] * v[row + j];
    }
    return sum;
  }

  static Vector squares(const Entries &u, Index size) { return columns(u, 0, u, 0, size, 1); }
};

// stacks: x, out, u, v or none, kept or none. numbers: the weight of v, whether the manifold is
// Stiefel's and not Grassmann's, the noise. out = the tangent part of u + weight v; with `kept`,
// it is zero where it is below the noise times the whole. Returns the number of such matrices.
template <class A> struct Project {
  using T = typename A::T;

  static double run(const Job &job, Index begin, Index end) {
    const Stack &x = job.stacks[0];
    const Stack &out = job.stacks[1];
    const Stack &u = job.stacks[2];
    const Stack &v = job.stacks[3];
    const Stack &kept = job.stacks[4];
    if (Tiny<A>::suits(x) && !kept) {
      for (Index first = begin; first < end; first += A::kLanes) {
        by_lanes(job, first, std::min(A::kLanes, end - first));
      }
      return 0;
    }
    const auto spare = A::tile(0, x.shape[1], x.shape[2]);
    const auto inside = A::tile(1, x.shape[2], x.shape[2]);
    double dropped = 0;
    for (Index index = begin; index < end; ++index) {
      const auto point = x.at<T>(index);
      const auto result = out.at<T>(index);
      const auto weight = static_cast<T>(job.numbers[0]);
      if (x.shape[2] == 1) { // as a row, it fills the vectors
        const auto row = result.transposed();
        A::combine(row, 1, u.at<T>(index).transposed(), weight, v.at<T>(index).transposed());
        const auto normal = static_cast<T>(A::dot(point.transposed(), row));
        A::combine(row, 1, row, -normal, point.transposed());
      } else {
        const auto vector = A::in_place(result, spare);
        A::combine(vector, 1, u.at<T>(index), weight, v.at<T>(index));
        A::multiply(inside, point.transposed(), vector);
        if (job.numbers[1] != 0) {
          A::symmetrize(inside, T{-0.5});
        } else {
          A::combine(inside, -1, inside);
        }
        A::multiply(vector, point, inside, true);
        A::copy(result, vector);
      }
      if (kept) {
        const double noise = job.numbers[2];
        const double whole = A::dot(u.at<T>(index), u.at<T>(index));
        const bool lost = A::dot(result, result) < noise * noise * whole && std::isfinite(whole);
        kept.at<T>(index)(0, 0) = lost ? 0 : 1;
        if (lost) {
          A::combine(result, 0, result);
          ++dropped;
        }
      }
    }
    return dropped;
  }

  static void by_lanes(const Job &job, Index first, Index count) {
    using L = Tiny<A>;
    const Index p = job.stacks[0].shape[2];
    const Index size = job.stacks[0].shape[1] * p;
    typename L::Entries point;
    typename L::Entries vector;
    typename L::Square inside;
    L::read(point, job.stacks[0], first, count, 1, false);
    L::read(vector, job.stacks[2], first, count, 1, false);
    if (job.stacks[3]) {
      L::read(vector, job.stacks[3], first, count, static_cast<T>(job.numbers[0]), true);
    }
    for (Index i = 0; i < p; ++i) {
      for (Index j = 0; j < p; ++j) {
        inside[i][j] = L::columns(point, i, vector, j, size, p);
      }
    }
    for (Index i = 0; i < p; ++i) {
      for (Index j = 0; j < p; ++j) {
        const auto normal =
            job.numbers[1] != 0 ? (inside[i][j] + inside[j][i]) * T{0.5} : inside[i][j];
        for (Index row = 0; row < size; row += p) {
          vector[row + j] -= point[row + i] * normal;
        }
      }
    }
    L::write(job.stacks[1], first, count, vector);
  }
};

// stacks: x, out, v. numbers: scale. out = the Q factor of x + scale v, by one pass of Cholesky-QR.
// Where that is not accurate, or not finite, the matrix is flagged and its `out` means nothing.
template <class A> struct Retract {
  using T = typename A::T;

  static double run(const Job &job, Index begin, Index end) {
    const Stack &x = job.stacks[0];
    if (Tiny<A>::suits(x)) {
      for (Index first = begin; first < end; first += A::kLanes) {
        by_lanes(job, first, std::min(A::kLanes, end - first));
      }
      return 0;
    }
    const Index p = x.shape[2];
    const auto moved = A::tile(0, x.shape[1], p);
    const auto factor = A::tile(1, p, p);
    const auto inverse = A::tile(2, p, p);
    const auto spare = A::tile(3, x.shape[1], p);
    for (Index index = begin; index < end; ++index) {
      const auto point = x.at<T>(index);
      const auto result = job.stacks[1].at<T>(index);
      A::combine(moved, 1, point, static_cast<T>(job.numbers[0]), job.stacks[2].at<T>(index));
      A::multiply(factor, moved.transposed(), moved, false, A::Part::kUpperOfResult);
      bool off = has_wrong_norm(A::dot(point, point), p);
      const bool accurate = A::cholesky(factor) >= kLeastShare;
      if (accurate) {
        for (Index j = 0; j < p; ++j) {
          off = off || factor(j, j) * factor(j, j) < kLeastPivot;
        }
        A::invert(inverse, factor);
        const auto target = A::in_place(result, spare);
        A::multiply(target, moved, inverse, false, A::Part::kUpperFactor);
        A::copy(result, target);
      }
      job.flags[index] = (accurate ? 0 : kIllConditioned) + (off ? kOffManifold : 0);
    }
    return 0;
  }

  // Modified Gram-Schmidt, which gives the same Q.
  static void by_lanes(const Job &job, Index first, Index count) {
    using L = Tiny<A>;
    using Vector = typename A::Vector;
    const Index p = job.stacks[0].shape[2];
    const Index size = job.stacks[0].shape[1] * p;
    typename L::Entries y;
    L::read(y, job.stacks[0], first, count, 1, false);
    const Vector norms = L::squares(y, size);
    L::read(y, job.stacks[2], first, count, static_cast<T>(job.numbers[0]), true);
    std::array<Vector, L::kColumns> lengths{};
    for (Index j = 0; j < p; ++j) {
      lengths[j] = L::columns(y, j, y, j, size, p);
    }
    auto accurate = norms == norms; // NOLINT(misc-redundant-expression): false for NaN
    auto shrunk = norms < 0;
    for (Index j = 0; j < p; ++j) {
      const Vector pivot = L::columns(y, j, y, j, size, p);
      accurate &= pivot / lengths[j] >= static_cast<T>(kLeastShare);
      shrunk |= pivot < static_cast<T>(kLeastPivot);
      Vector scale{};
      for (Index lane = 0; lane < A::kLanes; ++lane) {
        scale[lane] = std::sqrt(pivot[lane]);
      }
      scale = 1 / scale;
      for (Index row = 0; row < size; row += p) {
        y[row + j] *= scale;
      }
      for (Index k = j + 1; k < p; ++k) {
        const Vector overlap = L::columns(y, j, y, k, size, p);
        for (Index row = 0; row < size; row += p) {
          y[row + k] -= overlap * y[row + j];
        }
      }
    }
    L::write(job.stacks[1], first, count, y);
    for (Index lane = 0; lane < count; ++lane) {
      const bool off = has_wrong_norm(norms[lane], p) || (accurate[lane] && shrunk[lane]);
      job.flags[first + lane] = (accurate[lane] ? 0 : kIllConditioned) + (off ? kOffManifold : 0);
    }
  }
};

// stacks: the matrices, out. numbers: the three coefficients of the quintic, the rounds.
template <class A> struct Orthogonalize {
  using T = typename A::T;
  using Tile = typename A::Tile;

  static void polynomial(const Tile &out, const Tile &gram, const Job &job) {
    A::multiply(out, gram, gram);
    A::combine(out, static_cast<T>(job.numbers[2]), out, static_cast<T>(job.numbers[1]), gram);
    for (Index j = 0; j < out.rows; ++j) {
      out(j, j) += static_cast<T>(job.numbers[0]);
    }
  }

  static void normalize(const Tile &x, const Matrix<T> &given) {
    T largest = std::numeric_limits<T>::min(); // dividing by it first keeps the norm in range
    A::copy(x, given);
    for (Index i = 0; i < x.rows; ++i) {
      for (Index j = 0; j < x.columns; ++j) {
        largest = std::max(largest, std::abs(x(i, j)));
      }
    }
    A::combine(x, 1 / largest, x);
    const double norm = std::sqrt(A::dot(x, x));
    A::combine(x, static_cast<T>(norm < 1 ? 1 : 1 / norm), x);
  }

  static double run(const Job &job, Index begin, Index end) {
    const Index n = job.stacks[0].shape[1];
    const Index p = job.stacks[0].shape[2];
    const int rounds = static_cast<int>(job.numbers[3]);
    Tile x = A::tile(0, n, p);
    Tile next = A::tile(1, n, p);
    const Tile gram = A::tile(2, p, p);
    const Tile factor = A::tile(3, p, p);
    Tile product = A::tile(4, p, p);
    Tile spare = A::tile(5, p, p);
    for (Index index = begin; index < end; ++index) {
      normalize(x, job.stacks[0].at<T>(index));
      // Every iterate is x times a polynomial of its Gram matrix, so a tall x is read only twice.
      const bool tall = n >= 2 * p;
      for (int round = 0; round < (tall ? 1 : rounds); ++round) {
        A::multiply(gram, x.transposed(), x);
        polynomial(factor, gram, job);
        A::copy(product, factor);
        for (int more = 1; tall && more < rounds; ++more) {
          A::multiply(spare, factor.transposed(), gram);
          A::multiply(gram, spare, factor);
          polynomial(factor, gram, job);
          A::multiply(spare, product, factor);
          std::swap(spare, product);
        }
        A::multiply(next, x, product);
        std::swap(x, next);
      }
      A::copy(job.stacks[1].at<T>(index), x);
    }
    return 0;
  }
};

} // namespace rsto::RSTO_TARGET
