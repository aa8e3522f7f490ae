// The counterpart of support/regression.py: the posterior on one support under a Normal slab, and
// the odds of each column in place of each member. Those odds cost N operations, and a change of
// support k N.

// A change of a support with more entries than this is long enough to look for Ctrl-C before it.
constexpr Index LONG_STEP = 1 << 16;
// A move that loses more nats than this has no chance worth working out.
constexpr double HOPELESS_MOVE = 20;

template <class T>
class Support {
  using V = Vec<T>;

 public:
  explicit Support(Gram<T>& gram)
      : gram(gram),
        n(gram.n),
        overlap(n),
        odds(n),
        mean(n),
        precision(n),
        ridge(n),
        pull(n),
        base(n),
        ceiling(n),
        barred(n),
        power(n),
        score(n) {}

  // Begin with no columns. A slab that is not Normal counts as one of its mean square.
  void reset(const Slabs<double>& slabs, double noise_var) {
    noise = noise_var;
    prior = &slabs;
    members.clear();
    means.clear();
    log_ratio = 0;
    for (Index j = 0; j < (slabs.uniform ? 1 : n); ++j) {
      const double var = slab_var(j), loc = slab_loc(j);
      ridge[j] = T(noise / var);
      pull[j] = T(loc * noise / var);
      base[j] = T(slabs.on()[j] - slabs.off()[j] + (std::log(noise / var) - loc * loc / var) / 2);
      ceiling[j] = T(slabs.on()[j] - slabs.off()[j]);
    }
    for (T* x : {&ridge[0], &pull[0], &base[0], &ceiling[0]}) {
      if (slabs.uniform) std::fill_n(x, n, x[0]);
      std::fill(x + n, x + padded(n), T(1));
    }
    lowest_ceiling = *std::min_element(ceiling + 0, ceiling + (slabs.uniform ? 1 : n));
    std::fill_n(&barred[0], n, T(0));
    std::fill(barred + n, barred + padded(n), T(1));
    std::copy_n(&gram.diagonal[0], n, &power[0]);
    std::copy_n(&overlap[0], n, &score[0]);
  }

  Index size() const { return members.size(); }
  bool holds(Index j) const { return barred[j] != 0; }
  bool is_forced(Index j) const { return base[j] == T(INF); }
  double slab_loc(Index j) const { return prior->family == GAUSSIAN ? prior->loc(0)[at(j)] : 0; }
  double slab_var(Index j) const {
    double var = 0;
    for (Index k = 0; k < prior->components; ++k)
      var += (prior->family == MIXTURE ? std::exp(prior->weight(k)[at(j)]) : 1) *
             (prior->var(k)[at(j)] + std::pow(prior->loc(k)[at(j)] - slab_loc(j), 2));
    return var;
  }

  // Weigh each column in place of the member in this slot. A slot of -1 is empty. It lists the
  // vectors of columns that may have log-odds above `least` in `hopeful`, and for those it sets the
  // `odds`, and the `mean` and `precision` if they entered. Returns the largest odds.
  T consider(Index slot, T least) {
    screen(slot, least, false);
    V top = all(-T(INF));
    for (const Index j : hopeful) {
      const V x = load<T>(odds + j) - T(0.5) * vlog(load<T>(precision + j));
      store(odds + j, x);
      top = vmax(top, x);
    }
    return largest(top);
  }

  // The same, but the odds still lack their factor of one over the root of the precision.
  T screen(Index slot, T least, bool may_stay) {
    const T* own = slot < 0 ? &power[0] : &regression[slot][0];
    const T gain = slot < 0 ? 0 : T(1 / inverse(slot, slot));
    const T shift = slot < 0 ? 0 : T(means[slot] * gain), half = T(0.5 / noise);
    const T *scores = score, *pulls = pull, *powers = power, *ridges = ridge, *ceilings = ceiling;
    const auto field_at = [=](Index j) {
      return load(scores + j) + shift * load(own + j) + load(pulls + j);
    };
    const auto pivot_at = [=](Index j) {
      return vmax(load(powers + j) + gain * load(own + j) * load(own + j), V{}) + load(ridges + j);
    };
    hopeful.resize(padded(n) / LANES<T>);
    Index *listed = hopeful.data(), count = 0;
    for (Index j = 0, end = n; j < end; j += LANES<T>) {
      const V fit = half * field_at(j) * field_at(j);
      listed[count] = j;
      count += lanes_above(fit + (load(ceilings + j) - least) * pivot_at(j), T(0)) != 0;
    }
    hopeful.resize(count);

    const bool positive = prior->family == NON_NEGATIVE;
    const T *bases = base, *bars = barred;
    T *out = odds, *values = mean, *pivots = precision;
    if (slot >= 0 && may_stay) barred[members[slot]] = 0;
    V top = all(-T(INF));
    for (const Index j : hopeful) {
      const V field = field_at(j), pivot = pivot_at(j), value = field / pivot;
      V x = load(bars + j) > 0 ? all(-T(INF)) : load(bases + j) + half * field * value;
      if (positive) x = value < 0 ? all(-T(INF)) : x;
      top = vmax(top, x);
      store(out + j, x);
      store(values + j, value);
      store(pivots + j, pivot);
    }
    if (slot >= 0) barred[members[slot]] = 1;
    return largest(top);
  }

  // The hopeful columns with log-odds above zero, and at most so many, the likeliest first.
  std::vector<Index> likeliest(Index most) const {
    std::vector<Index> columns;
    for (const Index j : hopeful)
      for (unsigned bits = lanes_above(load<T>(odds + j), T(0)); bits; bits &= bits - 1)
        columns.push_back(j + __builtin_ctz(bits));
    const auto end = columns.begin() + std::min<Index>(most, columns.size());
    std::partial_sort(columns.begin(), end, columns.end(), [&](Index a, Index b) {
      return odds[a] > odds[b] || (odds[a] == odds[b] && a < b);
    });
    columns.erase(end, columns.end());
    return columns;
  }

  void add(Index j) {
    const Index k = size();
    if (k == Index(regression.size())) grow();
    T* own = regression[k];
    const T* row = gram.row(j);
    std::copy_n(row, padded(n), own);
    add_multiples<T>(
        own, k, [&](Index i) { return -row[members[i]]; },
        [&](Index i) -> T* { return regression[i]; }, n);
    const double pivot = std::max<double>(own[j], 0) + ridge[j],
                 value = (score[j] + pull[j]) / pivot;
    log_ratio +=
        (std::log(ridge[j] / pivot) + (value * value * pivot - pull[j] * slab_loc(j)) / noise) / 2;
    for (Index l = 0; l < n; l += LANES<T>) {
      const V x = load(own + l), scaled = x * T(1 / pivot);
      store(power + l, load<T>(power + l) - x * scaled);
      store(score + l, load<T>(score + l) - x * T(value));
      store(own + l, scaled);
    }
    for (Index i = 0; i < k; ++i) inverse(k, i) = inverse(i, k) = -regression[i][j] / pivot;
    for (Index i = 0; i < k; ++i) {
      const T beta = regression[i][j];
      for (Index l = 0; l < k; ++l) inverse(i, l) -= beta * inverse(k, l);
      add_multiple<T>(regression[i], -beta, own, n);
      means[i] -= beta * value;
    }
    inverse(k, k) = 1 / pivot;
    barred[j] = 1;
    members.push_back(j);
    means.push_back(value);
  }

  // The last member takes its slot.
  void remove(Index slot) {
    const Index last = size() - 1;
    const T* own = regression[slot];
    const double gain = 1 / inverse(slot, slot);
    const Index j = members[slot];
    const double fit = (means[slot] * means[slot] * gain - pull[j] * slab_loc(j)) / noise;
    log_ratio -= (std::log(ridge[j] / gain) + fit) / 2;
    for (Index l = 0; l < n; l += LANES<T>) {
      const V w = load(own + l);
      store(power + l, load<T>(power + l) + T(gain) * w * w);
      store(score + l, load<T>(score + l) + T(gain * means[slot]) * w);
    }
    for (Index i = 0; i <= last; ++i) {
      if (i == slot) continue;
      const double share = inverse(i, slot) * gain;
      add_multiple<T>(regression[i], T(-share), own, n);
      means[i] -= share * means[slot];
      for (Index l = 0; l <= last; ++l) inverse(i, l) -= share * inverse(slot, l);
    }
    for (Index i = 0; i <= last; ++i) inverse(slot, i) = inverse(last, i);
    for (Index i = 0; i < last; ++i) inverse(i, slot) = inverse(i, last);
    std::swap(regression[slot], regression[last]);
    barred[members[slot]] = 0;
    members[slot] = members[last];
    means[slot] = means[last];
    members.pop_back();
    means.pop_back();
  }

  // The counterpart of `member_odds`: the log-odds of the member in this slot against an empty
  // slot.
  double own_odds(Index slot) {
    return member_odds(members[slot], means[slot], inverse(slot, slot));
  }
  double member_odds(Index j, double value, double var) const {
    if (prior->family == NON_NEGATIVE && !(value > 0) && !is_forced(j))
      return FORBIDDEN * value / std::sqrt(noise) - 1;
    return base[j] + (std::log(var) + value * value / (var * noise)) / 2;
  }

  // log p(y, support), up to a constant.
  double log_joint() const {
    double total = log_ratio;
    for (const Index j : members)
      if (!is_forced(j)) total += prior->on()[at(j)] - prior->off()[at(j)];
    return total;
  }

  Index slot_of(Index j) const {
    return std::find(members.begin(), members.end(), j) - members.begin();
  }
  // The members' covariance, over the noise's variance.
  double& inverse(Index i, Index l) { return covariance[i * capacity + l]; }

  Gram<T>& gram;
  const Index n;
  Buffer<T> overlap;  // F' y, which the owner sets
  Buffer<T> odds, mean, precision;
  std::vector<Index> hopeful, members;
  std::vector<double> means;
  T lowest_ceiling = 0;  // the least log-odds of the prior
  double noise = 0;
  double log_ratio = 0;  // of the evidence to that of no columns

 private:
  // Times a negative mean, the log-odds under a non-negative slab.
  static constexpr double FORBIDDEN = 1e15;

  Index at(Index j) const { return prior->uniform ? 0 : j; }
  void grow() {
    regression.emplace_back(n);
    if (size() < capacity) return;
    constexpr Index FIRST_CAPACITY = 16;
    const Index larger = 2 * capacity + FIRST_CAPACITY;
    std::vector<double> wider(larger * larger);
    for (Index i = 0; i < capacity; ++i) std::copy_n(&inverse(i, 0), capacity, &wider[i * larger]);
    covariance = std::move(wider);
    capacity = larger;
  }

  const Slabs<double>* prior = nullptr;
  Buffer<T> ridge, pull, base;
  Buffer<T> ceiling;  // no column has larger log-odds than this, plus what it explains
  Buffer<T> barred;
  Buffer<T> power, score;  // f' C^-1 f and f' C^-1 (y - F loc) for each column, times the noise
  std::vector<Buffer<T>> regression;  // of every column on the members
  std::vector<double> covariance;
  Index capacity = 0;
};
