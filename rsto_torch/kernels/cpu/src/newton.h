// The plain semismooth Newton steps of prox/_newton.py, for L1 on one tall matrix at a time.
#pragma once

namespace rsto::RSTO_TARGET {

// stacks: x, move, v, start or none, multiplier, steps, iterations, active.
// numbers: mu, the tolerance, the most iterations. Multipliers come and go divided by the step.
template <class A> class Newton {
  using T = typename A::T;
  using Tile = typename A::Tile;
  using Vector = typename A::Vector;

public:
  static double run(const Job &job, Index begin, Index end) {
    Newton newton(job);
    for (Index index = begin; index < end; ++index) {
      newton.solve(index);
    }
    return 0;
  }

private:
  const Job &job;
  const Index n, p, size;
  const Tile x, descent, shift, move, work, products, blocks, hessian;
  const Tile multiplier, previous, correction, residual, packed;
  T threshold = 0;
  double data_size = 0, error = 0, extent = 0;

  explicit Newton(const Job &job)
      : job(job), n(job.stacks[0].shape[1]), p(job.stacks[0].shape[2]), size(p * (p + 1) / 2),
        x(A::tile(0, n, p)), descent(A::tile(1, n, p)), shift(A::tile(2, n, p)),
        move(A::tile(3, n, p)), work(A::tile(4, n, p)), products(A::tile(5, n, size)),
        blocks(A::tile(6, p, size)), hessian(A::tile(7, size, size)), multiplier(A::tile(8, p, p)),
        previous(A::tile(9, p, p)), correction(A::tile(10, p, p)), residual(A::tile(11, p, p)),
        packed(A::tile(12, 3, size)) {}

  static Index slot(Index i, Index j) {
    return std::max(i, j) * (std::max(i, j) + 1) / 2 + std::min(i, j);
  }

  // The padding of every tile here is zero, so each is read as one long vector.
  static Index length(const Tile &tile) { return tile.rows * tile.row_step; }
  static double norm(const Tile &tile) {
    return std::sqrt(A::dot(tile.data, tile.data, length(tile)));
  }

  // prox(x + shift) - x, with no cancellation.
  [[nodiscard]] Vector moved(Index at, Vector by) const {
    const Vector low = by - threshold;
    const Vector high = by + threshold;
    const Vector target = -A::load(x.data + at);
    const Vector raised = target > low ? target : low; // NaN in `by` stays
    return raised < high ? raised : high;
  }

  void shift_by(const Tile &by) const {
    std::copy_n(descent.data, length(descent), shift.data);
    A::multiply(shift, x, by, true);
  }

  void evaluate() {
    shift_by(multiplier);
    for (Index at = 0; at < length(x); at += A::kLanes) {
      A::store(move.data + at, moved(at, A::load(shift.data + at)));
    }
    A::multiply(residual, x.transposed(), move);
    A::symmetrize(residual, T{0.5});
    error = norm(residual);
    extent = norm(multiplier) + data_size;
  }

  // The products of each pair of a row's entries.
  void tabulate() const {
    for (Index row = 0; row < n; ++row) {
      for (Index i = 0; i < p; ++i) {
        for (Index j = 0; j <= i; j += A::kLanes) { // the excess is overwritten, or padding
          A::store(products.row(row) + slot(i, j), x(row, i) * A::load(x.row(row) + j));
        }
      }
    }
  }

  void cold_start() const {
    for (Index at = 0; at < length(x); ++at) {
      const T sign = static_cast<T>(static_cast<int>(x.data[at] > 0) - (x.data[at] < 0));
      work.data[at] = sign * threshold - descent.data[at];
    }
    A::multiply(multiplier, x.transposed(), work);
    A::symmetrize(multiplier, T{0.5});
  }

  void assemble() const {
    for (Index at = 0; at < length(x); at += A::kLanes) {
      const Vector after = A::load(x.data + at) + A::load(move.data + at);
      A::store(work.data + at, after != 0 ? Vector{} + 1 : Vector{});
    }
    A::multiply(blocks, work.transposed(), products);
    std::fill_n(hessian.data, length(hessian), T{0});
    for (Index j = 0; j < p; ++j) {
      for (Index a = 0; a < p; ++a) {
        for (Index b = 0; b < p; ++b) {
          hessian(slot(j, a), slot(j, b)) += blocks(j, slot(a, b));
        }
      }
    }
  }

  // Solves with the factored Hessian, in place.
  void substitute(T *vector) const {
    for (Index i = 0; i < size; ++i) {
      const T value = vector[i] /= hessian(i, i);
      for (Index j = i + 1; j < size; ++j) {
        vector[j] -= value * hessian.row(i)[j];
      }
    }
    for (Index i = size - 1; i >= 0; --i) {
      const double known = A::dot(hessian.row(i) + i + 1, vector + i + 1, size - i - 1);
      vector[i] = static_cast<T>((vector[i] - known) / hessian(i, i));
    }
  }

  void find_correction() const {
    const double eps = std::numeric_limits<T>::epsilon();
    const T damping = static_cast<T>(std::clamp(error / extent, 16 * eps, 1e-2));
    T *first = packed.row(0);
    T *second = packed.row(1);
    T *added = packed.row(2);
    assemble();
    for (Index i = 0; i < size; ++i) {
      const T wanted = std::min(300 * damping, static_cast<T>(0.03));
      added[i] = std::max(wanted - hessian(i, i), 3 * damping);
      hessian(i, i) += added[i];
    }
    for (Index i = 0; i < p; ++i) {
      for (Index j = 0; j <= i; ++j) {
        first[slot(i, j)] = residual(i, j) * static_cast<T>(i == j ? 1 : 2);
      }
    }
    const bool factored = A::cholesky(hessian) > 0;
    substitute(first);
    for (Index i = 0; i < size; ++i) {
      second[i] = added[i] * first[i];
    }
    substitute(second);
    for (Index i = 0; i < p; ++i) {
      for (Index j = 0; j < p; ++j) {
        const T value = first[slot(i, j)] + second[slot(i, j)];
        correction(i, j) = factored && std::isfinite(value) ? value : 0;
      }
    }
  }

  // Bisects the logarithm of the length on the dual function's slope.
  [[nodiscard]] T step_length() const {
    shift_by(previous);
    A::multiply(work, x, correction);
    double width = 12;
    double exponent = -width;
    for (int round = 0; round < 8; ++round) {
      const T trial = static_cast<T>(std::exp2(exponent));
      for (Index at = 0; at < length(x); at += A::kLanes) {
        const Vector by = A::load(shift.data + at) - trial * A::load(work.data + at);
        A::store(move.data + at, moved(at, by));
      }
      const double slope = A::dot(move.data, work.data, length(x));
      width /= 2;
      exponent += width * (static_cast<int>(slope > 0) - static_cast<int>(slope < 0));
    }
    return static_cast<T>(std::exp2(exponent + width));
  }

  void begin(Index index, T step) {
    threshold = static_cast<T>(step * job.numbers[0]);
    for (const Tile &tile : {multiplier, previous}) { // a NaN may have reached their padding
      std::fill_n(tile.data, length(tile), T{0});
    }
    A::copy(x, job.stacks[0].at<T>(index));
    A::combine(descent, -step, job.stacks[2].at<T>(index));
    data_size = std::max<double>(norm(descent), std::numeric_limits<T>::min());
    tabulate();
    if (job.stacks[3]) {
      A::combine(multiplier, step, job.stacks[3].at<T>(index));
    } else {
      cold_start();
    }
  }

  void solve(Index index) {
    const T step = job.stacks[5].at<T>(index)(0, 0);
    begin(index, step);
    evaluate();
    double best = error;
    double excess = 0;
    int count = 0;
    while (count < static_cast<int>(job.numbers[2])) {
      ++count;
      find_correction();
      A::copy(previous, multiplier);
      A::combine(multiplier, 1, previous, -1, correction);
      evaluate();
      excess = error - (norm(move) + std::min(extent, 4.0)) * job.numbers[1];
      if (!(excess > 0)) {
        break;
      }
      // The first steps are taken whole: one that overshoots a kink reveals it to the next.
      if (count > 4 && error > 0.7 * best) {
        A::combine(multiplier, 1, previous, -step_length(), correction);
        evaluate();
      }
      best = std::min(best, error);
    }
    A::copy(job.stacks[1].at<T>(index), move);
    A::combine(job.stacks[4].at<T>(index), 1 / step, multiplier);
    job.stacks[6].at<T>(index)(0, 0) = static_cast<T>(count);
    const bool finite = !std::isnan(excess) && std::isfinite(data_size);
    job.stacks[7].at<T>(index)(0, 0) =
        finite ? static_cast<T>(excess > 0) : std::numeric_limits<T>::quiet_NaN();
  }
};

} // namespace rsto::RSTO_TARGET
