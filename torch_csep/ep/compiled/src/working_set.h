// EP on the columns that are in doubt. `Selection` finds them, and every other column gets
// its moments from the cavity that they leave it.

template <class T>
class WorkingSet {
  using V = Vec<T>;

 public:
  WorkingSet(const Call& call, const Problem& problem, Team& team)
      : problem(problem),
        stage(call, problem.signals),
        solution(call, problem.signals, problem.n),
        team(team),
        n(problem.n),
        doubt(call.number("doubt")),
        cap(call.number("cap")),
        floor(call.number("floor")),
        clearest(call.number("clearest")),
        cavity_var(call.whole("cavity_var", problem.signals, n)),
        site_var(call.whole("site_var", problem.signals, n)),
        tied(call.whole("tied", problem.signals)),
        gram(call, problem),
        support(gram),
        selection(call, problem, support, team),
        y(problem.m),
        field(n),
        precision(n),
        cavity(n),
        width(n),
        mean(n),
        variance(n),
        inclusion(n),
        log_normalizer(n),
        site(n),
        spread(n) {}

  void solve(Index b) {
    if (!stage.who(b) || solution.status(b) != UNCONVERGED || solution.iterations(b) >= stage.limit)
      return;
    read<double>(problem.y, b, problem.m, y, [](Index) { return 1.0; });
    const double noise_var = std::pow(problem.noise_std(b), 2),
                 power = dot<double>(y, y, problem.m);
    const double energy = power + problem.measurements(b) * noise_var;
    if (!(power < stage.loudest)) return;
    if (!units || !units->serves(problem, b, energy))
      units = std::make_unique<Units>(problem, b, energy);
    if (!(units->reach < clearest * noise_var)) return;  // the Gram matrix would not resolve it
    tol =
        stage.tolerance(std::sqrt(noise_var / std::min(units->reach, problem.fine_span * energy)));
    if ((tol >= stage.single * stage.slack && units->reach < 1e4 * noise_var) !=
        Format<T>::SINGLE) {
      ++passed;
      return;
    }
    ++taken, signal = b, sweeps = 0, noise = noise_var / (units->unit * units->unit);
    budget = stage.limit - Index(solution.iterations(b));
    blank = -(power / noise_var + problem.measurements(b) * (std::log(noise_var) + LOG_TAU)) / 2 +
            problem.log_jacobian(b);
    gram.select(units->matrix), gram.times(y, 1 / units->unit, support.overlap);
    Status status = UNCONVERGED;
    if (select()) {
      for (int round = 0; round < ROUNDS && !team.stopped(); ++round) {
        if (round && !extend(is_complete() ? 10 * doubt : doubt / round, &variance[0])) break;
        ep.rebuild<T>(gram, support.overlap, noise);
        status = sweep(false, stage.damping) ? CONVERGED : UNCONVERGED;
        for (const double damping : {0.3, 0.6, 0.8, 0.93})
          if (status == UNCONVERGED && sweep(true, damping)) status = SETTLED;
        tilt_all();
      }
    }
    solution.iterations.set(b, 0, solution.iterations(b) + sweeps);
    if (status != UNCONVERGED) conclude(status, power);
  }

  std::vector<double> trace;
  Index taken = 0, passed = 0;

 private:
  static constexpr int ROUNDS = 6;
  // Sites start with this share of the slab's variance, and the columns outside may add this share
  // to the noise.
  static constexpr double FIRST_SITE = 0.05, OUTSIDE = 0.25;

  // Find a good support, and with it the first sites.
  bool select() {
    support.reset(units->slabs, noise);
    if (!selection.run(solution, signal, noise)) return false;
    ep.sites.clear();
    for (const Index j : support.members) ep.sites.push_back({j});
    extend(doubt, &selection.chance[0]);
    // From the support itself, EP would stay too sure of it.
    for (auto& x : ep.sites)
      x.var = (support.is_forced(x.column) ? 1 : FIRST_SITE) * support.slab_var(x.column);
    return true;
  }

  // Take in the columns that would add `least` times the noise to y, the largest first.
  template <class U>
  bool extend(double least, const U* chances) {
    std::vector<std::pair<U, Index>> found;
    std::vector<bool> inside(n);
    for (const auto& x : ep.sites) inside[x.column] = true;
    for (Index j = 0; j < n; ++j)
      if (chances[j] * gram.diagonal[j] > least * noise && !inside[j])
        found.emplace_back(-chances[j], j);
    std::sort(found.begin(), found.end());
    found.resize(std::clamp<Index>(selection.widest - ep.size(), 0, found.size()));
    for (const auto& x : found) ep.sites.push_back({x.second});
    return !found.empty();
  }

  // Returns whether the moments came to match. With `hold`, the site variances stay.
  bool sweep(bool hold, double damping) {
    Stopping stopping{tol};
    stopping.patience = hold ? 3 / std::pow(1 - damping, 2) : 0;
    if ((stopping.budget = budget - sweeps) <= 0) return false;
    do {
      residual = 0;
      for (Index i = 0; i < ep.size(); ++i) update(i, hold, damping);
      ++sweeps;
      if (stage.traced)
        tilt_all(), trace.insert(trace.end(), {double(sweeps), double(signal), residual,
                                               free_energy(), 0, 1, 0});
    } while (stopping.goes_on(stage, residual, 0) && !team.stopped());
    return residual <= tol;
  }

  void update(Index i, bool hold, double damping) {
    const auto [j, a, d] = ep.sites[i];
    const double per_unit = units->resolution[j], most = cap * support.slab_var(j);
    const auto [mu, s] = ep.cavity(i, floor / (per_unit * per_unit));
    const Tilted<double> tilted = tilt_one(units->slabs, j, mu, s);
    const double share = d / (d + s), old_mean = a + share * (mu - a), old_var = share * s;
    const double var = hold ? old_var : std::min(tilted.variance, most * s / (most + s));
    const double step =
        std::max(std::abs(tilted.mean - old_mean) * per_unit, std::abs(var - old_var) * cap / most);
    residual = std::isnan(step) ? INF : std::max(residual, step);
    if (!(step > tol / 4) && d > 0) return;
    if (d == 0) damping = 0;
    const double kept = tilted.mean + damping * (old_mean - tilted.mean);
    const double damped = var + damping * (old_var - var),
                 ratio = std::max(damped / (s - damped), floor);
    ep.move(i, kept + ratio * (kept - mu), hold ? d : ratio * s);
  }

  // Set every column's cavity and tilted moments.
  void tilt_all() {
    std::copy_n(&support.overlap[0], n, &field[0]),
        std::copy_n(&gram.diagonal[0], n, &precision[0]);
    ep.flush(), rows.clear(), chosen.clear(), covariance.clear();
    for (Index i = 0; i < ep.size(); ++i) {
      const T* row = gram.row(ep.sites[i].column);
      add_multiple<T>(field, T(-ep.mean(i)), row, n);
      if (ep.sites[i].var * gram.diagonal[ep.sites[i].column] < 0.01 * noise) continue;
      rows.push_back(row), chosen.push_back(i);
      for (const Index l : chosen) {
        const double product = ep.sites[l].var * ep.entry(i, l);
        covariance.push_back(T(ep.sites[i].var / noise * (l == i ? 1 - product : -2 * product)));
      }
    }
    Index j = 0;
    for (; j + 4 * LANES<T> <= n; j += 4 * LANES<T>) explain<4>(j);
    for (; j < n; j += LANES<T>) explain<1>(j);
    for (j = 0; j < padded(n); ++j) {
      const double inverse = 1 / std::max<double>(precision[j], 1e-4 * gram.diagonal[j] + 1e-30);
      cavity[j] = field[j] * inverse, width[j] = noise * inverse;
    }
    for (Index i = 0; i < ep.size(); ++i) {
      const auto [mu, s] = ep.cavity(i, floor);
      cavity[ep.sites[i].column] = mu, width[ep.sites[i].column] = s;
    }
    const bool evidence = stage.evidence;
    tilt<double>(units->slabs, cavity, width + 0, n, [&](Index j, const Tilted<Vec<double>>& x) {
      store(mean + j, x.mean), store(variance + j, x.variance), store(inclusion + j, x.inclusion);
      const Vec<double> mu = load<double>(cavity + j), s = load<double>(width + j);
      if (evidence) store(log_normalizer + j, x.log_normalizer + 0.5 * (mu * mu / s + vlog(s)));
    });
  }

  // Take from these columns' precision what the working set explains.
  template <int COUNT>
  void explain(Index j) {
    const T* weight = covariance.data();
    V total[COUNT] = {};
    for (Index i = 0; i < Index(rows.size()); ++i) {
      V sums[COUNT] = {};
      for (Index l = 0; l <= i; ++l, ++weight)
        for (int v = 0; v < COUNT; ++v) sums[v] += *weight * load(rows[l] + j + v * LANES<T>);
      for (int v = 0; v < COUNT; ++v) total[v] += sums[v] * load(rows[i] + j + v * LANES<T>);
    }
    for (int v = 0; v < COUNT; ++v)
      store(precision + j + v * LANES<T>, load<T>(precision + j + v * LANES<T>) - total[v]);
  }

  // `log_normalizer` is relative to a site of zero, which the working set's are not.
  double free_energy() const {
    if (!stage.evidence) return 0;
    double total =
        blank + ep.evidence() + std::accumulate(log_normalizer + 0, log_normalizer + n, 0.0);
    for (const auto& [j, a, d] : ep.sites) {
      const double mu = cavity[j], s = width[j];
      total += ((mu - a) * (mu - a) / (s + d) - mu * mu / s + std::log1p(d / s)) / 2;
    }
    return -total;
  }

  // The variance of the other columns acts like noise. It may be a small share of the real noise.
  bool is_complete() const {
    double total = 0;
    for (Index j = 0; j < n; ++j) total += variance[j] * gram.diagonal[j];
    for (const auto& x : ep.sites) total -= variance[x.column] * gram.diagonal[x.column];
    return total < OUTSIDE * problem.measurements(signal) * noise;
  }

  // The answer is kept only if the other columns hardly matter, and the mean fits y.
  void conclude(Status status, double power) {
    const Index b = signal;
    const double *size = units->size, unit = units->unit, count = problem.measurements(b);
    for (Index j = 0; j < padded(n); ++j) {
      const double ratio =
          std::clamp(variance[j] / std::max(width[j] - variance[j], 1e-300), floor, 1.0);
      site[j] = mean[j] + ratio * (mean[j] - cavity[j]), spread[j] = ratio * width[j];
    }
    for (const auto& [j, a, d] : ep.sites) site[j] = a, spread[j] = d;
    if (!is_complete()) return;
    for (Index j = 0; j < n; ++j)
      if (mean[j] * mean[j] * gram.diagonal[j] > 1e-3 * noise)
        add_multiple<double>(y, -mean[j] * size[j], gram.column(j), problem.m);
    const double allowed =
        (4 * count + 20) *
        std::max(noise * unit * unit, std::pow(problem.precision, 2) * power / count);
    const double excess = dot<double>(y, y, problem.m) / allowed;
    if (!(excess <= 1)) return;
    write(solution.mean, b, n, [&](Index j) { return mean[j] * size[j]; });
    write(solution.variance, b, n, [&](Index j) { return variance[j] * size[j] * size[j]; });
    write(solution.inclusion, b, n, [&](Index j) { return inclusion[j]; });
    write(solution.cavity, b, n, [&](Index j) { return cavity[j] * size[j]; });
    write(solution.site, b, n, [&](Index j) { return site[j] * size[j]; });
    write(cavity_var, b, n, [&](Index j) { return width[j] * size[j] * size[j]; });
    write(site_var, b, n, [&](Index j) { return spread[j] * size[j] * size[j]; });
    solution.status.set(b, 0, status), solution.free_energy.set(b, 0, free_energy());
    solution.residual.set(b, 0, residual), solution.misfit.set(b, 0, excess), tied.set(b, 0, 0);
  }

  const Problem& problem;
  const Stage stage;
  const Solution solution;
  Team& team;
  const Index n;
  const double doubt, cap, floor, clearest;
  const Array cavity_var, site_var, tied;
  Gram<T> gram;
  Support<T> support;
  Selection<T> selection;
  Sequential ep;
  std::unique_ptr<Units> units;
  Buffer<double> y;
  Buffer<T> field, precision;
  Buffer<double> cavity, width, mean, variance, inclusion, log_normalizer, site, spread;
  std::vector<const T*> rows;
  std::vector<Index> chosen;
  std::vector<T> covariance;
  Index signal = 0, sweeps = 0, budget = 0;
  double noise = 0, tol = 0, residual = 0, blank = 0;
};

// The result is as for `run_tied`.
template <class T>
void run_working_set(Call& call) {
  const Problem problem(call);
  Team team(call, problem.signals);
  std::atomic<Index> taken{0}, passed{0};
  team.run([&] {
    WorkingSet<T> worker(call, problem, team);
    for (Index b; (b = team.claim()) >= 0;) worker.solve(b);
    team.report(worker.trace), taken += worker.taken, passed += worker.passed;
  });
  team.report({double(taken), double(passed), Solution::open(call, problem.signals)});
}
