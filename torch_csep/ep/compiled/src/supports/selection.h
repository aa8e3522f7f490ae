// Which columns are in doubt: the twin of support/selection.py.

// The constants of that module.
struct SelectionArguments {
  explicit SelectionArguments(const Call& call)
      : moves(call.count("moves")),
        more_columns(call.count("more_columns")),
        least_gain(call.number("least_gain")),
        least_hint(call.number("least_hint")),
        rival_share(call.number("rival_share")),
        strong(call.number("strong")),
        tempering(call.number("tempering")) {}

  const Index moves, more_columns;
  const double least_gain, least_hint, rival_share, strong, tempering;
};

// The columns whose score is above `least`. If they are more than `room`, the best of them.
template <class T>
std::vector<Index> best_columns(const T* score, Index n, double least, Index room) {
  std::vector<Index> columns;
  for (Index first = 0; first < n; first += LANES<T>)
    for (unsigned bits = lanes_above(load(score + first), T(least)); bits; bits &= bits - 1)
      if (const Index j = first + __builtin_ctz(bits); j < n) columns.push_back(j);
  if (Index(columns.size()) <= room) return columns;
  std::stable_sort(columns.begin(), columns.end(),
                   [&](Index a, Index b) { return score[a] > score[b]; });
  columns.resize(room);
  return columns;
}

template <class T>
class Selection {
  using V = Vec<T>;

 public:
  Selection(const SelectionArguments& limits, Support<T>& support, Team& team)
      : chance(support.n),
        limits(limits),
        support(support),
        team(team),
        n(support.n),
        first_chance(n),
        rivalry(n) {}

  // The search from no columns. Returns the size of its support, which may be about `most`.
  Index first_search(const Slabs<double>& slabs, double noise, double most, bool hinted) {
    prior = &slabs;
    largest_size = most;
    start_from({}, noise);
    climb(!hinted);
    return support.size();
  }

  // The search from the columns with the largest `hint`, or without one from the first's rivals.
  void second_search(const T* hint) {
    const std::vector<Index> first = support.members;
    const double first_log_joint = support.log_joint();
    if (!hint) hint = rivals_as_hint();
    const double room = std::min<double>(2 * first.size() + limits.more_columns, largest_size);
    std::vector<Index> start = best_columns(hint, n, limits.least_hint, std::ceil(room));
    for (const Index j : first)
      if (support.is_forced(j) && !std::count(start.begin(), start.end(), j)) start.push_back(j);
    if (are_same(start, first)) return;
    team.check();
    start = support.pruned(start);
    if (are_same(start, first)) return;
    start_from(start, support.noise);
    std::copy_n(&chance[0], n, &first_chance[0]);
    climb(false);
    const double gain = support.log_joint() - first_log_joint;
    const double share = 1 / (1 + std::exp(-limits.tempering * gain));
    const T first_weight = T(std::min(2 * (1 - share), 1.0)), weight = T(std::min(2 * share, 1.0));
    for (Index j = 0; j < n; ++j)
      chance[j] = std::max(first_weight * first_chance[j], weight * chance[j]);
  }

  Buffer<T> chance;

 private:
  // The rows of so many likely columns are worked out together.
  static constexpr Index LOOK_AHEAD = 12;

  // To put this column, or -1 for none, in this slot, or -1 for an empty one.
  struct Exchange {
    double gain;
    Index slot, column;
  };

  static bool are_same(const std::vector<Index>& a, const std::vector<Index>& b) {
    return std::is_permutation(a.begin(), a.end(), b.begin(), b.end());
  }

  // These columns, and those that the prior is certain of.
  void start_from(const std::vector<Index>& columns, double noise) {
    support.gram.fetch(columns);
    support.reset(*prior, noise);
    for (Index j = 0; j < n; ++j)
      if (support.is_forced(j)) add(j);
    for (const Index j : columns)
      if (!support.holds(j)) add(j);
  }
  void add(Index j) {
    if (support.size() * n > LONG_STEP) team.check();
    support.add(j);
  }

  const T* rivals_as_hint() {
    for (Index j = 0; j < n; ++j)
      rivalry[j] = rivalry[j] > limits.rival_share ? std::min(rivalry[j], T(1)) / 2 : 0;
    for (const Index j : support.members) rivalry[j] = 1;
    return rivalry;
  }

  // Add columns while that pays. Then make the best move of any kind, until none pays.
  void climb(bool with_rivalry) {
    while (support.size() < largest_size && support.consider(-1, 0) > 0) {
      const std::vector<Index> likely = support.likeliest(LOOK_AHEAD);
      if (support.gram.is_far(likely[0])) support.gram.fetch(likely);
      add(likely[0]);
    }
    for (Index moves_left = limits.moves;; --moves_left) {
      std::fill_n(&chance[0], chance.size, T(0));
      std::fill_n(&rivalry[0], rivalry.size, T(0));
      Exchange best{limits.least_gain, -1, -1};
      for (Index slot = -1; slot < support.size(); ++slot) survey(slot, with_rivalry, best);
      if (moves_left == 0 || (best.slot < 0 && best.column < 0)) return;
      if (best.slot >= 0) support.remove(best.slot);
      if (best.column >= 0) add(best.column);
    }
  }

  // Weigh each column in place of this slot's member.
  void survey(Index slot, bool with_rivalry, Exchange& best) {
    if (slot >= 0 && support.is_forced(support.members[slot])) return;
    const double own = slot < 0 ? 0 : support.own_odds(slot), noise = support.noise;
    const double top = support.consider(slot, T(own - HOPELESS_MOVE));
    if (std::max(top, 0.0) - own > best.gain)
      best = {std::max(top, 0.0) - own, slot, top > 0 ? support.likeliest(1)[0] : -1};
    for (const Index j : support.hopeful) {
      const V gain = load<T>(support.odds + j) - T(own), value = load<T>(support.mean + j);
      if (!lanes_above(gain, T(-HOPELESS_MOVE))) continue;
      const V square = value * value + T(noise) / load<T>(support.precision + j);
      store(chance + j, vmax(load<T>(chance + j), sigmoid(gain) * square));
    }
    if (slot < 0) return;
    const double square = std::pow(support.means[slot], 2), spread = support.inverse(slot, slot);
    T& own_chance = chance[support.members[slot]];
    own_chance = T((square + noise * spread) / 2);
    if (!with_rivalry || !(square / spread > limits.strong * noise)) return;
    // A rival explains at least its share, whatever its prior says.
    const double least_fit = limits.rival_share * square / (2 * spread * noise);
    support.screen(slot, T(least_fit) + support.lowest_ceiling, false);
    for (const Index j : support.hopeful) {
      const V value = load<T>(support.mean + j);
      const V work = value * value * load<T>(support.precision + j);
      store(rivalry + j, vmax(load<T>(rivalry + j), work * T(spread / square)));
    }
  }

  const SelectionArguments& limits;
  Support<T>& support;
  Team& team;
  const Index n;
  Buffer<T> first_chance, rivalry;
  const Slabs<double>* prior = nullptr;
  double largest_size = 0;
};
