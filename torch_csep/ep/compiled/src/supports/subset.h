// Full EP on a few columns: the twin of gaussian/subset.py, and of loop/sweep.py on that form.

template <class T>
class Subset {
  using V = Vec<T>;

 public:
  // The sites have means of zero. Their variances are for the caller to set.
  Subset(const std::vector<Index>& columns, const StepArguments& call, const WorkingUnits<T>& units,
         Gram<T>& gram, const T* overlaps, double noise)
      : columns(columns),
        size(columns.size()),
        stride((size + LANES<T> - 1) / LANES<T> * LANES<T>),
        memory(VECTORS * stride + 2 * size * stride),
        prior(units.rough.of(columns)) {
    T* next = memory;
    for (T** x : {&site, &site_var, &root, &cavity, &cavity_var, &present, &present_var, &tilted,
                  &tilted_var, &inclusion, &wanted_var, &overlap, &unit_var, &floor, &resolution,
                  &scratch}) {
      *x = next;
      next += stride;
    }
    coupling = next;
    inverse = next + size * stride;
    for (Index i = 0; i < size; ++i) {
      const Index j = columns[i];
      const T* row = gram.row(j);
      for (Index l = 0; l < size; ++l) coupling[i * stride + l] = row[columns[l]] * T(1 / noise);
      overlap[i] = T(overlaps[j] / noise);
      unit_var[i] = units.rough.unit_var(j);
      resolution[i] = units.rough_resolution[j];
      floor[i] = T(call.floor) / (resolution[i] * resolution[i]);
    }
    std::fill(cavity_var + size, cavity_var + stride, T(1));
    cap = T(call.cap);
    flat = T(call.flat);
  }

  // Evaluate the sites, and return the residual.
  double sweep() {
    respond();
    tilt<T>(prior, cavity, static_cast<const T*>(cavity_var), size,
            [&](Index i, const Tilted<V>& x) {
              store(tilted + i, x.mean);
              store(tilted_var + i, x.variance);
              store(inclusion + i, x.inclusion);
            });
    T residual = 0, total = 0;
    for (Index i = 0; i < size; ++i) {
      const T widest = cap * unit_var[i] * cavity_var[i] / (cap * unit_var[i] + cavity_var[i]);
      wanted_var[i] = std::min(std::max(tilted_var[i], floor[i] / 2), widest);
      const T of_mean = std::abs(tilted[i] - present[i]) * resolution[i];
      const T of_var = std::abs(wanted_var[i] - present_var[i]) / unit_var[i];
      residual = std::max({residual, of_mean, of_var});
      total += of_mean + of_var;
    }
    return std::isfinite(total) ? residual : std::nan("");
  }

  // The twin of `next_sites`.
  void step(T share) {
    for (Index i = 0; i < size; ++i) {
      const T mean = present[i] + share * (tilted[i] - present[i]);
      const T var = present_var[i] + share * (wanted_var[i] - present_var[i]);
      site_var[i] = var / std::max(1 - var / cavity_var[i], var / (cap * unit_var[i]));
      site[i] = mean + site_var[i] / cavity_var[i] * (mean - cavity[i]);
    }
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

  const std::vector<Index> columns;
  const Index size, stride;
  T *site, *site_var, *cavity, *cavity_var, *present, *tilted, *tilted_var, *inclusion;

 private:
  static constexpr Index VECTORS = 16;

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
      const T var = site_var[i] * kept / std::max(removed(i, kept), std::numeric_limits<T>::min());
      cavity_var[i] = std::min(std::max(var, floor[i]), flat * unit_var[i]);
      cavity[i] = present[i] + cavity_var[i] * left_by(present, i);
      present_var[i] = site_var[i] * cavity_var[i] / (site_var[i] + cavity_var[i]);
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
  const Slabs<T> prior;
  T *root, *present_var, *wanted_var, *overlap, *unit_var, *floor, *resolution, *scratch;
  T* coupling;  // the members' products with each other, over the noise's variance
  T* inverse;   // `shrinkage` in Python
  T cap, flat;
  double log_det = 0;
};
