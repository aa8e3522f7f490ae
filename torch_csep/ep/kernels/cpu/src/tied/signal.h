// One signal under tied EP: all of loop/sweep.py but the two products, in the signal's units.

// What the kernel of tied sweeps is told.
template <class T>
struct TiedArguments : WhitenedArguments<T> {
  using WhitenedArguments<T>::problem, WhitenedArguments<T>::rows;

  explicit TiedArguments(const Call& call)
      : WhitenedArguments<T>(call),
        doubts(call.has("doubted")),
        backward(call, "backward", problem.matrices, rows, problem.n),
        columns(call.whole("basis_columns", problem.matrices, problem.n * padded(rows))),
        to_rows(this->forward, call.flag("may_round")),
        to_columns(backward, call.flag("may_round")),
        live(problem.n) {
    std::fill_n(&live[0], problem.n, T(1));
    if (call.has("edge")) censoring = std::make_unique<Censoring<T>>(call, problem, rows);
    if (!doubts) return;
    doubted = call.whole("doubted", problem.matrices, problem.n);
    least_nonzeros = call.whole("least_nonzeros", problem.matrices);
  }

  // The counterpart of `Verdict.accepts`.
  template <class U>
  bool accepts(Index matrix, const U* inclusion) const {
    double nonzeros = 0, on_doubted = 0;
    for (Index j = 0; j < problem.n; ++j) {
      nonzeros += inclusion[j];
      on_doubted += doubted(matrix, j) * inclusion[j];
    }
    return nonzeros >= least_nonzeros(matrix) && on_doubted <= 0.5;
  }

  const bool doubts;  // an answer must pass `accepts`
  const Packed<T> backward;
  const Array columns;                     // of the basis, each in a row of its own
  const Roundable<T> to_rows, to_columns;  // `forward` and `backward`
  std::unique_ptr<Censoring<T>> censoring;
  Array doubted, least_nonzeros;
  Buffer<T> live;  // one for a coordinate, and zero on the padding
};

// The whitened rows of one matrix. Those that only pad have a gain of zero.
template <class T>
struct Spectrum {
  Spectrum(const TiedArguments<T>& call, Index matrix) : gain(call.rows), eigenvalues(call.rows) {
    for (Index k = 0; k < call.rows; ++k) {
      gain[k] = static_cast<T>(call.gain(matrix, k));
      if (gain[k] > 0) {
        eigenvalues[k] = 1 / gain[k];
        ++rank;
      }
    }
  }
  Buffer<T> gain, eigenvalues;
  Index rank = 0;
};

// One evaluation of the sites.
template <class T>
struct TiedSweep {
  explicit TiedSweep(Index n) : site(n), cavity(n) {}
  void assign(const TiedSweep& other) {
    std::copy_n(&other.site[0], site.size, &site[0]);
    std::copy_n(&other.cavity[0], cavity.size, &cavity[0]);
    tie = other.tie;
    width = other.width;
    distance = other.distance;
    residual = other.residual;
  }
  Buffer<T> site, cavity;     // their means
  double tie = 0, width = 0;  // and their variances
  double distance = 0, residual = INF;
};

template <class T>
struct TiedSignal : TiedSweep<T> {
  using V = Vec<T>;
  using Sweep = TiedSweep<T>;
  using Sweep::cavity, Sweep::distance, Sweep::residual, Sweep::site, Sweep::tie, Sweep::width;

  explicit TiedSignal(const TiedArguments<T>& call)
      : Sweep(call.problem.n),
        call(call),
        n(call.problem.n),
        y(call.problem.m),
        whitened(call.rows),
        target(call.rows),
        image(call.rows),
        weights(call.rows),
        mean(n),
        last_move(n),
        best(call.final ? n : 0),
        z(call.censoring ? std::make_unique<CensoredSites<T>>(*call.censoring, call.rows)
                         : nullptr) {}

  // Sites that match the cavity.
  void match_cavity() {
    width = std::clamp(width, floor(), call.flat);
    tilt_cavity(0);
    set_sites(0, 0);
  }
  bool has_site_means() const {
    return std::any_of(site + 0, site + n, [](T x) { return x != 0; });
  }

  // From `image` = basis @ site to the `weights` with which the rows add up to cavity - site.
  void respond(const Spectrum<T>& spectrum) {
    V precision{}, noise_share{}, squares{}, unexplained{};
    for (Index k = 0; k < call.rows; k += LANES<T>) {
      const V gain = load<T>(spectrum.gain + k), row_noise = T(noise) * gain;
      const V inverse = gain > 0 ? 1 / (row_noise + T(tie)) : V{};
      const V error = load<T>(target + k) - load<T>(image + k), solved = error * inverse;
      precision += inverse;
      noise_share += row_noise * inverse;
      squares += error * solved;
      unexplained += solved * solved * gain;
      store(weights + k, solved);
    }
    distance = sum(squares);
    gaussian_misfit = sum(unexplained) * noise * noise;
    width = std::min((n - spectrum.rank + double(sum(noise_share))) / sum(precision), call.flat);
    const T factor = T(width + tie);
    for (Index k = 0; k < call.rows; k += LANES<T>)
      store(weights + k, factor * load<T>(weights + k));
    width = std::max(width, floor());
  }

  // After `respond`: the cavities of z, but for the product of `z->weights` with the transform.
  void respond_on_z(const Spectrum<T>& spectrum) {
    const double spare = call.problem.m - spectrum.rank, outside = spare > 0 ? 1 / noise : 0;
    V trace{}, precision{}, inside{};
    for (Index k = 0; k < call.rows; k += LANES<T>) {
      const V gain = load<T>(spectrum.gain + k), own = load<T>(target + k);
      const V inverse = gain > 0 ? 1 / (T(noise) * gain + T(tie)) : V{};
      const V projected = own * load<T>(spectrum.eigenvalues + k);
      trace += gain * inverse;
      precision += inverse;
      inside += projected * own;
      store(z->weights + k, (own - load<T>(image + k)) * inverse - T(outside) * projected);
    }
    z->set_width(tie * sum(precision) / (sum(trace) + spare / noise));
    const double both = z->width + z->tie;
    for (Index k = 0; k < call.rows; ++k) z->weights[k] *= T(-both);
    for (Index i = 0; i < z->m; ++i) z->cavity[i] = z->site[i] * T(1 - both * outside);
    values.noise_var = noise * units->unit * units->unit;
    leftover = outside * values.noise_var * (dot<T>(z->site, z->site, z->m) - sum(inside));
  }

  // Tilt the cavities of w and of z, and set the residual.
  void evaluate() {
    tilt_cavity(share());
    if (!z) return;
    const double of_z = z->tilt();
    residual = std::isfinite(of_z) ? std::max(residual, of_z) : std::nan("");
  }

  // Set the tilted `mean` and `variance`, and the residual against a marginal of this share.
  void tilt_cavity(double share) {
    call.learner.any ? tilt_cavity_and<true>(share) : tilt_cavity_and<false>(share);
  }
  template <bool LEARN>
  void tilt_cavity_and(double share) {
    V total{}, worst{}, square{}, along_last{}, gaps{}, nonzeros{}, power{};
    const Slabs<T>& slabs = units->rough;
    const T *live = call.live, *resolution = units->rough_resolution, *a = site, *mu = cavity;
    T *out = mean, *last = last_move;
    tilt<T>(slabs, mu, T(width), n, [&](Index j, const Tilted<V>& tilted) {
      const V old = load(a + j) + T(share) * (load(mu + j) - load(a + j));
      const V gap = tilted.mean * load(live + j) - old;
      store(out + j, tilted.mean * load(live + j));
      total += tilted.variance * load(live + j);
      const V way = gap * load(resolution + j);
      gaps += gap * gap;
      worst = vmax(worst, vabs(way));
      square += way * way;
      along_last += way * load<T>(last + j);
      store(last + j, way);
      if constexpr (LEARN) {
        const V var = load<T>(slabs.var(0) + (slabs.uniform ? 0 : j));
        nonzeros += tilted.inclusion * load(live + j);
        power += (tilted.variance + tilted.mean * tilted.mean) / var * load(live + j);
      }
    });
    const double widest = cap() * width / (cap() + width), pooled = double(sum(total)) / n;
    variance = std::min(std::max(pooled, floor() / 2), widest);
    move = {sum(square), sum(along_last), sum(gaps) / width, n * variance / width, n * share};
    residual = std::max(std::abs(variance - share * width) / values.growth,
                        largest(worst) / std::sqrt(values.growth));
    if constexpr (LEARN) {
      const double misfit = gaussian_misfit * units->unit * units->unit + leftover;
      sums = {double(n), sum(nonzeros), sum(power), call.problem.measurements(b),
              misfit + n * share * values.noise_var};
    }
    if (!std::isfinite(pooled + residual)) residual = std::nan("");
  }

  // The sites that give the damped moments.
  void set_sites(double share, double damping) {
    const double damped = (variance + damping * (share * width - variance)) / width;
    ratio = damped / std::max(1 - damped, damped * width / cap());
    for (Index j = 0; j < n; j += LANES<T>) {
      const V a = load<T>(site + j), mu = load<T>(cavity + j), tilted = load<T>(mean + j);
      const V kept = tilted + T(damping) * (a + T(share) * (mu - a) - tilted);
      store(site + j, kept + T(ratio) * (kept - mu));
    }
    tie = ratio * width;
  }

  // List the tilted means that matter at this accuracy. Returns whether they are few.
  bool list_large_means(std::vector<Index>& places, double accuracy) const {
    constexpr Index SPARSE_COST = 8;  // of an entry, over that in the dense product
    const T least = T(accuracy * std::sqrt(units->fine * call.rows / n));
    // The vectors are listed first, without a branch that the processor would guess wrongly.
    places.resize(padded(n) / LANES<T> + 1);
    Index vectors = 0;
    for (Index j = 0; j < n; j += LANES<T>) {
      places[vectors] = j;
      vectors += lanes_above(vabs(load<T>(mean + j)), least) != 0;
    }
    places.resize(vectors);
    for (Index k = 0; k < vectors && SPARSE_COST * Index(places.size()) < n; ++k) {
      const Index j = places[k];
      unsigned bits = lanes_above(vabs(load<T>(mean + j)), least);
      places[k] += __builtin_ctz(bits);
      for (bits &= bits - 1; bits; bits &= bits - 1) places.push_back(j + __builtin_ctz(bits));
    }
    return SPARSE_COST * Index(places.size()) < n;
  }

  // Take `image` through the step of `set_sites`, from basis @ mean. Since the basis has
  // orthonormal rows, basis @ cavity is image + weights.
  void update_image(const T* of_mean, double share, double damping) {
    for (Index k = 0; k < call.rows; ++k) {
      const T kept = of_mean[k] + T(damping) * (image[k] + T(share) * weights[k] - of_mean[k]);
      image[k] = kept + T(ratio) * (kept - image[k] - weights[k]);
    }
  }

  double share() const { return tie / (width + tie); }
  void set_values(const Values& next) {
    call.learner.apply(units->rough, values, next);
    call.learner.apply(units->slabs, values, next);
    set_noise(next.noise_var);
    values = next;
  }
  void set_noise(double noise_var) {
    noise = call.resolved_noise(noise_var, energy) / (units->unit * units->unit);
  }
  double cap() const { return call.cap * values.growth; }
  double floor() const { return call.floor * units->fine; }

  const TiedArguments<T>& call;
  const Index n;
  Index b = 0;
  std::shared_ptr<WorkingUnits<T>> units;  // a signal that learns has its own
  Values values;
  Sums sums;
  double gaussian_misfit = 0;
  Buffer<double> y, whitened;
  Buffer<T> target, image, weights, mean, last_move;
  Move move;
  double energy = 0;  // the squared norm of y
  double ratio = 0;   // of the next tie to the cavity's variance
  double noise = 0, variance = 0, own_tol = 0;
  Pace pace;
  Sweep best;
  std::unique_ptr<CensoredSites<T>> z;  // if any, they take the place of y and the noise
  double leftover = 0;                  // the squared norm of y outside the range of F
  bool done = false;                    // it waits only for the product that shows its misfit
};
