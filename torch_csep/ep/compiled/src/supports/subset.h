// Full EP on a few columns: the twin of gaussian/subset.py.

template <class T>
class Subset : public Sites<T> {
  using V = Vec<T>;
  using Base = Sites<T>;

 public:
  using Base::cavity, Base::cavity_var, Base::present, Base::site, Base::site_var;
  using Base::size, Base::stride;

  // The site variances are for the caller to set.
  Subset(const std::vector<Index>& columns, const StepArguments& call, const WorkingUnits<T>& units,
         Gram<T>& gram, const T* overlaps, double noise)
      : Base(columns, call, units), memory(VECTORS * stride + 2 * size * stride) {
    root = memory;
    overlap = root + stride;
    scratch = overlap + stride;
    coupling = scratch + stride;
    inverse = coupling + size * stride;
    gram.fetch(columns);
    for (Index i = 0; i < size; ++i) {
      const T* row = gram.row(columns[i]);
      for (Index l = 0; l < size; ++l) coupling[i * stride + l] = row[columns[l]] * T(1 / noise);
      overlap[i] = T(overlaps[columns[i]] / noise);
    }
  }

  // Evaluate the sites, and return the residual.
  double sweep() {
    respond();
    return Base::match();
  }

  // The sum of a member's correlations with all members, each to this power, itself a power of two.
  T copies(Index i, Index power) const {
    T total = 0;
    for (Index l = 0; l < size; ++l) {
      const T product = coupling[i * stride + l];
      T term = product / coupling[i * stride + i] * product / coupling[l * stride + l];
      for (Index reached = 2; reached < power; reached *= 2) term *= term;
      total += term;
    }
    return total;
  }

  // The squared norm of what these coefficients add to y, in noise variances.
  T square_in_y(const T* means) const {
    T total = 0;
    for (Index i = 0; i < size; ++i) total += means[i] * dot<T>(coupling + i * stride, means, size);
    return total;
  }

  // Its product with y.
  T explained(const T* means) const { return dot<T>(overlap, means, size); }

  // The Gaussian's covariance of two members.
  T covariance(Index i, Index l) const { return root[i] * inverse[i * stride + l] * root[l]; }

  // The log evidence, less that of noise alone.
  double log_ratio() const {
    double twice = 0;
    for (Index i = 0; i < size; ++i) {
      double image = 0;
      for (Index l = 0; l < size; ++l) image += double(coupling[i * stride + l]) * present[l];
      const double offset = present[i] - site[i];
      twice += (2.0 * overlap[i] - image) * present[i] - offset * offset / site_var[i];
    }
    return (twice - log_det) / 2;
  }

 private:
  static constexpr Index VECTORS = 3;

  void respond() {
    for (Index i = 0; i < size; ++i) root[i] = std::sqrt(site_var[i]);
    for (Index i = 0; i < size; ++i) {
      T* row = inverse + i * stride;
      for (Index l = 0; l < stride; l += LANES<T>)
        store(row + l, root[i] * load<T>(coupling + i * stride + l) * load<T>(root + l));
      row[i] += 1;
    }
    invert();
    for (Index i = 0; i < size; ++i) scratch[i] = root[i] * left_by(site, i);
    for (Index i = 0; i < size; ++i)
      present[i] = site[i] + root[i] * dot<T>(inverse + i * stride, scratch, size);
    for (Index i = 0; i < size; ++i) {
      const T kept = inverse[i * stride + i];
      cavity_var[i] =
          site_var[i] * kept / std::max(removed(i, kept), std::numeric_limits<T>::min());
      scratch[i] = left_by(present, i);
    }
    for (Index i = 0; i < stride; i += LANES<T>) {
      const V var = Base::limited(load(cavity_var + i), i), own = load(site_var + i);
      store(cavity_var + i, var);
      store(cavity + i, load(present + i) + var * load(scratch + i));
      store(Base::present_var + i, own * var / (own + var));
    }
  }

  // The product of a member with what these means leave of y, over the noise's variance.
  T left_by(const T* means, Index i) const {
    return overlap[i] - dot<T>(coupling + i * stride, means, size);
  }

  // The share of a site's variance that y removes. It is 1 - kept, which may cancel.
  T removed(Index i, T kept) const {
    if (kept < T(0.5)) return 1 - kept;
    V total{};
    for (Index l = i * stride, k = 0; k < stride; l += LANES<T>, k += LANES<T>)
      total += load<T>(inverse + l) * load<T>(coupling + l) * load<T>(root + k);
    return root[i] * sum(total);
  }

  // Gauss-Jordan elimination in place, a few pivots to each pass over the matrix. The matrix is
  // positive definite, so its pivots need no choosing.
  void invert() {
    constexpr Index PIVOTS = 4;
    log_det = 0;
    for (Index first = 0; first < size; first += PIVOTS) {
      const Index last = std::min(first + PIVOTS, size);
      double volume = 1;
      for (Index p = first; p < last; ++p) volume *= eliminate_within(p, first, last);
      log_det += std::log(volume);
      const T* pivot_rows[PIVOTS];
      for (Index k = 0; k < PIVOTS; ++k)
        pivot_rows[k] = inverse + std::min(first + k, last - 1) * stride;
      for (Index i = 0; i < size; ++i) {
        if (first <= i && i < last) continue;
        T* row = inverse + i * stride;
        T factors[PIVOTS] = {};
        for (Index p = first; p < last; ++p) factors[p - first] = std::exchange(row[p], T(0));
        for (Index l = 0; l < stride; l += LANES<T>) {
          V x = load<T>(row + l);
          for (Index k = 0; k < PIVOTS; ++k) x -= factors[k] * load(pivot_rows[k] + l);
          store(row + l, x);
        }
      }
    }
  }

  // One pivot, on the rows from `first` to before `last` alone. Returns its value.
  T eliminate_within(Index p, Index first, Index last) {
    T* own = inverse + p * stride;
    const T pivot = std::exchange(own[p], T(1));
    for (Index l = 0; l < stride; l += LANES<T>) store(own + l, load<T>(own + l) * (1 / pivot));
    for (Index i = first; i < last; ++i) {
      T* row = inverse + i * stride;
      if (i != p) add_multiple<T>(row, -std::exchange(row[p], T(0)), own, stride);
    }
    return pivot;
  }

  Buffer<T> memory;
  T *root, *overlap, *scratch;
  T* coupling;  // the members' products with each other, over the noise's variance
  T* inverse;   // `shrinkage` in Python
  double log_det = 0;
};
