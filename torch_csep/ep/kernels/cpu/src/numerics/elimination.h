// Gaussian elimination turns the rows of [C, B] into those of [U, U'^-1 B], where U' U = C.

template <class T>
class Elimination {
  using V = Vec<T>;

 public:
  // For a B of this shape. Its count of columns is a whole number of vectors.
  Elimination(Index rows, Index columns)
      : precision(columns), per_pivot(rows), data(rows * (padded(rows) + padded(columns))) {
    resize(rows, columns);
  }

  // To a shape that is no larger than the first.
  void resize(Index new_rows, Index new_columns) {
    rows = new_rows;
    columns = new_columns;
    corner = padded(rows);
    width = corner + padded(columns);
  }

  // Row k of C and of B, which the caller fills in before `run`.
  T* left(Index k) const { return data + k * width; }
  T* right(Index k) const { return left(k) + corner; }

  // Returns whether C is positive definite, as far as rounding lets that be seen. If B is a lower
  // triangle, its zeros are skipped.
  bool run(bool lower = false) {
    triangular = lower;
    definite = true;
    std::fill_n(&precision[0], columns, T(0));
    for (Index k = 0; k < rows; ++k) per_pivot[k] = left(k)[k];
    Index k = 0;
    for (; k + TOGETHER <= rows; k += TOGETHER) {
      subtract_rows<TOGETHER>(k, 0, k);
      for (Index own = k; own < k + TOGETHER; ++own) eliminate(own, k);
    }
    for (; k < rows; ++k) eliminate(k, 0);
    return definite;
  }

  Buffer<T> precision;  // the diagonal of B' C^-1 B
  Buffer<T> per_pivot;  // one over the diagonal of U

 private:
  // So many rows share each pass over those above them.
  static constexpr Index TOGETHER = 4;

  // The columns of B that are not zero in so many of its first rows.
  Index reach(Index count) const { return triangular ? count : columns; }

  // Take the rows from `first` on out of row k, and scale it. `per_pivot` comes in as the diagonal
  // of C. A pivot that rounding has lost keeps the size of that loss.
  void eliminate(Index k, Index first) {
    T *own = left(k), *precisions = precision;
    subtract_rows<1>(k, first, k);
    const T least = rows * std::numeric_limits<T>::epsilon() * per_pivot[k];
    definite &= own[k] > std::abs(least);
    const T scale = per_pivot[k] = 1 / std::sqrt(std::max(own[k], least));
    for (Index j = k / LANES<T> * LANES<T>; j < corner; j += LANES<T>)
      store(own + j, load(own + j) * scale);
    own = right(k);
    for (Index j = 0; j < reach(k + 1); j += LANES<T>) {
      const V projected = load(own + j) * scale;
      store(own + j, projected);
      store(precisions + j, load(precisions + j) + projected * projected);
    }
  }

  // Take the rows from `first` to before `last` out of so many rows from k on.
  template <int ROWS>
  INLINE void subtract_rows(Index k, Index first, Index last) {
    constexpr Index WIDE = VECTOR_BYTES == 64 ? 4 : 2;  // vectors at a time
    if (first == last) return;
    Index j = k / LANES<T> * LANES<T>;
    const Index end = corner + reach(last);
    for (; j + WIDE * LANES<T> <= end; j += WIDE * LANES<T>)
      subtract<ROWS, WIDE>(k, j, first, last);
    for (; j < end; j += LANES<T>) subtract<ROWS, 1>(k, j, first, last);
  }

  // The same for so many vectors of those rows, from entry j on.
  template <int ROWS, int COUNT>
  INLINE void subtract(Index k, Index j, Index first, Index last) {
    V sums[ROWS][COUNT];
    for (int r = 0; r < ROWS; ++r)
      for (int v = 0; v < COUNT; ++v) sums[r][v] = load(left(k + r) + j + v * LANES<T>);
    for (const T* above = left(first); above != left(last); above += width)
      for (int r = 0; r < ROWS; ++r)
        for (int v = 0; v < COUNT; ++v) sums[r][v] -= above[k + r] * load(above + j + v * LANES<T>);
    for (int r = 0; r < ROWS; ++r)
      for (int v = 0; v < COUNT; ++v) store(left(k + r) + j + v * LANES<T>, sums[r][v]);
  }

  Index rows, columns;
  Index corner, width;  // where B begins in a row, and that row's length
  Buffer<T> data;
  bool definite = true, triangular = false;
};
