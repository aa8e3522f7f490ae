// One Markov chain over supports: the twin of sampling/chains.py, which explains it.

// The priors of the values that `fit` leaves free: see sampling/values.py.
struct Hyperprior {
  explicit Hyperprior(const Call& call)
      : rho(call.flag("learn_rho")),
        scale(call.flag("learn_scale")),
        noise(call.flag("learn_noise")),
        typical_share(call.number("typical_share")),
        densest(call.number("densest")),
        least_noise(call.number("least_noise")) {}
  const bool rho, scale, noise;
  const double typical_share, densest, least_noise;
};

// What a run of passes has seen: for each column its inclusion, and that times E[w] and E[w^2].
// `joint` adds up the means of whole supports.
struct Tally {
  explicit Tally(Index n) : inclusion(n), first(n), second(n), joint(n) {}
  Buffer<double> inclusion, first, second, joint;
  double passes = 0;
};

struct ChainState {
  std::vector<Index> members;
  Values values;
  double log_joint = 0;
};

template <class T>
class Chain {
  using V = Vec<T>;

 public:
  Chain(const Call& call, const Problem& problem, Team& team)
      : problem(problem),
        team(team),
        hyper(call),
        n(problem.n),
        gram(call, problem),
        support(gram),
        y(problem.m),
        residual(problem.m),
        inclusion(n),
        first(n),
        second(n) {}

  // Returns the values to start from, in the signal's units.
  Values begin(Index b, std::uint64_t seed) {
    read<double>(problem.y, b, problem.m, y, [](Index) { return 1.0; });
    count = problem.measurements(b);
    energy = dot<double>(y, y, problem.m);
    const double noise_var = problem.noise_var(b);
    units = std::make_unique<Units>(problem, b, 0);
    slabs = std::make_unique<Slabs<double>>(units->slabs);
    const double unit = units->unit;
    for (Index i = 0; i < problem.m; ++i) y[i] /= unit;
    energy /= unit * unit;
    log_jacobian = problem.log_jacobian(b) - count * std::log(unit);
    gram.select(units->matrix);
    gram.times(y, 1, support.overlap);
    random.seed(seed);
    return {problem.logits(b), 1, noise_var / (unit * unit)};
  }

  // Put the chain on these members, as far as the prior allows.
  void load_state(ChainState& state) {
    const Values& values = state.values;
    Slabs<double>& prior = *slabs;
    if (hyper.rho) std::fill_n(prior.on(), prior.width, log_sigmoid(values.logit));
    if (hyper.rho) std::fill_n(prior.off(), prior.width, log_sigmoid(-values.logit));
    for (Index j = 0; j < prior.width; ++j)
      prior.var(0)[j] = units->slabs.var(0)[j] * values.growth;
    gram.select(units->matrix);
    support.reset(prior, values.noise_var);
    for (const Index j : state.members)
      if (prior.on()[at(j)] > -INF) add(j);
    double log_prior = 0, expected = 0;
    for (Index j = 0; j < n; ++j) {
      if (support.is_forced(j) && !support.holds(j)) add(j);
      log_prior += (support.holds(j) ? prior.on() : prior.off())[at(j)];
      if (!prior.uniform && !support.is_forced(j)) expected += std::exp(prior.on()[j]);
    }
    spare = 2 + std::min(prior.uniform ? n * std::exp(prior.on()[0]) : expected, count) / 2;
    state.log_joint =
        log_prior + support.log_ratio + log_jacobian -
        (energy / values.noise_var + count * (std::log(values.noise_var) + LOG_TAU)) / 2;
  }

  void add_greedily() {
    while (support.size() < count && support.consider(-1) > 0) add(support.likeliest());
  }

  // Make so many passes, and then draw the free values. Returns the number of steps.
  Index advance(ChainState& state, Index passes, Tally* tally) {
    Index steps = 0;
    for (T* x : {&inclusion[0], &first[0], &second[0]}) std::fill_n(x, padded(n), T(0));
    for (Index pass = 0; pass < passes; ++pass) {
      slots = support.members;
      slots.resize(slots.size() + std::poisson_distribution<Index>(spare)(random), -1);
      std::shuffle(slots.begin(), slots.end(), random);
      none = -1;
      team.check();
      for (const Index member : slots) {
        step(member);
        for (Index i = 0; tally && i < support.size(); ++i)
          tally->joint[support.members[i]] += support.means[i] / slots.size();
      }
      steps += slots.size();
    }
    for (Index j = 0; tally && j < n; ++j) {
      tally->inclusion[j] += inclusion[j];
      tally->first[j] += first[j];
      tally->second[j] += second[j];
    }
    if (tally) tally->passes += passes;
    state.members = support.members;
    if (hyper.rho || hyper.scale || hyper.noise) redraw(state.values);
    return steps;
  }

  double uniform() { return std::uniform_real_distribution<double>()(random); }

  std::unique_ptr<Units> units;

 private:
  Index at(Index j) const { return slabs->uniform ? 0 : j; }
  double gamma(double shape) { return std::gamma_distribution<double>(shape)(random); }

  void add(Index j) {
    if (support.size() * n > LONG_STEP) team.check();
    support.add(j);
  }

  void step(Index member) {
    const Index slot = member < 0 ? -1 : support.slot_of(member);
    if (member >= 0 && support.is_forced(member)) {
      const double mean = support.means[slot], var = support.noise * support.inverse(slot, slot);
      inclusion[member] += 1;
      first[member] += T(mean);
      second[member] += T(mean * mean + var);
      return;
    }
    // Empty slots in a row have the same odds.
    if (member >= 0 || none < 0) none = support.normalise(support.consider(slot), T(spare));
    double lot = uniform() - none;
    Index choice = -1;
    for (Index j = 0; j < n; j += LANES<T>) {
      const V p = load<T>(support.odds + j), mean = load<T>(support.mean + j);
      const V square = mean * mean + T(support.noise) / load<T>(support.precision + j);
      store(inclusion + j, load<T>(inclusion + j) + p),
          store(first + j, load<T>(first + j) + p * mean);
      store(second + j, load<T>(second + j) + p * square);
      if (!(lot >= 0) || (lot -= sum(p)) >= 0) continue;
      double rest = lot + sum(p);
      for (Index k = 0; k < LANES<T> && rest >= 0; ++k)
        if (p[k] > 0) {
          choice = j + k;
          rest -= p[k];
        }
    }
    if (!(lot < 0)) choice = member;  // rounding left a sliver of probability over
    if (member >= 0 || choice >= 0) none = -1;
    if (choice == member) return;
    if (member >= 0) support.remove(slot);
    if (choice >= 0) add(choice);
  }

  // The twin of `redrawn`.
  void redraw(Values& values) {
    const Index k = support.size();
    std::vector<double> w = support.means, root(k * k);
    for (Index i = 0; i < k; ++i) {  // a column of the covariance's Cholesky factor at a time
      double* own = &root[i * k];
      for (Index l = i; l < k; ++l) own[l] = support.inverse(i, l);
      for (Index p = 0; p < i; ++p)
        for (Index l = i; l < k; ++l) own[l] -= root[p * k + i] * root[p * k + l];
      const double factor = own[i] > 0 ? 1 / std::sqrt(own[i]) : 0;
      const double draw = std::normal_distribution<double>(0, std::sqrt(values.noise_var))(random);
      for (Index l = i; l < k; ++l) w[l] += (own[l] *= factor) * draw;
    }
    if (hyper.rho) {
      constexpr double FEWEST_ZEROS = 1e-2, LARGEST_LOGIT = 30;
      const double t = gamma(2) / (1 - n * log_sigmoid(-values.logit));
      const double zeros = gamma(std::max(n * (1 + t) - k, FEWEST_ZEROS));
      const double logit = std::min(std::log(gamma(1 + k) / zeros), LARGEST_LOGIT);
      const bool sparse = std::exp(log_sigmoid(logit)) * n <= hyper.densest * problem.m;
      if (logit <= values.logit || sparse || n <= problem.m) values.logit = logit;
    }
    if (hyper.scale) {
      double reach = 0, squares = 0;
      for (Index j = 0; j < n; ++j) reach += gram.diagonal[j] * slabs->var(0)[at(j)] / n;
      for (Index i = 0; i < k; ++i) squares += w[i] * w[i] / support.slab_var(support.members[i]);
      const double typical =
          energy > 0 && reach > 0 ? hyper.typical_share * energy / reach : 1 / values.growth;
      values.growth *= (typical + squares) / 2 / gamma(0.5 + k / 2.0);
    }
    if (hyper.noise && energy > 0) {
      std::copy_n(&y[0], problem.m, &residual[0]);
      for (Index i = 0; i < k; ++i) {
        const Index j = support.members[i];
        add_multiple<double>(residual, -w[i] * gram.scale(j), gram.column(j), problem.m);
      }
      const double misfit = dot<double>(residual, residual, problem.m) + hyper.least_noise * energy;
      values.noise_var = misfit / 2 / gamma(std::max(count, 1.0) / 2);
    }
  }

  const Problem& problem;
  Team& team;
  const Hyperprior hyper;
  const Index n;
  Gram<T> gram;
  Support<T> support;
  std::unique_ptr<Slabs<double>> slabs;
  std::mt19937_64 random;
  Buffer<double> y, residual;
  Buffer<T> inclusion, first, second;
  std::vector<Index> slots;
  double count = 0, energy = 0, log_jacobian = 0, spare = 0;
  T none =
      -1;  // the probability that an empty slot stays so, if the support's odds are still its own
};
