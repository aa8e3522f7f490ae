// The twin of steps/working_set.py and loop/averaging.py, for one signal at a time.

// What its kernel is told. Most are the constants of those modules.
struct WorkingSetArguments : StepArguments {
  explicit WorkingSetArguments(const Call& call)
      : StepArguments(call),
        selection(call),
        doubt(call.number("doubt")),
        first_site(call.number("first_site")),
        step(call.number("step")),
        imbalance(call.number("imbalance")),
        scout_share(call.number("scout_share")),
        slack(call.number("slack")),
        least_left(call.number("least_left")),
        idle(call.number("idle")),
        single_range(call.number("single_range")),
        double_range(call.number("double_range")),
        widest(call.count("widest")),
        sweeps(call.count("sweeps")),
        most_sweeps(call.count("most_sweeps")),
        squarings(call.count("squarings")),
        narrowest(call.count("narrowest")) {}

  const SelectionArguments selection;
  const double doubt, first_site, step, imbalance, scout_share, slack, least_left, idle,
      single_range, double_range;
  const Index widest, sweeps, most_sweeps, squarings, narrowest;
};

// The moments of a mixture of sweeps, for each column of a set.
template <class T>
struct Average {
  explicit Average(Index size) : mean(size), variance(size), inclusion(size), imbalance(size) {}

  // Give this share to the latest sweep, with these means.
  void mix(const Subset<T>& set, const T* means, T share) {
    for (Index i = 0; i < set.size; ++i) {
      const T gap = means[i] - mean[i];
      mean[i] += share * gap;
      variance[i] += share * (set.tilted_var[i] - variance[i] + (1 - share) * gap * gap);
      inclusion[i] += share * (set.inclusion[i] - inclusion[i]);
      imbalance[i] += share * (set.tilted[i] - set.present[i] - imbalance[i]);
    }
  }

  Buffer<T> mean, variance, inclusion;
  Buffer<T> imbalance;  // the tilted means less the Gaussian ones
};

template <class T>
class WorkingSet {
  using V = Vec<T>;

 public:
  WorkingSet(const Call& given, const WorkingSetArguments& call, Team& team)
      : call(call),
        problem(call.problem),
        state(call.state),
        team(team),
        n(problem.n),
        gram(given, problem),
        support(gram),
        selection(call.selection, support, team),
        y(problem.m),
        image(problem.m),
        chance(n),
        cavity(n),
        cavity_var(n),
        mean(n),
        variance(n),
        inclusion(n),
        log_normalizer(n) {}

  void solve(Index b) {
    if (!admit(b) || !find_chances()) return;
    const double count = problem.measurements(b);
    const Index room = std::clamp<double>(count, call.narrowest, call.widest);
    Subset<T> set(best_columns<T>(chance, n, call.doubt, room), call, *units, gram, support.overlap,
                  noise);
    for (Index i = 0; i < set.size; ++i) {
      const Index j = set.columns[i];
      const double share =
          support.is_forced(j) ? 1 : call.first_site / set.copies(i, call.squarings);
      set.site_var[i] = T(share * support.slab_var(j));
    }
    Average<T> average(set.size);
    const Status status = sweep(set, average);
    tilt_all(set, average);
    if (status != UNCONVERGED && added_from_outside(set) < 2 * count) conclude(set, status);
  }

  Report report;

 private:
  // Load this signal, unless the step is not for it.
  bool admit(Index b) {
    if (!call.who(b) || !state.is_open(b, call.limit)) return false;
    read<double>(problem.y, b, problem.m, y, [](Index) { return 1.0; });
    const double noise_var = problem.noise_var(b);
    energy = dot<double>(y, y, problem.m);
    const double with_noise = energy + problem.measurements(b) * noise_var;
    if (!(energy < call.loudest)) return false;
    if (!units || !units->serves(problem, b, with_noise))
      units = std::make_unique<WorkingUnits<T>>(problem, b, with_noise);
    if (!(units->reach < call.double_range * noise_var)) return false;
    if ((units->reach < call.single_range * noise_var) != Format<T>::SINGLE) {
      ++report.passed;
      return false;
    }
    ++report.taken;
    signal = b;
    tol = call.slack * call.tolerance(*units, noise_var, with_noise);
    noise = noise_var / (units->unit * units->unit);
    gram.select(units->matrix);
    gram.times(y, 1 / units->unit, support.overlap);
    return true;
  }

  // The twin of `_chances`. Returns whether the search can be trusted.
  bool find_chances() {
    const bool hinted = state.has_cavities(signal);
    const double count = problem.measurements(signal),
                 most = std::min<double>(count / 2, call.widest);
    const Index size = selection.first_search(units->slabs, noise, most, hinted);
    if (!hinted && size * std::log(n) > count) return false;
    if (hinted) {
      const double* per_size = units->per_size;
      read<T>(state.cavity, signal, n, cavity, [&](Index j) { return per_size[j]; });
      read<T>(state.cavity_var, signal, n, cavity_var,
              [&](Index j) { return per_size[j] * per_size[j]; });
      tilt_cavities();
    }
    selection.second_search(hinted ? &inclusion[0] : nullptr);
    for (Index j = 0; j < n; ++j) {
      const T hint = hinted ? T(call.first_site) * (mean[j] * mean[j] + variance[j]) : 0;
      chance[j] = support.is_forced(j) ? T(INF) : std::max(selection.chance[j], hint) * in_y(j);
    }
    return true;
  }

  // What a squared unit of this coordinate adds to y, in noise variances.
  T in_y(Index j) const { return gram.diagonal[j] * T(1 / noise); }

  Status sweep(Subset<T>& set, Average<T>& average) {
    for (Index number = 1;; ++number) {
      team.check();
      residual = set.sweep();
      state.add_sweeps(signal, 1);
      const bool met = residual <= tol;
      const double share =
          std::max(number <= call.sweeps ? call.step : call.step / 2, 1.0 / number);
      average.mix(set, met ? set.tilted : set.present, T(met ? 1 : share));
      if (call.traced) {
        tilt_all(set, average);
        report.add({double(number), double(signal), residual, free_energy(set)});
      }
      if (met) return CONVERGED;
      if (number >= call.sweeps && is_balanced(set, average)) return SETTLED;
      if (number == call.most_sweeps) return SETTLED;
      if (!state.is_open(signal, call.limit)) return UNCONVERGED;
      set.step(T(call.step));
    }
  }

  bool is_balanced(const Subset<T>& set, const Average<T>& average) const {
    return set.square_in_y(average.imbalance) <= 1 + call.imbalance * set.explained(average.mean);
  }

  void tilt_cavities() {
    std::fill(cavity_var + n, cavity_var + padded(n), T(1));
    tilt<T>(units->rough, cavity, cavity_var + 0, n, [&](Index j, const Tilted<V>& x) {
      store(mean + j, x.mean);
      store(variance + j, x.variance);
      store(inclusion + j, x.inclusion);
      store(log_normalizer + j, x.log_normalizer);
    });
  }

  // Set every column's cavity and moments. Those in the set get the average.
  void tilt_all(const Subset<T>& set, const Average<T>& average) {
    const T* gaussian = residual <= tol ? set.present : &average.mean[0];
    std::copy_n(&support.overlap[0], n, &cavity[0]);
    add_multiples<T>(
        cavity, set.size, [&](Index i) { return -gaussian[i]; },
        [&](Index i) { return gram.row(set.columns[i]); }, n);
    find_what_is_left(set);
    for (Index j = 0; j < n; ++j) {
      const T per_left = 1 / std::max(cavity_var[j], T(call.least_left) * gram.diagonal[j]);
      cavity[j] *= per_left;
      cavity_var[j] = T(noise) * per_left;
    }
    for (Index i = 0; i < set.size; ++i) {
      cavity[set.columns[i]] = set.cavity[i];
      cavity_var[set.columns[i]] = set.cavity_var[i];
    }
    tilt_cavities();
    const bool positive = problem.family == NON_NEGATIVE;
    for (const Index j : set.columns) mean[j] = 0;
    const T share = share_of_outside();
    for (Index j = 0; share < 1 && j < n; ++j) {
      variance[j] = share * (variance[j] + (1 - share) * mean[j] * mean[j]);
      mean[j] *= share;
      inclusion[j] *= share;
    }
    for (Index i = 0; i < set.size; ++i) {
      const Index j = set.columns[i];
      mean[j] = positive ? std::max(average.mean[i], T(0)) : average.mean[i];
      variance[j] = average.variance[i];
      inclusion[j] = average.inclusion[i];
    }
  }

  // The multiple of the outside columns' means, up to one, that fits y best. Those inside are zero.
  T share_of_outside() {
    std::fill_n(&image[0], image.size, 0.0);
    double along = 0;
    for (Index j = 0; j < n; ++j) {
      if (!(mean[j] * mean[j] * in_y(j) > call.idle)) continue;
      add_multiple<double>(image, mean[j] * gram.scale(j), gram.column(j), problem.m);
      along += mean[j] * cavity[j] / cavity_var[j];
    }
    const double square = dot<double>(image, image, problem.m) / noise;
    return T(square > along && along > 0 ? along / square : 1);
  }

  // Set `cavity_var` to what the set leaves of each column's squared norm.
  void find_what_is_left(const Subset<T>& set) {
    std::vector<Index> busy;
    rows.clear();
    weights.clear();
    for (Index i = 0; i < set.size; ++i) {
      if (set.site_var[i] * in_y(set.columns[i]) < call.idle) continue;
      busy.push_back(i);
      rows.push_back(gram.row(set.columns[i]));
      for (const Index l : busy)
        weights.push_back(set.covariance(i, l) * T((l == i ? 1 : 2) / noise));
    }
    constexpr int WIDE = 8;
    Index j = 0;
    for (; j + WIDE * LANES<T> <= n; j += WIDE * LANES<T>) take_explained<WIDE>(j);
    for (; j < n; j += LANES<T>) take_explained<1>(j);
  }

  // The same for so many vectors of columns, from column j on.
  template <int COUNT>
  void take_explained(Index j) {
    const T* weight = weights.data();
    T* left = cavity_var + j;
    std::copy_n(gram.diagonal + j, COUNT * LANES<T>, left);
    for (Index i = 0; i < Index(rows.size()); ++i) {
      V sums[COUNT] = {};
      for (Index l = 0; l <= i; ++l, ++weight)
        for (int v = 0; v < COUNT; ++v) sums[v] += *weight * load(rows[l] + j + v * LANES<T>);
      for (Index v = 0, k = 0; v < COUNT; ++v, k += LANES<T>)
        store(left + k, load<T>(left + k) - sums[v] * load(rows[i] + j + k));
    }
  }

  // The variance that the columns outside the set add to y, in noise variances.
  double added_from_outside(const Subset<T>& set) const {
    double total = 0;
    for (Index j = 0; j < n; ++j) total += variance[j] * in_y(j);
    for (const Index j : set.columns) total -= variance[j] * in_y(j);
    return total;
  }

  // That of the last sweep, in which the columns outside have sites of zero.
  double free_energy(const Subset<T>& set) const {
    const double noise_var = problem.noise_var(signal), count = problem.measurements(signal);
    double total = problem.log_jacobian(signal) + set.log_ratio();
    total -= (energy / noise_var + count * (std::log(noise_var) + LOG_TAU)) / 2;
    Buffer<T> offset(cavity), both(cavity_var);
    for (Index i = 0; i < set.size; ++i) {
      offset[set.columns[i]] -= set.site[i];
      both[set.columns[i]] += set.site_var[i];
    }
    for (Index j = 0; j < n; j += LANES<T>) {
      const V x = load<T>(offset + j), var = load<T>(both + j);
      store(offset + j, load<T>(log_normalizer + j) + (x * x / var + vlog(var)) * T(0.5));
    }
    return -std::accumulate(offset + 0, offset + n, total);
  }

  // The mean's, over the most that the noise accounts for. It overwrites y.
  double misfit() {
    for (Index j = 0; j < n; ++j)
      if (mean[j] * mean[j] * in_y(j) > call.idle)
        add_multiple<double>(y, -mean[j] * units->size[j], gram.column(j), problem.m);
    const double left = dot<double>(y, y, problem.m) - problem.leftover(signal);
    return left / problem.allowed_misfit(signal, energy, problem.noise_var(signal), n);
  }

  // Give the scout's answer its share.
  void mix_with_scout(double own_energy) {
    const double noise_var = problem.noise_var(signal);
    const double allowed = problem.allowed_misfit(signal, energy, noise_var, n) / noise_var;
    const double excess = state.misfit(signal) * allowed - problem.measurements(signal);
    const double behind = std::max(state.free_energy(signal) - own_energy, 0.0);
    if (std::isnan(behind)) return;
    const double by_evidence =
        2 * call.scout_share / (1 + std::exp(call.selection.tempering * behind));
    const T share = T(std::min(by_evidence, 1 / std::sqrt(std::max(excess, 1.0))));
    for (Index j = 0; j < n; ++j) {
      const T per_size = T(units->per_size[j]), gap = T(state.mean(signal, j)) * per_size - mean[j];
      const T other = T(state.variance(signal, j)) * per_size * per_size;
      mean[j] += share * gap;
      variance[j] += share * (other - variance[j] + (1 - share) * gap * gap);
      inclusion[j] += share * (T(state.inclusion(signal, j)) - inclusion[j]);
    }
  }

  // The answer is kept only if its mean fits y.
  void conclude(const Subset<T>& set, Status status) {
    const Index b = signal;
    const double own_energy = free_energy(set);
    if (state.source(b) == TIED) mix_with_scout(own_energy);
    const double excess = misfit(), *size = units->size;
    if (!(excess <= 1)) return;
    state.set_figures(b, {status, WORKING_SET, own_energy, residual, excess});
    state.set_moments(b, n, size, mean + 0, variance + 0, inclusion + 0);
    state.set_cavities(b, n, size, cavity + 0, cavity_var + 0);
    T *site = cavity, *site_var = cavity_var;  // the cavities are no longer needed
    for (Index j = 0; j < n; ++j) {
      const T room =
          std::max({cavity_var[j] - variance[j], variance[j], std::numeric_limits<T>::min()});
      const T ratio = std::max(variance[j] / room, T(call.floor));
      site[j] = mean[j] + ratio * (mean[j] - cavity[j]);
      site_var[j] = ratio * cavity_var[j];
    }
    for (Index i = 0; i < set.size; ++i) {
      site[set.columns[i]] = set.site[i];
      site_var[set.columns[i]] = set.site_var[i];
    }
    state.set_sites(b, n, size, site, site_var);
  }

  const WorkingSetArguments& call;
  const Problem& problem;
  const State& state;
  Team& team;
  const Index n;
  Gram<T> gram;
  Support<T> support;
  Selection<T> selection;
  std::unique_ptr<WorkingUnits<T>> units;
  Buffer<double> y, image;
  Buffer<T> chance, cavity, cavity_var, mean, variance, inclusion, log_normalizer;
  std::vector<const T*> rows;
  std::vector<T> weights;
  Index signal = 0;
  double energy = 0;  // the squared norm of y
  double noise = 0;   // its variance, in the signal's units
  double tol = 0, residual = 0;
};
