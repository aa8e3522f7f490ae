// The counterpart of gaussian/full.py: full EP on all columns, by a factorisation of C.

// What the kernel of full and held sweeps is told.
template <class T>
struct FullArguments : WhitenedArguments<T> {
  explicit FullArguments(const Call& call)
      : WhitenedArguments<T>(call),
        hold(call.flag("hold")),
        redistribution(call.number("redistribution")),
        basis(call.whole("basis", this->problem.matrices, this->rows * this->problem.n)) {}

  const bool hold;
  const double redistribution;
  const Array basis;
};

template <class T>
class CovarianceForm : public Sites<T> {
  using V = Vec<T>;
  using Base = Sites<T>;

 public:
  using Base::cavity, Base::cavity_var, Base::present, Base::site, Base::site_var, Base::stride;

  CovarianceForm(const FullArguments<T>& call, const WorkingUnits<T>& units)
      : Base(call, units),
        target(call.rows),
        call(call),
        matrix(units.matrix),
        rows(call.rows),
        basis(rows * stride),
        gain(rows),
        score(stride),
        white(rows),
        explained(rows),
        factor(rows, stride) {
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

  void factorise(double noise) {
    for (Index k = 0; k < rows; ++k) {
      for (Index j = 0; j < stride; j += LANES<T>)
        store(factor.right(k) + j, load<T>(basis + k * stride + j) * load(site_var + j));
      product.add(factor.right(k), factor.left(k));
    }
    product.run(call.forward, matrix);
    for (Index k = 0; k < rows; ++k) {
      factor.left(k)[k] += gain[k] > 0 ? T(noise) * gain[k] : 1;
      std::copy_n(basis + k * stride, stride, factor.right(k));
    }
    factor.run();
  }

  // Set the cavities and the marginals, under the site variances that were factorised.
  void respond() {
    for (Index k = 0; k < rows; ++k) white[k] = error_of(site, k);
    std::fill_n(&explained[0], explained.size, T(0));
    for (Index k = 0; k < rows; ++k) {
      white[k] = (white[k] - explained[k]) * factor.per_pivot[k];
      const Index first = k / LANES<T> * LANES<T>;
      add_multiple<T>(explained + first, white[k], factor.left(k) + first, rows - first);
    }
    std::fill_n(&score[0], stride, T(0));
    add_multiples<T>(
        score, rows, [&](Index k) { return white[k]; }, [&](Index k) { return factor.right(k); },
        stride);
    for (Index j = 0; j < stride; j += LANES<T>) {
      const V own = load(site_var + j), slope = load<T>(score + j);
      const V both = 1 / vmax(load<T>(factor.precision + j), all(std::numeric_limits<T>::min()));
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
    for (Index k = 0; k < rows; ++k)
      total += white[k] * white[k] - 2 * std::log(factor.per_pivot[k]);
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
  T error_of(const T* means, Index k) const {
    return target[k] - dot<T>(basis + k * stride, means, stride);
  }

  const FullArguments<T>& call;
  const Index matrix, rows;
  Buffer<T> basis, gain, score, white, explained;
  Elimination<T> factor;
  Product<T> product;
};
