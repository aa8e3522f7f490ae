// One Markov chain over supports: the counterpart of sampling/chains.py, which explains it.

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

// What may fill one slot: for each column its weight, and that times E[w] and E[w^2].
template <class T>
class Lottery {
  using V = Vec<T>;

 public:
  explicit Lottery(Index n) : chance(n), first(n), second(n) {}

  // For this slot of the support, or -1. To leave it empty has the weight `spare`.
  void prepare(Support<T>& support, Index slot, double spare) {
    const double log_spare = std::log(spare), own = slot < 0 ? -INF : support.own_odds(slot);
    // Half of the member's own odds leave room for any rounding of them.
    const T least = T(std::max(own / 2, log_spare) - HOPELESS_MOVE);
    const T top = std::max(support.screen(slot, least, true), T(log_spare));
    const T *odds = support.odds, *means = support.mean, *precisions = support.precision;
    T *weights = chance, *firsts = first, *seconds = second;
    const T noise = T(support.noise);
    places = support.hopeful;
    for (const Index j : places) store(weights + j, vexp(load(odds + j) - top));
    V sums{};
    for (const Index j : places) {
      const V spread = 1 / load(precisions + j), mean = load(means + j);
      const V weight = load(weights + j) * vsqrt(spread);
      sums += weight;
      store(weights + j, weight);
      store(firsts + j, weight * mean);
      store(seconds + j, weight * (mean * mean + noise * spread));
    }
    none = std::exp(log_spare - top);
    total = none + sum(sums);
  }

  // The column that wins this uniform lot, or -1. If rounding leaves it unclaimed, `holder` does.
  Index draw(double lot, Index holder) {
    ++draws;
    double left = lot * total - none;
    if (left < 0) return -1;
    for (const Index j : places) {
      if (const T all_lanes = sum(load<T>(chance + j)); left >= all_lanes) {
        left -= all_lanes;
        continue;
      }
      for (Index k = j; k < j + LANES<T>; ++k) {
        left -= chance[k];
        if (left < 0) return k;
      }
      break;
    }
    return holder;
  }

  // Add its moments to these sums, once for each draw since it last did.
  void add_to(T* inclusions, T* firsts, T* seconds) {
    const T times = T(std::exchange(draws, 0) / total);
    if (!(times > 0)) return;
    for (const Index j : places) {
      store(inclusions + j, load(inclusions + j) + times * load<T>(chance + j));
      store(firsts + j, load(firsts + j) + times * load<T>(first + j));
      store(seconds + j, load(seconds + j) + times * load<T>(second + j));
    }
  }

 private:
  Index draws = 0;
  std::vector<Index> places;  // of the vectors of columns that have a chance
  Buffer<T> chance, first, second;
  double none = 0, total = 1;  // the weight of leaving the slot empty, and of all choices
};

template <class T>
class Chain {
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
        second(n),
        for_member(n),
        for_empty(n) {}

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
    double expected = 0;
    log_joint_of_none =
        log_jacobian -
        (energy / values.noise_var + count * (std::log(values.noise_var) + LOG_TAU)) / 2;
    for (Index j = 0; j < n; ++j) {
      if (support.is_forced(j) && !support.holds(j)) add(j);
      if (support.is_forced(j)) continue;
      log_joint_of_none += prior.off()[at(j)];
      if (!prior.uniform) expected += std::exp(prior.on()[j]);
    }
    spare = 2 + std::min(prior.uniform ? n * std::exp(prior.on()[0]) : expected, count) / 2;
    knows_empty = false;
  }

  void add_greedily() {
    while (support.size() < count && support.consider(-1, 0) > 0) add(support.likeliest(1)[0]);
  }

  // Move on from the state that was last loaded. Draw number k of a run works its support out anew
  // if the values have changed, or before rounding errors add up.
  Index resume(ChainState& state, Index k, Index passes, Tally* tally) {
    constexpr Index FRESH_PASSES = 8;
    const bool stale = k % std::max<Index>(1, FRESH_PASSES / passes) == 0;
    if (stale || hyper.rho || hyper.scale || hyper.noise) load_state(state);
    return advance(state, passes, tally);
  }

  // Make so many passes, and then draw the free values. Returns the number of steps.
  Index advance(ChainState& state, Index passes, Tally* tally) {
    Index steps = 0;
    state.log_joint = log_joint_of_none + support.log_joint();
    for (T* x : {&inclusion[0], &first[0], &second[0]}) std::fill_n(x, padded(n), T(0));
    for (Index pass = 0; pass < passes; ++pass) {
      slots = support.members;
      slots.resize(slots.size() + std::poisson_distribution<Index>(spare)(random), -1);
      std::shuffle(slots.begin(), slots.end(), random);
      team.check();
      for (const Index member : slots) {
        step(member);
        for (Index i = 0; tally && i < support.size(); ++i)
          tally->joint[support.members[i]] += support.means[i] / slots.size();
      }
      steps += slots.size();
    }
    for_empty.add_to(inclusion, first, second);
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
    // All empty slots have the same odds, for as long as the support stays as it is.
    Lottery<T>& lottery = member < 0 ? for_empty : for_member;
    if (member >= 0 || !std::exchange(knows_empty, true)) lottery.prepare(support, slot, spare);
    const Index choice = lottery.draw(uniform(), member);
    if (member >= 0) for_member.add_to(inclusion, first, second);
    if (choice == member) return;
    if (std::exchange(knows_empty, false)) for_empty.add_to(inclusion, first, second);
    if (member >= 0) support.remove(slot);
    if (choice >= 0) add(choice);
  }

  // The counterpart of `redrawn`.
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
  double log_joint_of_none = 0;  // log p(y, support) if that has only the columns without a spike
  Lottery<T> for_member, for_empty;
  bool knows_empty = false;  // whether `for_empty` is that of the present support
};
