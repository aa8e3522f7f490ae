// A stage of tied sweeps. Each thread keeps a tile of signals in its cache, sweeps them together,
// and gives the place of one that has stopped to the next.

constexpr Index TILE = 48;
// A product may skip means that together move a cavity by this share of the tolerance.
constexpr double NEGLIGIBLE = 0.05;

// The next values, and the figures that the stopping rule reads.
struct Verdict {
  Values values;
  double residual, variance;
};

template <class T>
class Tile {
  using Signal = TiedSignal<T>;

 public:
  // It takes the signals that `claim` gives it, at most `room` at a time.
  Tile(const TiedCall<T>& call, Team& team, std::function<Index()> claim, Index room)
      : call(call),
        problem(call.problem),
        stage(call.stage),
        solution(call.solution),
        team(team),
        claim(std::move(claim)),
        n(problem.n),
        room(room),
        cavity(n),
        mean(n),
        variance(n),
        inclusion(n),
        live(call.live, n),
        of_mean(call.rows) {
    if (team.call.has("columns")) certificate = std::make_unique<Certificate>(team.call, problem);
  }

  // The first half of a sweep. Returns whether there are any signals left.
  bool evaluate() {
    refill();
    if (call.censoring) measure_z();
    for (auto& x : active) x->respond(*spectrum), product.add(x->weights, x->cavity, x->site);
    product.run(call.backward, matrix);
    for (auto& x : active) x->tilt_cavity(x->share());
    if (call.censoring) evaluate_z();
    return !active.empty();
  }

  // The second half. Signals that share their values are given a verdict on them all.
  void update(const Verdict* common) {
    for (auto& x : active) advance(*x, common);
    product.run(call.forward, matrix);
    for (Index k = active.size(); k--;) {
      if (!active[k]->done) continue;
      conclude(*active[k]);
      std::swap(active[k], active.back());
      idle.push_back(std::move(active.back())), active.pop_back();
    }
  }

  std::vector<std::unique_ptr<Signal>> active;
  std::vector<double> trace;
  Index taken = 0, passed = 0;  // signals that it swept, and that it left to the other precision

 private:
  void measure_z() {
    for (auto& x : active) whitening.add(x->z->site, x->whitened), x->noise = x->z->tie;
    whitening.run(call.transform, matrix);
    for (auto& x : active) std::copy_n(&x->whitened[0], call.rows, &x->target[0]);
  }
  void evaluate_z() {
    for (auto& x : active)
      x->respond_on_z(*spectrum), whitening.add(x->z->weights, x->z->cavity, x->z->cavity);
    whitening.run(call.censoring->back, matrix);
    for (auto& x : active) {
      const double residual = x->z->tilt();
      x->residual = std::isfinite(residual) ? std::max(x->residual, residual) : std::nan("");
    }
  }

  // A tile serves one matrix, so a signal of another waits until it is empty.
  void refill() {
    const Index first = active.size();
    while (Index(active.size()) < room && (waiting >= 0 || (waiting = claim()) >= 0)) {
      if (problem.matrix_of(waiting) != matrix) {
        if (!active.empty()) break;
        matrix = problem.matrix_of(waiting), spectrum = std::make_unique<Spectrum<T>>(call, matrix);
      }
      if (idle.empty()) idle.push_back(std::make_unique<Signal>(call));
      if (admit(*idle.back(), waiting)) active.push_back(std::move(idle.back())), idle.pop_back();
      waiting = -1;
    }
    if (Index(active.size()) == first) return;
    whitening.run(call.transform, matrix), product.run(call.forward, matrix);
    for (auto x = active.begin() + first; x != active.end(); ++x) {
      const double factor = 1 / (*x)->units->unit;
      for (Index k = 0; k < call.rows; ++k) (*x)->target[k] = T((*x)->whitened[k] * factor);
    }
  }

  bool admit(Signal& x, Index b) {
    const double before = solution.residual(b), spent = solution.iterations(b);
    if (!stage.who(b) || solution.status(b) != UNCONVERGED || spent >= stage.limit) return false;
    if (stage.near < INF && !(before <= stage.near)) return false;
    read<double>(problem.y, b, problem.m, x.y, [](Index) { return 1.0; });
    x.b = b, x.energy = dot<double>(x.y, x.y, problem.m);
    if (!(x.energy < stage.loudest)) return false;
    const double noise_var = std::pow(problem.noise_std(b), 2);
    if (x.energy < (problem.measurements(b) + stage.least_power) * noise_var) return false;
    const double energy = x.energy + problem.measurements(b) * noise_var;
    if (!units || call.learner.any || !units->serves(problem, b, energy))
      units = std::make_shared<TiedUnits<T>>(problem, b, energy);
    const double reach = std::min(units->reach, problem.fine_span * energy);
    x.own_tol = stage.tolerance(reach > 0 ? std::sqrt(noise_var / reach) : 0);
    x.stopping = {std::max(x.own_tol, stage.least_tol)};
    x.stopping.budget = std::min(stage.most, stage.limit - Index(spent));
    if (before <= x.stopping.tol) {
      if (has_converged(x, before, solution.misfit(b))) solution.status.set(b, 0, CONVERGED);
      return false;
    }
    if ((x.own_tol >= stage.single && !std::isnan(before)) != Format<T>::SINGLE)
      return ++passed, false;

    const double unit_var = units->unit * units->unit;
    x.units = units, x.done = false, x.best.residual = INF;
    x.values = {problem.logits(b), 1, noise_var}, x.set_noise(noise_var);
    std::fill_n(&x.site[0], x.site.size, T(0)), std::fill_n(&x.cavity[0], x.cavity.size, T(0));
    x.width = call.flat;
    if (before < stage.restart) {
      read<T>(solution.cavity, b, n, x.cavity, [&](Index j) { return units->per_size[j]; });
      x.width = call.width(b) / unit_var;
    }
    x.leftover = call.leftover(b);
    const bool resumed = before < stage.restart && call.tie(b) > 0;
    if (x.z) x.z->load_signal(b, units->unit, resumed, call.floor, call.cap, call.flat);
    whitening.add(x.y, x.whitened), std::fill_n(&x.image[0], x.image.size, T(0));
    if (x.match_cavity()) product.add(x.site, x.image);
    return ++taken, true;
  }

  void advance(Signal& x, const Verdict* common) {
    const double share = x.share();
    Verdict verdict = common ? *common : Verdict{x.values, x.residual, x.variance};
    if (x.z) verdict.variance = (n * x.variance + problem.m * x.z->variance) / (n + problem.m);
    if (call.learner.any && !common)
      verdict.residual = std::max(x.residual, call.learner.step(verdict.values, x.sums));
    x.done = !x.stopping.goes_on(stage, verdict.residual, verdict.variance);
    if (stage.traced)
      trace.insert(trace.end(),
                   {double(x.stopping.sweeps), double(x.b), x.residual, tilt_exactly(x),
                    x.values.logit, x.values.growth, x.values.noise_var});
    if (!x.done) {
      if (stage.keep_best && x.residual <= x.best.residual) x.best.assign(x);
      x.set_sites(share, stage.damping);
      if (x.z) x.z->set_sites(stage.damping);
      if (call.learner.any) x.set_values(verdict.values);
    } else if (x.best.residual < INF && !(x.residual <= x.best.residual)) {
      x.assign(x.best), x.tilt_cavity(x.share());
    }
    // With a small `ratio`, the errors of the sparse way die out from sweep to sweep.
    const double accuracy = NEGLIGIBLE * std::max(x.stopping.tol, x.done ? 0 : x.residual / 4);
    const bool may = Format<T>::SINGLE && !certificate && x.ratio < 0.15;
    if (!(may && x.list_large_means(places, accuracy)))
      return product.add(x.done ? x.mean : x.site, x.image);
    sparse_product<T>(x.mean, places, call.forward, matrix, x.done ? x.image : of_mean);
    if (!x.done) x.update_image(of_mean, share, stage.damping);
  }

  // Set the moments in double precision, and return the free energy if anybody will read it.
  double tilt_exactly(const Signal& x) {
    using V = Vec<double>;
    std::copy_n(&x.cavity[0], n, &cavity[0]);
    V total{};
    const bool evidence = stage.evidence;
    tilt<double>(x.units->slabs, cavity, x.width, n, [&](Index j, const Tilted<V>& tilted) {
      store(mean + j, tilted.mean), store(variance + j, tilted.variance);
      store(inclusion + j, tilted.inclusion);
      if (evidence) total += tilted.log_normalizer * load<double>(live + j);
    });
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
    if (const double noise_var = x.values.noise_var; noise_var > 0)
      twice += x.leftover / noise_var +
               (problem.measurements(x.b) - rank) * (std::log(noise_var) + LOG_TAU);
    twice -= sum(offsets) / both + n * std::log(both);
    return twice / 2 - sum(total) - problem.log_jacobian(x.b) + (x.z ? x.z->energy : 0);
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
  double allowed_misfit(const Signal& x) const {
    const double count = problem.measurements(x.b), noise_var = x.values.noise_var;
    const double least = std::pow(problem.precision, 2) * x.energy / std::max(count, 1.0);
    return noise_var ? (4 * std::min<double>(count, call.rows) + 20) * std::max(noise_var, least)
                     : INF;
  }

  void conclude(const Signal& x) {
    const Index b = x.b;
    solution.iterations.set(b, 0, solution.iterations(b) + x.stopping.sweeps);
    if (std::isnan(x.residual)) return solution.residual.set(b, 0, x.residual);
    if (certificate && prove(x)) return;
    if (x.z) x.z->store_signal(b, x.units->unit);
    const double free_energy = tilt_exactly(x), *size = x.units->size;
    write(solution.mean, b, n, [&](Index j) { return mean[j] * size[j]; });
    write(solution.variance, b, n, [&](Index j) { return variance[j] * size[j] * size[j]; });
    write(solution.inclusion, b, n, [&](Index j) { return inclusion[j]; });
    write(solution.cavity, b, n, [&](Index j) { return cavity[j] * size[j]; });
    write(solution.site, b, n, [&](Index j) { return x.site[j] * size[j]; });
    // Rounding can make a residual zero, which proves no more than the precision.
    const double residual = std::max(x.residual, 10.0 * std::numeric_limits<T>::epsilon());
    const double left = misfit(x), excess = left / allowed_misfit(x);
    const double learned[] = {x.values.logit, x.values.growth, x.values.noise_var, left / x.energy};
    if (call.learner.any) write(call.values, b, 4, [&](Index k) { return learned[k]; });
    const Status status = has_converged(x, residual, excess) ? CONVERGED : UNCONVERGED;
    write_figures(x, status, free_energy, residual, excess, x.tie, x.width);
  }

  // A poor fit, or a support that is not proven here, gets a second look in torch.
  bool has_converged(const Signal& x, double residual, double excess) const {
    return stage.final && !certificate && residual <= x.own_tol && excess <= 1;
  }

  bool prove(const Signal& x) {
    T* rough = x.mean;
    tilt<T>(x.units->rough, x.cavity, T(x.width), n,
            [&](Index j, const Tilted<Vec<T>>& tilted) { store(rough + j, tilted.inclusion); });
    std::copy_n(rough, n, &inclusion[0]);
    const double free_energy = certificate->prove(*x.units, x.y, inclusion, spectrum->rank, mean);
    if (!std::isfinite(free_energy)) return false;
    for (const Array& w : {solution.mean, solution.cavity, solution.site})
      write(w, x.b, n, [&](Index j) { return mean[j]; });
    write(solution.variance, x.b, n, [](Index) { return 0.0; });
    write(solution.inclusion, x.b, n, [&](Index j) { return mean[j] != 0 ? 1.0 : 0.0; });
    write_figures(x, EXACT, free_energy, 0, 0, 0, team.call.number("point_cavity"));
    return true;
  }

  void write_figures(const Signal& x, Status status, double free_energy, double residual,
                     double excess, double tie, double width) const {
    const double unit_var = std::pow(x.units->unit, 2);
    solution.status.set(x.b, 0, status), solution.free_energy.set(x.b, 0, free_energy);
    solution.residual.set(x.b, 0, residual), solution.misfit.set(x.b, 0, excess);
    call.tie.set(x.b, 0, tie * unit_var), call.width.set(x.b, 0, width * unit_var);
  }

  const TiedCall<T>& call;
  const Problem& problem;
  const Stage& stage;
  const Solution& solution;
  Team& team;
  const std::function<Index()> claim;
  const Index n, room;
  Index matrix = -1, waiting = -1;
  std::vector<std::unique_ptr<Signal>> idle;
  std::unique_ptr<Spectrum<T>> spectrum;
  std::shared_ptr<TiedUnits<T>> units;
  std::unique_ptr<Certificate> certificate;
  Product<double> whitening;
  Product<T> product;
  Buffer<double> cavity, mean, variance, inclusion, live;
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
        sums += x->sums, verdict.variance += x->variance, verdict.values = x->values;
      }
    if (residuals.empty() || team.stopped() || call.interrupted()) return;
    const auto median = residuals.begin() + (residuals.size() - 1) / 2;
    std::nth_element(residuals.begin(), median, residuals.end());
    verdict.residual = std::max(*median, learner.step(verdict.values, sums));
  }
}

// The result is the trace, and then how many signals were taken, passed over and left open.
template <class T>
void run_tied(Call& call) {
  const TiedCall<T> shared(call);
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
  double taken = 0, passed = 0;
  for (auto& tile : tiles) team.report(tile.trace), taken += tile.taken, passed += tile.passed;
  team.report({taken, passed, Solution::open(call, count)});
}
