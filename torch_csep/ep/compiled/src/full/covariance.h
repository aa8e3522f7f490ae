// The twin of gaussian/full.py: full EP on all columns, by a factorisation of C.

// What the kernel of full and held sweeps is told.
template <class T>
struct FullArguments : SweepArguments<T> {
  explicit FullArguments(const Call& call)
      : SweepArguments<T>(call),
        hold(call.flag("hold")),
        restart_above(call.number("restart_above")),
        redistribution(call.number("redistribution")),
        basis(call.whole("basis", this->problem.matrices, this->rows * this->problem.n)) {}

  const bool hold;
  const double restart_above, redistribution;
  const Array basis;
};

template <class T>
class CovarianceForm : public Sites<T> {
  using V = Vec<T>;
  using Base = Sites<T>;

 public:
  using Base::cavity, Base::cavity_var, Base::present, Base::site, Base::site_var, Base::stride;

  CovarianceForm(const FullArguments<T>& call, const WorkingUnits<T>& units)
      : Base(all_columns(call.problem.n), call, units),
        target(call.rows),
        call(call),
        matrix(units.matrix),
        rows(call.rows),
        corner(padded(rows)),
        width(corner + padded(stride)),
        basis(rows * stride),
        gain(rows),
        factor(rows * width),
        precision(stride),
        score(stride),
        white(rows),
        explained(rows),
        per_pivot(rows) {
    const double* given = call.basis.template row<double>(matrix);
    for (Index j = 0; j < Base::size; ++j) {
      const double scale = std::sqrt(call.problem.profile(matrix, j));
      for (Index k = 0; k < rows; ++k) basis[k * stride + j] = T(given[k * Base::size + j] * scale);
    }
    for (Index k = 0; k < rows; ++k) {
      gain[k] = T(call.gain(matrix, k));
      rank += gain[k] > 0;
    }
  }

  // Elimination turns the rows of [C, basis] into those of [U, U'^-1 basis], where U' U = C.
  void factorise(double noise) {
    for (Index k = 0; k < rows; ++k) {
      for (Index j = 0; j < stride; j += LANES<T>)
        store(row(k) + corner + j, load<T>(basis + k * stride + j) * load(site_var + j));
      product.add(row(k) + corner, row(k));
    }
    product.run(call.forward, matrix);
    std::fill_n(&precision[0], stride, T(0));
    for (Index k = 0; k < rows; ++k) {
      row(k)[k] += gain[k] > 0 ? T(noise) * gain[k] : 1;
      per_pivot[k] = row(k)[k];
      std::copy_n(basis + k * stride, stride, row(k) + corner);
    }
    Index k = 0;
    for (; k + TOGETHER <= rows; k += TOGETHER) {
      subtract_rows<TOGETHER>(k, 0, k);
      for (Index own = k; own < k + TOGETHER; ++own) eliminate(own, k);
    }
    for (; k < rows; ++k) eliminate(k, 0);
  }

  // Set the cavities and the marginals, under the site variances that were factorised.
  void respond() {
    for (Index k = 0; k < rows; ++k) white[k] = error_of(site, k);
    std::fill_n(&explained[0], explained.size, T(0));
    for (Index k = 0; k < rows; ++k) {
      white[k] = (white[k] - explained[k]) * per_pivot[k];
      const Index first = k / LANES<T> * LANES<T>;
      add_multiple<T>(explained + first, white[k], row(k) + first, rows - first);
    }
    std::fill_n(&score[0], stride, T(0));
    add_multiples<T>(
        score, rows, [&](Index k) { return white[k]; }, [&](Index k) { return row(k) + corner; },
        stride);
    for (Index j = 0; j < stride; j += LANES<T>) {
      const V own = load(site_var + j), slope = load<T>(score + j);
      const V both = 1 / vmax(load<T>(precision + j), all(std::numeric_limits<T>::min()));
      const V var = Base::limited(both - own, j);
      store(cavity_var + j, var);
      store(cavity + j, load(site + j) + slope * (var + own));
      store(present + j, load(site + j) + slope * own);
      store(Base::present_var + j, own / (own + var) * var);
    }
  }

  // The log of the determinant of C, plus the squared distance of the target under it.
  double surprise() const {
    double total = 0;
    for (Index k = 0; k < rows; ++k) total += white[k] * white[k] - 2 * std::log(per_pivot[k]);
    return total;
  }

  // The squared norm of what these means leave of y, within the range of F.
  double misfit(const T* means) const {
    double total = 0;
    for (Index k = 0; k < rows; ++k)
      if (gain[k] > 0) total += std::pow(error_of(means, k), 2) / gain[k];
    return total;
  }

  Buffer<T> target;
  Index rank = 0;

 private:
  static std::vector<Index> all_columns(Index n) {
    std::vector<Index> columns(n);
    std::iota(columns.begin(), columns.end(), 0);
    return columns;
  }

  T* row(Index k) const { return factor + k * width; }
  T error_of(const T* means, Index k) const {
    return target[k] - dot<T>(basis + k * stride, means, stride);
  }

  // So many rows share each pass over those above them.
  static constexpr Index TOGETHER = 4;

  // Take the rows from `first` on out of row k, and scale it. `per_pivot` comes in as the diagonal
  // of C. A pivot that rounding has lost keeps the size of that loss.
  void eliminate(Index k, Index first) {
    T *own = row(k), *precisions = precision;
    const Index columns = stride;
    subtract_rows<1>(k, first, k);
    const T least = rows * std::numeric_limits<T>::epsilon() * per_pivot[k];
    const T scale = per_pivot[k] = 1 / std::sqrt(std::max(own[k], least));
    for (Index j = k / LANES<T> * LANES<T>; j < corner; j += LANES<T>)
      store(own + j, load(own + j) * scale);
    own += corner;
    for (Index j = 0; j < columns; j += LANES<T>) {
      const V projected = load(own + j) * scale;
      store(own + j, projected);
      store(precisions + j, load(precisions + j) + projected * projected);
    }
  }

  // Take the rows from `first` to before `last` out of so many rows from k on.
  template <int ROWS>
  INLINE void subtract_rows(Index k, Index first, Index last) {
    constexpr Index WIDE = 2;  // vectors at a time
    if (first == last) return;
    Index j = k / LANES<T> * LANES<T>;
    for (; j + WIDE * LANES<T> <= width; j += WIDE * LANES<T>)
      subtract<ROWS, WIDE>(k, j, first, last);
    if (j < width) subtract<ROWS, 1>(k, j, first, last);
  }

  // The same for so many vectors of those rows, from entry j on.
  template <int ROWS, int COUNT>
  INLINE void subtract(Index k, Index j, Index first, Index last) {
    V sums[ROWS][COUNT];
    for (int r = 0; r < ROWS; ++r)
      for (int v = 0; v < COUNT; ++v) sums[r][v] = load(row(k + r) + j + v * LANES<T>);
    for (const T* above = row(first); above != row(last); above += width)
      for (int r = 0; r < ROWS; ++r)
        for (int v = 0; v < COUNT; ++v) sums[r][v] -= above[k + r] * load(above + j + v * LANES<T>);
    for (int r = 0; r < ROWS; ++r)
      for (int v = 0; v < COUNT; ++v) store(row(k + r) + j + v * LANES<T>, sums[r][v]);
  }

  const FullArguments<T>& call;
  const Index matrix, rows;
  const Index corner, width;  // where the basis begins in a row of `factor`, and that row's length
  Buffer<T> basis, gain, factor, precision, score, white, explained, per_pivot;
  Product<T> product;
};
