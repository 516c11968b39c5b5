// A whole step of SGD or Adam on orthonormal matrices, each while it is in the cache.
#pragma once

namespace rsto::RSTO_TARGET {

// stacks: the new points, the new means, and the new squares with their maxima (count, 1, 2). The
// inputs are in `descent`, and lie like the first. Returns the estimates' squared norm, or NaN if
// a result is not finite or a retraction has flagged its matrix.
template <class A> struct Descend {
  using T = typename A::T;
  static constexpr Index kTinyAtOnce = 64;

  static double run(const Job &job, Index begin, Index end) {
    const Index most = Tiny<A>::suits(job.stacks[0]) ? kTinyAtOnce : 1;
    double squares = 0;
    for (Index first = begin; first < end; first += most) {
      squares += Descend{job, *job.descent, first, std::min(most, end - first)}.step();
    }
    return squares;
  }

  const Job &job;
  const Descent &in;
  Index first, count;
  Index size = job.stacks[0].steps[0];

  [[nodiscard]] double step() const {
    const Recurrence &n = in.numbers;
    T *x = gathered(4, in.points);
    T *g = gathered(5, in.gradients);
    T *m = in.means != nullptr ? gathered(6, in.means) : nullptr;
    T *direction = spare(7);
    T *mean = m != nullptr ? job.stacks[1].at<T>(first).data : direction;
    const double weight = in.squares != nullptr ? 1 : n.weight;
    if (weight * n.sign != 1 || n.decay != 0) {
      T *prepared = spare(8);
      A::combine(row(prepared), static_cast<T>(weight * n.sign), row(g),
                 static_cast<T>(weight * n.decay), row(x));
      g = prepared;
    }
    const double squares =
        in.squares != nullptr ? adam(x, g, m, mean, direction) : sgd(x, g, m, mean, direction);
    std::array<unsigned char, kTinyAtOnce> flags{};
    Job move;
    move.stacks = {stack(x), stack(job.stacks[0].at<T>(first).data), stack(direction)};
    move.numbers = {-n.lr};
    move.flags = flags.data();
    Retract<A>::run(move, 0, count);
    const bool flagged = *std::max_element(flags.begin(), flags.begin() + count) != 0;
    return flagged ? std::numeric_limits<double>::quiet_NaN() : squares;
  }

  double sgd(T *x, T *g, T *m, T *mean, T *&direction) const {
    project(mean, x, g, m);
    if (in.numbers.ahead != 0) {
      project(direction, x, g, mean);
    } else {
      direction = mean;
    }
    return A::dot(direction, direction, count * size);
  }

  double adam(T *x, T *g, T *m, T *mean, T *direction) const {
    const Recurrence &n = in.numbers;
    std::array<T, kTinyAtOnce> factors{};
    double sum = 0;
    project(direction, x, g, nullptr);
    for (Index index = 0; index < count; ++index) {
      T *tangent = direction + index * size;
      const double length = A::dot(tangent, tangent, size);
      const double whole = A::dot(g + index * size, g + index * size, size);
      const double kept = length < n.noise * n.noise * whole ? 0 : 1;
      A::combine(one(tangent), static_cast<T>(kept * n.weight), one(tangent));
      const Matrix<T> squares = job.stacks[2].at<T>(first + index);
      const T old = number(in.squares, index);
      const T largest = in.maxima != nullptr ? number(in.maxima, index) : 0;
      squares(0, 0) = static_cast<T>(old + (kept * length - old) * (1 - n.second));
      squares(0, 1) = std::max(squares(0, 0), largest);
      factors[index] = static_cast<T>(1 / (std::sqrt(squares(0, 1)) * n.scale + n.floor));
      const bool valid = old >= 0 && std::isfinite(static_cast<T>(whole) + squares(0, 0) + largest);
      sum += valid ? kept * length : std::numeric_limits<double>::quiet_NaN();
    }
    project(mean, x, direction, m);
    for (Index index = 0; index < count; ++index) {
      A::combine(one(direction + index * size), factors[index], one(mean + index * size));
    }
    return sum;
  }

  // out = the tangent part of u + memory v.
  void project(T *out, T *x, T *u, T *v) const {
    Job part;
    part.stacks = {stack(x), stack(out), stack(u), stack(v)};
    part.numbers = {in.numbers.memory, in.numbers.turns};
    Project<A>::run(part, 0, count);
  }

  [[nodiscard]] T *spare(int slot) const {
    return static_cast<T *>(scratch(slot, count * size * sizeof(T)));
  }

  [[nodiscard]] T *gathered(int slot, char *const *table) const {
    if (count == 1) {
      return reinterpret_cast<T *>(table[first]);
    }
    T *joined = spare(slot);
    for (Index index = 0; index < count; ++index) {
      std::memcpy(joined + index * size, table[first + index], size * sizeof(T));
    }
    return joined;
  }

  [[nodiscard]] T number(char *const *table, Index index) const {
    return *reinterpret_cast<const T *>(table[first + index]);
  }
  [[nodiscard]] Stack stack(T *data) const {
    return {data, job.stacks[0].shape, job.stacks[0].steps};
  }
  [[nodiscard]] Matrix<T> row(T *data) const { return {data, 1, count * size, count * size, 1}; }
  [[nodiscard]] Matrix<T> one(T *data) const { return {data, 1, size, size, 1}; }
};

} // namespace rsto::RSTO_TARGET
