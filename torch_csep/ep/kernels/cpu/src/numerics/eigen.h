// The eigenvalues and eigenvectors of a symmetric matrix: Householder's reduction, and then the
// implicit QL method (Golub and Van Loan, "Matrix Computations", section 8.3).

template <class T>
class Eigen {
  static constexpr Index SKEW = 16;        // keeps the rows out of each other's cache sets
  static constexpr Index MOST_STEPS = 30;  // for each eigenvalue

 public:
  explicit Eigen(Index n)
      : n(n),
        stride(padded(n) + SKEW),
        values(n),
        matrix(n * stride),
        vectors(n * stride),
        off(n) {}

  T* row(Index i) const { return matrix + i * stride; }
  T* vector(Index i) const { return vectors + i * stride; }

  // It overwrites the matrix, and returns false if that holds something that is not finite.
  bool solve() {
    reduce();
    for (Index first = 0, steps = 0; first < n; ++steps) {
      if (steps > MOST_STEPS * n) return false;
      Index last = first;
      while (last + 1 < n && !is_negligible(last)) ++last;
      if (last == first)
        ++first;
      else
        rotate(first, last);
    }
    return true;
  }

  const Index n, stride;
  Buffer<T> values;

 private:
  bool is_negligible(Index k) const {
    return std::abs(off[k]) <=
           std::numeric_limits<T>::epsilon() * (std::abs(values[k]) + std::abs(values[k + 1]));
  }

  // To a tridiagonal matrix, from the last row up. Row k is left holding its reflector.
  void reduce() {
    Buffer<T> image(n);
    for (Index k = n - 1; k > 0; --k) {
      T* v = row(k);
      values[k] = v[k];
      std::fill(v + k, v + padded(n), T(0));
      const T length = std::copysign(std::sqrt(dot(v, v, k)), v[k - 1]);
      off[k - 1] = -length;
      if (length == 0) continue;
      v[k - 1] += length;
      const T scale = 1 / std::sqrt(length * v[k - 1]);
      for (Index j = 0; j < k; ++j) v[j] *= scale;
      std::fill_n(&image[0], image.size, T(0));
      add_multiples<T>(image, k, [&](Index i) { return v[i]; }, [&](Index i) { return row(i); }, k);
      std::fill(image + k, image + padded(k), T(0));
      add_multiple<T>(image, -dot<T>(image, v, k) / 2, v, k);
      for (Index i = 0; i < k; ++i) {
        T* to = row(i);
        const T a = v[i], b = image[i];
        for (Index j = 0; j < k; j += LANES<T>)
          store(to + j, load(to + j) - a * load<T>(image + j) - b * load(v + j));
      }
    }
    values[0] = row(0)[0];
    for (Index k = 0; k < n; ++k) {
      vector(k)[k] = 1;
      for (Index i = 0; i < k; ++i) add_multiple(vector(i), -dot(vector(i), row(k), k), row(k), k);
    }
  }

  // One step with Wilkinson's shift on the rows from `first` to `last`.
  void rotate(Index first, Index last) {
    const T slope = (values[first + 1] - values[first]) / (2 * off[first]);
    const T root = slope + std::copysign(std::hypot(slope, T(1)), slope);
    T ahead = values[last] - (values[first] - off[first] / root), s = 1, c = 1, moved = 0;
    for (Index k = last; k-- > first;) {
      const T bulge = s * off[k], kept = c * off[k];
      const T length = std::sqrt(bulge * bulge + ahead * ahead);
      off[k + 1] = length;
      const T inverse = 1 / length;
      s = length ? bulge * inverse : 0;
      c = length ? ahead * inverse : 1;
      const T lower = values[k + 1] - moved, change = (values[k] - lower) * s + 2 * c * kept;
      moved = s * change;
      values[k + 1] = lower + moved;
      ahead = c * change - kept;
      T *a = vector(k), *b = vector(k + 1);
      for (Index j = 0; j < n; j += LANES<T>) {
        const Vec<T> x = load(a + j), y = load(b + j);
        store(a + j, c * x - s * y);
        store(b + j, s * x + c * y);
      }
    }
    values[first] -= moved;
    off[first] = ahead;
    off[last] = 0;
  }

  Buffer<T> matrix, vectors, off;
};
