// Tied sweeps. Each thread keeps a tile of signals in its cache, sweeps them together,
// and gives the place of one that has stopped to the next.

constexpr Index TILE = 48;
// A product may skip means that together move a cavity by this share of the tolerance.
constexpr double NEGLIGIBLE = 0.15;
// The next residual is seldom below this share of the last.
constexpr double NEXT_RESIDUAL = 0.25;
// It does so only while the sites' variance is under this share of the cavities'.
constexpr double SMALL_RATIO = 0.15;
// Rounding in a product may add this share to the variance of the sites, or of the cavities.
constexpr double ROUNDING_SHARE = 1e-4;

// The next values, and the figures that the stopping rule reads.
struct Verdict {
  Values values;
  double residual, variance;
};

// The tilted moments of a signal whose cavities have one variance.
template <class U>
struct Moments {
  explicit Moments(Index n) : n(n), cavity(n), mean(n), variance(n), inclusion(n), live(n) {
    std::fill_n(&live[0], n, U(1));
  }

  // Set them. If `evidence` is asked for, return the sum of the log normalisers.
  template <class T>
  double set(const Slabs<U>& slabs, const Buffer<T>& cavities, double width, bool evidence) {
    std::copy_n(&cavities[0], n, &cavity[0]);
    Vec<U> total{};
    tilt<U>(slabs, cavity, U(width), n, [&](Index j, const Tilted<Vec<U>>& tilted) {
      store(mean + j, tilted.mean);
      store(variance + j, tilted.variance);
      store(inclusion + j, tilted.inclusion);
      if (evidence) total += tilted.log_normalizer * load<U>(live + j);
    });
    return sum(total);
  }

  const Index n;
  Buffer<U> cavity, mean, variance, inclusion;
  Buffer<U> live;  // zero on the padding
};

template <class T>
class Tile {
  using Signal = TiedSignal<T>;

 public:
  // It takes the signals that `claim` gives it, at most `room` at a time.
  Tile(const TiedArguments<T>& call, Team& team, std::function<Index()> claim, Index room)
      : call(call),
        problem(call.problem),
        state(call.state),
        team(team),
        claim(std::move(claim)),
        n(problem.n),
        room(room),
        forward(call.to_rows, room),
        backward(call.to_columns, room),
        exact(n),
        rough(n),
        of_mean(call.rows) {
    if (team.call.has("probes")) certificate = std::make_unique<Certificate>(team.call, problem);
  }

  // The first half of a sweep. Returns whether there are any signals left.
  bool evaluate() {
    refill();
    if (call.censoring) measure_z();
    for (auto& x : active) {
      x->respond(*spectrum);
      backward.add(x->weights, ROUNDING_SHARE * x->width, x->cavity, x->site);
    }
    if (active.empty()) return false;
    backward.run(matrix);
    if (call.censoring) find_cavities_of_z();
    if (call.learner.shared)
      for (auto& x : active) x->evaluate();
    return true;
  }

  // The second half. Signals that share their values are given a verdict on them all.
  void update(const Verdict* common) {
    if (active.empty()) return;
    for (auto& x : active) {
      if (!common) x->evaluate();  // so late that the signal is still in the cache for what follows
      advance(*x, common);
    }
    forward.run(matrix);
    for (Index k = active.size(); k--;) {
      if (!active[k]->done) continue;
      conclude(*active[k]);
      std::swap(active[k], active.back());
      idle.push_back(std::move(active.back()));
      active.pop_back();
    }
  }

  std::vector<std::unique_ptr<Signal>> active;
  Report report;

 private:
  void measure_z() {
    for (auto& x : active) {
      product.add(x->z->site, x->target);
      x->noise = x->z->tie;
    }
    product.run(call.censoring->forth, matrix);
  }
  void find_cavities_of_z() {
    for (auto& x : active) {
      x->respond_on_z(*spectrum);
      product.add(x->z->weights, x->z->cavity, x->z->cavity);
    }
    product.run(call.censoring->back, matrix);
  }

  // A tile serves one matrix, so a signal of another waits until it is empty.
  void refill() {
    const Index first = active.size();
    while (Index(active.size()) < room && (waiting >= 0 || (waiting = claim()) >= 0)) {
      if (problem.matrix_of(waiting) != matrix) {
        if (!active.empty()) break;
        matrix = problem.matrix_of(waiting);
        spectrum = std::make_unique<Spectrum<T>>(call, matrix);
      }
      if (idle.empty()) idle.push_back(std::make_unique<Signal>(call));
      if (admit(*idle.back(), waiting)) {
        active.push_back(std::move(idle.back()));
        idle.pop_back();
      }
      waiting = -1;
    }
    if (Index(active.size()) == first) return;
    whitening.run(call.transform, matrix);
    forward.run(matrix);
    for (auto x = active.begin() + first; x != active.end(); ++x) {
      const double factor = 1 / (*x)->units->unit;
      for (Index k = 0; k < call.rows; ++k) (*x)->target[k] = T((*x)->whitened[k] * factor);
    }
  }

  // Load this signal, unless the step is not for it.
  bool admit(Signal& x, Index b) {
    if (!state.has_sweeps_left(b, call.limit)) return false;
    read<double>(problem.y, b, problem.m, x.y, [](Index) { return 1.0; });
    x.b = b;
    x.energy = dot<double>(x.y, x.y, problem.m);
    const double noise_var = problem.noise_var(b), count = problem.measurements(b);
    const double energy = x.energy + count * noise_var;
    if (!units || call.learner.any || !units->serves(problem, b, energy)) {
      units = std::make_shared<WorkingUnits<T>>(problem, b, energy);
      cold_tie = 0;
    }
    x.own_tol = call.tolerance(*units, noise_var, energy);
    if (!call.start_pace(b, x.own_tol, x.pace)) return false;
    x.units = units;
    x.done = false;
    x.best.residual = INF;
    x.values = {problem.logits(b), 1, noise_var};
    x.set_noise(noise_var);
    x.leftover = problem.leftover(b);
    if (x.z) x.z->load_signal(b, units->unit, call.floor, call.cap, call.flat);
    if (!x.z) whitening.add(x.y, x.whitened);
    std::fill_n(&x.image[0], x.image.size, T(0));
    start_sites(x);
    return true;
  }

  // Those that match the signal's cavities.
  void start_sites(Signal& x) {
    const bool cold = !state.has_cavities(x.b);
    std::fill_n(&x.site[0], x.site.size, T(0));
    x.tie = cold_tie;
    if (cold && cold_tie > 0) return;
    load_cavities(x);
    x.match_cavity();
    if (x.has_site_means()) return forward.add(x.site, ROUNDING_SHARE * x.tie, x.image);
    if (cold) cold_tie = x.tie;
  }

  // Those in the state, with their variances tied, or else flat ones.
  void load_cavities(Signal& x) const {
    std::fill_n(&x.cavity[0], x.cavity.size, T(0));
    x.width = call.flat;
    if (!state.has_cavities(x.b)) return;
    const double* per_size = units->per_size;
    read<T>(state.cavity, x.b, n, x.cavity, [&](Index j) { return per_size[j]; });
    const Index count = state.cavity_var.columns;
    x.width = 0;
    for (Index j = 0; j < count; ++j)
      x.width += state.cavity_var(x.b, j) * per_size[j] * per_size[j] / count;
  }

  void advance(Signal& x, const Verdict* common) {
    const double share = x.share();
    Verdict verdict = common ? *common : Verdict{x.values, x.residual, x.variance};
    if (x.z) {
      verdict.variance = (n * x.variance + problem.m * x.z->variance) / (n + problem.m);
      x.move = x.move + x.z->move;
    }
    if (call.learner.any && !common)
      verdict.residual = std::max(x.residual, call.learner.step(verdict.values, x.sums));
    call.rule.adapt(x.pace, x.move);
    x.done = !call.rule.goes_on(x.pace, verdict.residual, verdict.variance);
    if (call.traced)
      report.add({double(x.pace.sweeps), double(x.b), x.residual,
                  tilt_into(exact, x, x.units->slabs, true), x.values.logit, x.values.growth,
                  x.values.noise_var});
    const double damping = 1 - x.pace.size;
    if (!x.done) {
      const bool judged = x.pace.sweeps % StepRule::STRIDE == 0;
      if (call.final && !x.z && judged && x.residual <= x.best.residual) x.best.assign(x);
      x.set_sites(share, damping);
      if (x.z) x.z->set_sites(damping);
      if (call.learner.any) x.set_values(verdict.values);
    } else if (!x.pace.at_rest && x.best.residual < INF && !(x.residual <= x.best.residual)) {
      x.assign(x.best);
      x.tilt_cavity(x.share());
    }
    // With a small `ratio`, the errors of the sparse way die out from sweep to sweep.
    const double accuracy =
        NEGLIGIBLE * std::max(x.pace.tol, x.done ? 0 : NEXT_RESIDUAL * x.residual);
    const bool may_skip = Format<T>::SINGLE && !certificate && x.ratio < SMALL_RATIO;
    if (!(may_skip && x.list_large_means(places, accuracy)))
      return forward.add(x.done ? x.mean : x.site, ROUNDING_SHARE * x.tie, x.image);
    multiply_listed(x.mean, x.done ? x.image : of_mean);
    if (!x.done) x.update_image(of_mean, share, damping);
  }

  // The basis times those of these means that are listed in `places`.
  void multiply_listed(const T* means, T* out) const {
    const T* columns = call.columns.template row<T>(matrix);
    std::fill_n(out, call.rows, T(0));
    add_multiples<T>(
        out, places.size(), [&](Index k) { return means[places[k]]; },
        [&](Index k) { return columns + places[k] * padded(call.rows); }, call.rows);
  }

  // Set the moments, and return the free energy if `evidence` is asked for.
  template <class U>
  double tilt_into(Moments<U>& to, const Signal& x, const Slabs<U>& slabs, bool evidence) const {
    const double log_normalizer = to.set(slabs, x.cavity, x.width, evidence);
    if (!evidence) return 0;
    Vec<T> offsets{}, logs{};
    for (Index j = 0; j < n; j += LANES<T>) {
      const Vec<T> offset = load<T>(x.cavity + j) - load<T>(x.site + j);
      offsets += offset * offset;
    }
    // Relative to the tie, the logarithms are small enough for any precision.
    for (Index k = 0; k < call.rows; k += LANES<T>)
      logs += vlog(1 + T(x.noise / x.tie) * load<T>(spectrum->gain + k));
    const double both = x.width + x.tie, unit = x.units->unit, rank = spectrum->rank;
    double twice = x.distance + sum(logs) + rank * (std::log(x.tie * unit * unit) + LOG_TAU);
    twice += problem.outside_range(x.b, x.leftover, x.values.noise_var, rank);
    twice -= sum(offsets) / both + n * std::log(both);
    return twice / 2 - log_normalizer - problem.log_jacobian(x.b) + (x.z ? x.z->energy : 0);
  }

  // The squared norm of what the tilted mean leaves of y, within the range of F.
  double misfit(const Signal& x) const {
    Vec<T> total{};
    for (Index k = 0; k < call.rows; k += LANES<T>) {
      const Vec<T> error = load<T>(x.target + k) - load<T>(x.image + k);
      total += error * error * load<T>(spectrum->eigenvalues + k);
    }
    return sum(total) * std::pow(x.units->unit, 2);
  }

  // A signal that has broken down is left as it was.
  void conclude(const Signal& x) {
    const Index b = x.b;
    state.add_sweeps(b, x.pace.sweeps);
    if (std::isnan(x.residual) || (certificate && prove(x))) return;
    if (x.z) x.z->store_signal(b, x.units->unit);
    if (state.mean.kind == Array::FLOAT) return record(rough, x, x.units->rough);
    record(exact, x, x.units->slabs);
  }

  template <class U>
  void record(Moments<U>& moments, const Signal& x, const Slabs<U>& slabs) {
    const Index b = x.b;
    const double residual = std::max(x.residual, ROUNDINGS * std::numeric_limits<T>::epsilon());
    bool met = call.final && (x.pace.at_rest || residual <= x.own_tol);
    const double free_energy = tilt_into(moments, x, slabs, call.evidence);
    if (met && call.doubts) met = call.accepts(matrix, &moments.inclusion[0]);
    const double* size = x.units->size;
    state.set_moments<U>(b, n, size, moments.mean, moments.variance, moments.inclusion);
    write(state.cavity, b, n, [&](Index j) { return x.cavity[j] * size[j]; });
    write(state.site, b, n, [&](Index j) { return x.site[j] * size[j]; });
    state.set_tied_variances(b, size, x.tie, x.width);
    call.learner.store_values(b, x.values);
    const double noise_var = x.values.noise_var;
    const Status status = met ? CONVERGED : UNCONVERGED;
    const double excess = noise_var && !x.z ? problem.misfit(b, misfit(x), x.energy, noise_var) : 0;
    state.set_figures(b, {status, TIED, free_energy, residual, excess});
  }

  bool prove(const Signal& x) {
    tilt_into(rough, x, x.units->rough, false);
    std::copy_n(&rough.inclusion[0], n, &exact.inclusion[0]);
    double* mean = exact.mean;
    const double free_energy =
        certificate->prove(*x.units, x.y, exact.inclusion, spectrum->rank, mean);
    if (!std::isfinite(free_energy)) return false;
    for (const Array& w : {state.mean, state.cavity, state.site})
      write(w, x.b, n, [&](Index j) { return mean[j]; });
    write(state.variance, x.b, n, [](Index) { return 0.0; });
    write(state.inclusion, x.b, n, [&](Index j) { return mean[j] != 0 ? 1.0 : 0.0; });
    state.set_tied_variances(x.b, x.units->size, 0, certificate->point_cavity);
    state.set_figures(x.b, {EXACT, TIED, free_energy, 0, 0});
    return true;
  }

  const TiedArguments<T>& call;
  const Problem& problem;
  const State& state;
  Team& team;
  const std::function<Index()> claim;
  const Index n, room;
  MixedProduct<T> forward, backward;
  Index matrix = -1, waiting = -1;
  std::vector<std::unique_ptr<Signal>> idle;
  std::unique_ptr<Spectrum<T>> spectrum;
  std::shared_ptr<WorkingUnits<T>> units;
  double cold_tie = 0;  // if it is known, cold sites in these units have it, and means of zero
  std::unique_ptr<Certificate> certificate;
  Product<double> whitening;
  Product<T> product;
  Moments<double> exact;
  Moments<T> rough;
  Buffer<T> of_mean;
  std::vector<Index> places;
};

// Signals that share their values sweep in step, each in a tile that it never leaves.
template <class T>
void sweep_together(Call& call, const Learner& learner, std::deque<Tile<T>>& tiles) {
  Verdict verdict{};
  for (bool first = true;; first = false) {
    Team team(call, tiles.size());
    team.run([&] {
      for (Index k; (k = team.claim()) >= 0;) {
        if (!first) tiles[k].update(&verdict);
        tiles[k].evaluate();
      }
    });
    Sums sums;
    std::vector<double> residuals;
    verdict.variance = 0;
    for (auto& tile : tiles)
      for (auto& x : tile.active) {
        residuals.push_back(std::isnan(x->residual) ? INF : x->residual);
        if (std::isnan(x->residual)) continue;
        sums += x->sums;
        verdict.variance += x->variance;
        verdict.values = x->values;
      }
    if (residuals.empty() || team.stopped() || call.interrupted()) return;
    const auto median = residuals.begin() + (residuals.size() - 1) / 2;
    std::nth_element(residuals.begin(), median, residuals.end());
    verdict.residual = std::max(*median, learner.step(verdict.values, sums));
  }
}

template <class T>
void run_tied(Call& call) {
  const TiedArguments<T> shared(call);
  const Index count = shared.problem.signals;
  Team team(call, count);
  std::deque<Tile<T>> tiles;
  if (shared.learner.shared) {
    for (Index first = 0; first < count; first += TILE) {
      const auto claim = [=, b = first]() mutable {
        return b < std::min(count, first + TILE) ? b++ : -1;
      };
      tiles.emplace_back(shared, team, claim, TILE);
    }
    sweep_together(call, shared.learner, tiles);
  } else {
    const Index room = std::min(TILE, (count + team.size - 1) / team.size);
    for (Index k = 0; k < team.size; ++k)
      tiles.emplace_back(shared, team, [&] { return team.claim(); }, room);
    std::atomic<Index> next{0};
    team.run([&] {
      for (Tile<T>& tile = tiles[next++]; !team.stopped() && tile.evaluate();) tile.update(nullptr);
    });
  }
  for (const auto& tile : tiles) team.report(tile.report.trace);
}
