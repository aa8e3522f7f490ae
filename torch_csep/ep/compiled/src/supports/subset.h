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

  // The sum of a member's correlations with all members, each squared so many times.
  T copies(Index i, Index squarings) const {
    T total = 0;
    for (Index l = 0; l < size; ++l) {
      const T product = coupling[i * stride + l];
      T term = product / coupling[i * stride + i] * product / coupling[l * stride + l];
      for (Index done = 1; done < squarings; ++done) term *= term;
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
    for (Index i = 0; i < stride; i += LANES<T>) store(root + i, vsqrt(load(site_var + i)));
    for (Index i = 0; i < size; ++i) {
      T* row = inverse + i * stride;
      for (Index l = 0; l < stride; l += LANES<T>)
        store(row + l, root[i] * load<T>(coupling + i * stride + l) * load<T>(root + l));
      row[i] += 1;
    }
    invert();
    find_left_by(site);
    std::fill_n(present, stride, T(0));
    add_rows(present, inverse, [&](Index l) { return root[l] * scratch[l]; });
    for (Index i = 0; i < stride; i += LANES<T>)
      store(present + i, load(site + i) + load(root + i) * load(present + i));
    find_left_by(present);
    for (Index i = 0; i < size; ++i) cavity_var[i] = inverse[i * stride + i];
    for (Index i = 0; i < stride; i += LANES<T>) {
      const V kept = load(cavity_var + i), own = load(site_var + i);
      const V share = vmax(removed(i, kept), all(std::numeric_limits<T>::min()));
      const V var = Base::limited(own * kept / share, i);
      store(cavity_var + i, var);
      store(cavity + i, load(present + i) + var * load(scratch + i));
      store(Base::present_var + i, own * var / (own + var));
    }
  }

  // Add the product of a symmetric matrix with the vector of these entries.
  template <class Entry>
  void add_rows(T* to, const T* matrix, Entry entry) const {
    add_multiples<T>(to, size, entry, [&](Index l) { return matrix + l * stride; }, stride);
  }

  // Set `scratch` to each member's product with what these means leave of y.
  void find_left_by(const T* means) {
    std::copy_n(overlap, stride, scratch);
    add_rows(scratch, coupling, [&](Index l) { return -means[l]; });
  }

  // The share of a site's variance that y removes, from member i on. 1 - kept may cancel.
  V removed(Index i, V kept) const {
    V total{};
    for (Index l = 0; l < size; ++l)
      total += root[l] * load(inverse + l * stride + i) * load(coupling + l * stride + i);
    return kept < T(0.5) ? 1 - kept : load(root + i) * total;
  }

  // Gauss-Jordan elimination in place, a few pivots to each pass over the matrix. The matrix is
  // positive definite, so its pivots need no choosing. Rows are only ever written as whole vectors,
  // since a processor stalls on reading a vector after a write to one of its entries.
  void invert() {
    constexpr Index PIVOTS = 4;
    const Index rows = size, width = stride;
    T *matrix = inverse, *outside = scratch;  // zero in the pivots' columns, and else one
    log_det = 0;
    for (Index first = 0; first < rows; first += PIVOTS) {
      const Index last = std::min(first + PIVOTS, rows);
      for (Index l = 0; l < width; l += LANES<T>)
        store(outside + l, ((places(l) < T(first)) | (places(l) >= T(last))) ? all(T(1)) : V{});
      double volume = 1;
      for (Index p = first; p < last; ++p) volume *= eliminate_within(p, first, last);
      log_det += std::log(volume);
      const T* pivot_rows[PIVOTS];
      for (Index k = 0; k < PIVOTS; ++k)
        pivot_rows[k] = matrix + std::min(first + k, last - 1) * width;
      for (Index i = 0; i < rows; ++i) {
        if (first <= i && i < last) continue;
        T* row = matrix + i * width;
        V factors[PIVOTS];
        for (Index k = 0; k < PIVOTS; ++k)
          factors[k] = first + k < last ? all(row[first + k]) : V{};
        for (Index l = 0; l < width; l += LANES<T>) {
          V x = load(row + l) * load(outside + l);
          for (Index k = 0; k < PIVOTS; ++k) x -= factors[k] * load(pivot_rows[k] + l);
          store(row + l, x);
        }
      }
    }
  }

  // One pivot, on the rows from `first` to before `last` alone. Returns its value.
  T eliminate_within(Index p, Index first, Index last) {
    const Index width = stride;
    T* own = inverse + p * width;
    const T pivot = own[p], scale = 1 / pivot;
    for (Index l = 0; l < width; l += LANES<T>)
      store(own + l, (places(l) == T(p) ? all(T(1)) : load(own + l)) * scale);
    for (Index i = first; i < last; ++i) {
      T* row = inverse + i * width;
      const T factor = row[p];
      for (Index l = 0; i != p && l < width; l += LANES<T>)
        store(row + l, (places(l) == T(p) ? V{} : load(row + l)) - factor * load(own + l));
    }
    return pivot;
  }

  // The numbers from l on.
  static V places(Index l) {
    V lanes{};
    for (Index k = 0; k < LANES<T>; ++k) lanes[k] = T(k);
    return lanes + T(l);
  }

  Buffer<T> memory;
  T *root, *overlap, *scratch;
  T* coupling;  // the members' products with each other, over the noise's variance
  T* inverse;   // `shrinkage` in Python
  double log_det = 0;
};
