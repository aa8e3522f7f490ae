// The chains of each signal, run until they agree: the counterpart of sampling/torch_run.py.

// What its kernel is told: see sampling/compiled.py and sampling/summary.py.
struct SamplerArguments {
  SamplerArguments(const Call& call, Index signals, Index n)
      : chains(std::max<Index>(call.count("chains"), 2)),
        draws(std::max<Index>(call.count("draws"), 2)),
        passes(std::max<Index>(call.count("passes"), 1)),
        rounds(call.count("rounds")),
        longer(call.count("longer")),
        seed(call.count("seed") * SEED_SPACING),
        agreement(call.number("agreement")),
        enough(call.number("enough")),
        negligible(call.number("negligible")),
        hopeless(call.number("hopeless")),
        numbers(call.input("numbers", signals)),
        start(call.input("start", signals, n)),
        mean(call.whole("mean", signals, n)),
        joint_mean(call.whole("joint_mean", signals, n)),
        variance(call.whole("variance", signals, n)),
        inclusion(call.whole("inclusion", signals, n)),
        r_hat(call.whole("r_hat", signals)),
        ess(call.whole("ess", signals)),
        steps(call.whole("steps", signals)),
        drawn_size(call.whole("drawn_size", signals, chains * draws)),
        drawn_logit(call.whole("drawn_logit", signals, chains * draws)),
        drawn_growth(call.whole("drawn_growth", signals, chains * draws)),
        drawn_noise_var(call.whole("drawn_noise_var", signals, chains * draws)),
        drawn_log_joint(call.whole("drawn_log_joint", signals, chains * draws)) {}

  static constexpr std::uint64_t SEED_SPACING = 1000003;

  const Index chains, draws, passes, rounds, longer;
  const std::uint64_t seed;
  const double agreement, enough, negligible, hopeless;
  const Array numbers, start;  // a signal's number in the call fixes its random draws
  const Array mean, joint_mean, variance, inclusion, r_hat, ess, steps;
  const Array drawn_size, drawn_logit, drawn_growth, drawn_noise_var, drawn_log_joint;
};

template <class T>
class Sampler : SamplerArguments {
 public:
  Sampler(const Call& call, const Problem& problem, Team& team)
      : SamplerArguments(call, problem.signals, problem.n),
        problem(problem),
        team(team),
        n(problem.n),
        chain(call, problem, team) {}

  void sample(Index b) {
    states.assign(chains, {{}, chain.begin(b, seed * GOLDEN_RATIO + Index(numbers(b)))});
    begin(b);
    warm_up();
    Index made = 0;
    double ratio = INF;
    for (Index round = 0, each = passes;; each *= longer) {
      made += draw(b, each);
      ratio = disagreement();
      const bool mixed = 1 + ratio <= agreement * agreement && effective_size(ratio) >= enough;
      if (mixed || ++round >= rounds) break;
    }
    r_hat.set(b, 0, std::sqrt(1 + ratio));
    ess.set(b, 0, effective_size(ratio));
    steps.set(b, 0, made / chains);
    write_moments(b);
    team.report(members);
  }

 private:
  static constexpr std::uint64_t GOLDEN_RATIO = 0x9E3779B97F4A7C15;  // it spreads the seeds
  static constexpr Index KINDS = 4;  // of start: likely, drawn, greedy and empty

  // Chains start from supports of different kinds, so that their agreement means something.
  void begin(Index b) {
    for (Index c = 0; c < chains; ++c) {
      std::vector<Index>& own = states[c].members;
      for (Index j = 0; c % KINDS < 2 && j < n; ++j)
        if (start(b, j) > (c % KINDS ? chain.uniform() : 0.5)) own.push_back(j);
      // On similar columns tied EP can diverge, and then includes nearly all of them.
      if (Index(own.size()) >= problem.m) own.clear();
      chain.load_state(states[c]);
      if (c % KINDS == 2) chain.add_greedily();
      chain.advance(states[c], 1, nullptr);
    }
  }

  // Halfway, a chain that trails far behind the best takes its place.
  void warm_up() {
    constexpr Index DRAWS_PER_HALF = 6;  // so the warm-up costs a third of the draws
    const Index length = std::max<Index>(2, draws / DRAWS_PER_HALF);
    for (int half = 0; half < 2; ++half) {
      std::vector<double> scores(chains);
      for (Index c = 0; c < chains; ++c)
        for (Index k = 0; k < length; ++k) {
          chain.resume(states[c], k, passes, nullptr);
          if (k >= length - 2) scores[c] += states[c].log_joint / 2;
        }
      const Index best = std::max_element(scores.begin(), scores.end()) - scores.begin();
      for (Index c = 0; !half && c < chains; ++c)
        if (!(scores[c] >= scores[best] - hopeless - states[best].members.size() / 2.0))
          states[c] = states[best];
    }
  }

  // Each draw leaves its size and values in the arrays `drawn_...`, and its members in the call's
  // result.
  Index draw(Index b, Index each) {
    halves.clear();
    members.assign(1, double(b));
    Index made = 0;
    const double unit_var = std::pow(chain.units->unit, 2);
    for (Index k = 0; k < 2 * chains; ++k) halves.emplace_back(n);
    for (Index c = 0; c < chains; ++c)
      for (Index k = 0; k < draws; ++k) {
        ChainState& x = states[c];
        made += chain.resume(x, k, each, &halves[2 * c + 2 * k / draws]);
        const Index number = c * draws + k;
        drawn_size.set(b, number, x.members.size());
        drawn_logit.set(b, number, x.values.logit);
        drawn_growth.set(b, number, x.values.growth);
        drawn_noise_var.set(b, number, x.values.noise_var * unit_var);
        drawn_log_joint.set(b, number, x.log_joint);
        members.insert(members.end(), x.members.begin(), x.members.end());
      }
    members[0] = -1 - members[0];  // the mark of a new signal
    return made;
  }

  // The counterpart of `_diagnosed`: the worst variance of an inclusion between halves, over that
  // within.
  double disagreement() const {
    double worst = 0;
    const double count = halves.size();
    for (Index j = 0; j < n; ++j) {
      double total = 0, squares = 0;
      for (const Tally& half : halves) {
        const double p = std::min(half.inclusion[j] / half.passes, 1.0);
        total += p;
        squares += p * p;
      }
      const double between = (squares - total * total / count) / (count - 1);
      const double ratio = between / ((total - squares) / count + negligible);
      worst = std::isnan(ratio) ? INF : std::max(worst, ratio);
    }
    return worst;
  }
  double effective_size(double ratio) const {
    return 2 * chains * (1 + 1 / std::max(ratio, negligible * negligible));
  }

  void write_moments(Index b) {
    Tally& all = halves[0];
    for (Index k = 1; k < 2 * chains; ++k) {
      add_multiple<double>(all.inclusion, 1, halves[k].inclusion, n);
      all.passes += halves[k].passes;
      add_multiple<double>(all.first, 1, halves[k].first, n);
      add_multiple<double>(all.second, 1, halves[k].second, n);
      add_multiple<double>(all.joint, 1, halves[k].joint, n);
    }
    for (Index j = 0; j < n; ++j) {
      const double weight = std::max(all.inclusion[j], all.passes), size = chain.units->size[j];
      const double first = all.first[j] / weight, second = all.second[j] / weight;
      inclusion.set(b, j, all.inclusion[j] / weight);
      mean.set(b, j, first * size);
      joint_mean.set(b, j, all.joint[j] / all.passes * size);
      variance.set(b, j, std::max(second - first * first, 0.0) * size * size);
    }
  }

  const Problem& problem;
  Team& team;
  const Index n;
  Chain<T> chain;
  std::vector<ChainState> states;
  std::vector<Tally> halves;
  std::vector<double> members;
};

template <class T>
void run_sampler(Call& call) {
  const Problem problem(call);
  Team team(call, problem.signals);
  team.run([&] {
    Sampler<T> sampler(call, problem, team);
    for (Index b; (b = team.claim()) >= 0;) sampler.sample(b);
  });
}
