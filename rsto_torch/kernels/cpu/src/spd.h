// Steps on small SPD matrices X = Rᵀ R, in whitened coordinates.
#pragma once

namespace rsto::RSTO_TARGET {

// Like torch, it reads the lower triangle.
template <class A> bool factorize(const typename A::Tile &out, const typename A::View &matrix) {
  A::copy(out, matrix.transposed());
  return A::cholesky(out) > 0;
}

// stacks: x, out, g, v or none. numbers: the weight of v. out = sym(R g Rᵀ) + weight v.
template <class A> struct SpdGradient {
  using T = typename A::T;

  static double run(const Job &job, Index begin, Index end) {
    const Index n = job.stacks[0].shape[1];
    const auto factor = A::tile(0, n, n);
    const auto first = A::tile(1, n, n);
    const auto second = A::tile(2, n, n);
    for (Index index = begin; index < end; ++index) {
      const bool good = factorize<A>(factor, job.stacks[0].at<T>(index));
      A::copy(first, factor.transposed());
      A::multiply(second, job.stacks[2].at<T>(index), first);
      A::multiply(first, factor, second);
      A::symmetrize(first, good ? T{0.5} : std::numeric_limits<T>::quiet_NaN());
      A::combine(job.stacks[1].at<T>(index), 1, first, static_cast<T>(job.numbers[0]),
                 job.stacks[3].at<T>(index));
    }
    return 0;
  }
};

// stacks: x, out, v. numbers: scale. The bounded retraction. Returns 1 if a point is not SPD.
template <class A> struct SpdRetract {
  using T = typename A::T;

  static double run(const Job &job, Index begin, Index end) {
    const Index n = job.stacks[0].shape[1];
    const auto factor = A::tile(0, n, n);
    const auto half = A::tile(1, n, n);
    const auto root = A::tile(2, n, n);
    bool good = true;
    for (Index index = begin; index < end; ++index) {
      const bool began = factorize<A>(factor, job.stacks[0].at<T>(index));
      A::combine(half, static_cast<T>(job.numbers[0]), job.stacks[2].at<T>(index));
      A::multiply(root, half, half);
      const double excess = A::dot(root, root) / 16;
      const bool bounded = began && excess <= std::numeric_limits<T>::max();
      const T shrink = bounded ? static_cast<T>(1 / std::sqrt(std::sqrt(1 + excess)))
                               : std::numeric_limits<T>::quiet_NaN();
      A::combine(half, shrink / 2, half, shrink * shrink / 8, root);
      for (Index j = 0; j < n; ++j) {
        half(j, j) += 1;
      }
      A::multiply(root, half.transposed(), factor);
      A::multiply(half, root.transposed(), root);
      A::symmetrize(half, T{0.5});
      A::copy(job.stacks[1].at<T>(index), half);
      good = A::cholesky(half) > 0 && good;
    }
    return good ? 0 : 1;
  }
};

} // namespace rsto::RSTO_TARGET
