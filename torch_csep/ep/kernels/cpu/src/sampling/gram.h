// Products with the columns of F, which are scaled to a norm of about one.

// Rows of F' F are worked out when they are first needed. A full cache starts afresh.
template <class T>
class Gram {
 public:
  Gram(const Call& call, const Problem& problem)
      : problem(problem),
        m(problem.m),
        n(problem.n),
        packed(call, "F", problem.matrices, m, n),
        columns(call.whole("columns", problem.matrices, n * padded(m))),
        room(MOST_ELEMENTS / n),
        diagonal(n),
        rows(n),
        left(m) {}

  // Rows stay valid until the next call of this.
  void select(Index which) {
    if (which == matrix && held <= room) return;
    for (auto& row : rows) row.reset();
    matrix = which;
    held = 0;
    for (Index j = 0; j < n; ++j) diagonal[j] = T(problem.power(matrix, j) * scale(j) * scale(j));
  }

  const T* row(Index j) {
    if (rows[j]) return *rows[j];
    rows[j] = std::make_unique<Buffer<T>>(n);
    ++held;
    times(column(j), scale(j), *rows[j]);
    return *rows[j];
  }
  // F' x, times a factor.
  void times(const double* x, double factor, T* out) {
    for (Index i = 0; i < m; ++i) left[i] = T(x[i] * factor);
    product.add(left, out);
    product.run(packed, matrix);
  }
  // The column as the user gave it, and the factor that scales it.
  const double* column(Index j) const { return columns.row<double>(matrix) + j * padded(m); }
  double scale(Index j) const { return std::sqrt(problem.profile(matrix, j)); }

  const Problem& problem;
  const Index m, n;

 private:
  static constexpr Index MOST_ELEMENTS = 1 << 24;

  const Packed<T> packed;
  const Array columns;
  const Index room;

 public:
  Buffer<T> diagonal;

 private:
  std::vector<std::unique_ptr<Buffer<T>>> rows;
  Buffer<T> left;
  Product<T> product;
  Index matrix = -1, held = 0;
};
