// The search for a likely support: forward selection and swaps, from up to three starts.

template <class T>
class Selection {
  using V = Vec<T>;

 public:
  Selection(const Call& call, const Problem& problem, Support<T>& support, Team& team)
      : n(problem.n),
        widest(std::min(n, call.count("widest"))),
        chance(n),
        problem(problem),
        support(support),
        team(team),
        greedy_only(call.count("greedy_only")),
        seed(call.input("seed", problem.signals, n)) {}

  // Fill the empty support, and set `chance`. Returns false if this signal needs other stages.
  bool run(const Solution& solution, Index signal, double noise_var) {
    noise = noise_var, measurements = problem.measurements(signal);
    for (Index j = 0; j < n && support.size() < widest; ++j)
      if (support.is_forced(j) || (seed.across && seed(signal, j))) support.add(j);
    if (!climb()) return false;
    const bool scouted = solution.residual(signal) < std::numeric_limits<float>::max();
    if (scouted) try_start(liked(solution, signal));
    try_start(rivals());
    return true;
  }

  const Index n, widest;
  Buffer<T> chance;

 private:
  static constexpr int ROUNDS = 3;
  // The least inclusion of a scouted column, and the gap in nats within which two supports compete.
  static constexpr double SCOUTED = 0.05, CLOSE = 5;
  // So many members, each of which explains over `STRONG` times the noise, meet so many rivals, if
  // the best rival explains this share as much.
  static constexpr Index CHALLENGED = 4, RIVALS = 6;
  static constexpr double STRONG = 400, SHARE = 0.25;
  // Forward selection alone is trusted with so many times log N measurements for each column.
  static constexpr double GREEDY = 1.5;

  // The columns that tied sweeps liked best.
  std::vector<Index> liked(const Solution& solution, Index signal) const {
    std::vector<std::pair<float, Index>> found;
    for (Index j = 0; j < n; ++j)
      if (const double p = solution.inclusion(signal, j); p > SCOUTED) found.emplace_back(-p, j);
    const Index most = std::min(3 * support.size() + 4, room());
    std::sort(found.begin(), found.end()), found.resize(std::min<Index>(found.size(), most));
    std::vector<Index> columns;
    for (const auto& x : found) columns.push_back(x.second);
    return columns;
  }

  // The support, and the best replacements of its strongest members. One column can pass for the
  // sum of two others, and then no single swap pays.
  std::vector<Index> rivals() {
    std::vector<std::pair<double, Index>> strongest;
    for (Index i = 0; i < support.size(); ++i)
      if (const double x = std::pow(support.means[i], 2) / support.inverse(i, i);
          x > STRONG * noise)
        strongest.emplace_back(-x, i);
    std::sort(strongest.begin(), strongest.end());
    strongest.resize(std::min<Index>(strongest.size(), CHALLENGED));
    std::vector<Index> columns = support.members;
    for (const auto& x : strongest) {
      support.consider(x.second);
      for (const Index j : columns) support.odds[j] = -INF;
      const double least = SHARE * -x.first / (2 * noise);
      for (int k = 0; k < RIVALS && Index(columns.size()) < room(); ++k) {
        const Index j = support.likeliest();
        if (!(support.odds[j] > (k ? 0 : least))) break;
        columns.push_back(j), support.odds[j] = -INF;
      }
    }
    return columns;
  }

  Index room() const { return std::min(Index(measurements / 2), widest); }

  // Climb also from those of these columns that pay for their place. Keep the likelier of the two
  // supports, and doubt the columns of the other if it comes close.
  void try_start(std::vector<Index> second) {
    const std::vector<Index> first = support.members;
    if (second == first) return;
    for (const Index j : first)
      if (support.is_forced(j) && !std::count(second.begin(), second.end(), j)) second.push_back(j);
    const Buffer<T> first_chance(chance);
    const double before = support.assign(first);
    support.assign(second), support.prune();
    if (!std::is_permutation(first.begin(), first.end(), support.members.begin(),
                             support.members.end()) &&
        climb()) {
      second = support.members;
      const double gain = support.assign(second) - before;
      if (std::abs(gain) < CLOSE)
        for (Index j = 0; j < n; ++j) chance[j] = std::max(chance[j], first_chance[j]);
      if (gain > 0) return;
      if (gain > -CLOSE) return void(support.assign(first));
    }
    std::copy_n(&first_chance[0], n, &chance[0]), support.assign(first);
  }

  // Add, swap and remove columns while that pays. A column's `chance` is its mean square, were it
  // to join the support or to replace a member, times the probability of that.
  bool climb() {
    const double safe = measurements / (GREEDY * std::log(n + 1.0));
    const double most = greedy_only ? std::min<double>(safe, widest) : widest;
    for (int pass = 0, changed = 1; changed && pass < ROUNDS; ++pass) {
      T top;
      while ((top = support.consider(-1)) > 0) {
        if (support.size() >= most || team.stopped()) return false;
        support.add(support.likeliest());
      }
      for (Index j = 0; j < n; j += LANES<T>)
        store(chance + j, sigmoid(load<T>(support.odds + j)) * square(j));
      changed = 0;
      for (const Index member : std::vector<Index>(support.members)) {
        if (support.is_forced(member)) continue;
        const Index slot = support.slot_of(member);
        top = support.consider(slot);
        const Index best = top > 0 && support.odds[member] >= top ? member : support.likeliest();
        support.normalise(top, 1);
        for (Index j = 0; j < n; j += LANES<T>)
          store(chance + j, vmax(load<T>(chance + j), load<T>(support.odds + j) * square(j)));
        if (top > 0 && best == member) continue;
        if (greedy_only) return false;
        support.remove(slot), changed = 1;
        if (top > 0) support.add(best);
      }
    }
    return true;
  }

  V square(Index j) const {
    const V value = load<T>(support.mean + j);
    return value * value + T(noise) / load<T>(support.precision + j);
  }

  const Problem& problem;
  Support<T>& support;
  Team& team;
  const bool greedy_only;
  const Array seed;
  double noise = 0, measurements = 0;
};
