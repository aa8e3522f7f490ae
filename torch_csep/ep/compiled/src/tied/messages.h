// The step `MessagePassing`: the twin of gaussian/messages.py, in a signal's units.

template <class T>
class MessagePassing {
  using V = Vec<T>;

 public:
  MessagePassing(const Call& given, const SweepArguments<T>& call, Team& team)
      : call(call),
        problem(call.problem),
        team(team),
        m(problem.m),
        n(problem.n),
        F(given.whole("F", problem.matrices, m * n)),
        sampled_columns(std::max<Index>(1, given.count("sampled_columns"))),
        most_excess(given.number("most_excess")),
        near_copy(given.number("near_copy")),
        rows(m * padded(n)),
        y(m),
        error(m),
        solved(m),
        reaction(m),
        mean(n),
        score(n),
        cavity(n),
        last_move(n),
        tilted(n) {}

  void solve(Index b) {
    if (!admit(b)) return;
    for (bool going = true; going;) {
      team.check();
      respond();
      const Move move = match();
      call.rule.adapt(pace, move);
      going = call.rule.goes_on(pace, residual, wanted);
      if (call.traced) report.add({double(pace.sweeps), double(b), residual, free_energy(b)});
      if (going) step(pace.size);
    }
    conclude(b);
  }

  Report report;

 private:
  // So many rows stay in the nearest cache between their two products.
  static constexpr Index TOGETHER = 4;

  // Load this signal and start it from the prior, unless the step is not for it.
  bool admit(Index b) {
    if (!call.who(b) || !call.state.is_open(b, call.limit)) return false;
    read<double>(problem.y, b, m, y, [](Index) { return 1.0; });
    energy = dot<double>(y, y, m);
    count = problem.measurements(b);
    const double noise_var = problem.noise_var(b), with_noise = energy + count * noise_var;
    units = std::make_unique<WorkingUnits<T>>(problem, b, with_noise);
    own_tol = call.tolerance(*units, noise_var, with_noise);
    if (units->matrix != matrix) load_matrix();
    if (!looks_independent(noise_var > 0) || !call.start_pace(b, own_tol, pace, report))
      return false;
    noise = noise_var / (units->unit * units->unit);
    for (Index i = 0; i < m; ++i) y[i] /= units->unit;
    for (Buffer<T>* x : {&solved, &reaction, &mean, &cavity}) std::fill_n(&(*x)[0], x->size, T(0));
    variance = 0;
    width = call.flat;
    match();
    step(1);
    return true;
  }

  void load_matrix() {
    matrix = units->matrix;
    const double* given = F.row<double>(matrix);
    Buffer<double> scale(n);
    for (Index j = 0; j < n; ++j) scale[j] = units->size[j] / units->unit;
    for (Index i = 0; i < m; ++i)
      for (Index j = 0; j < n; ++j) row(i)[j] = T(given[i * n + j] * scale[j]);
    panels = std::make_unique<Panels<T>>(m, n, [&](Index i, Index j) { return row(i)[j]; });
  }
  T* row(Index i) const { return rows + i * padded(n); }
  double spread(double var) const { return var * n / count; }

  // The twin of `MessagePassing.takes`.
  bool looks_independent(bool noisy) const {
    std::vector<Index> sampled;
    const Index step = (n + sampled_columns - 1) / sampled_columns;
    for (Index j = 0; j < n; j += step) sampled.push_back(j);
    const double excess = likeness_of(sampled).total / sampled.size() - (n - 1) / count;
    return (noisy ? std::abs(excess) : excess) < most_excess;
  }

  // The opposite of `MessagePassing.accepts`.
  bool uses_a_near_copy() const {
    std::vector<Index> likely;
    for (Index j = 0; j < n; ++j)
      if (tilted.inclusion[j] > 0.5) likely.push_back(j);
    return likeness_of(likely).largest > near_copy;
  }

  // The squared correlations of some columns with all others.
  struct Likeness {
    T total, largest;
  };
  Likeness likeness_of(const std::vector<Index>& columns) const {
    const Index size = columns.size();
    Buffer<T> chosen(size * m), products(size * padded(n)), per_power(n);
    for (Index j = 0; j < n; ++j)
      per_power[j] = T(1 / (problem.power(matrix, j) * problem.profile(matrix, j)));
    Product<T> product;
    for (Index k = 0; k < size; ++k) {
      for (Index i = 0; i < m; ++i) chosen[k * m + i] = row(i)[columns[k]];
      product.add(chosen + k * m, products + k * padded(n));
    }
    product.run(*panels, 0);
    V total{}, top{};
    for (Index k = 0; k < size; ++k) {
      T* own = products + k * padded(n);
      own[columns[k]] = 0;
      for (Index j = 0; j < n; j += LANES<T>) {
        const V square =
            load(own + j) * load(own + j) * load<T>(per_power + j) * per_power[columns[k]];
        total += square;
        top = vmax(top, square);
      }
    }
    return {sum(total), largest(top)};
  }

  // Set the cavities, in one pass over F.
  void respond() {
    width = noise + spread(variance);
    std::fill_n(&score[0], n, T(0));
    for (Index first = 0; first < m; first += TOGETHER) {
      const Index last = std::min(m, first + TOGETHER);
      for (Index i = first; i < last; ++i) {
        error[i] = T(y[i] - dot<T>(row(i), mean, n));
        solved[i] = (error[i] + reaction[i]) * T(1 / width);
      }
      add_multiples<T>(
          score, last - first, [&](Index k) { return solved[first + k]; },
          [&](Index k) { return row(first + k); }, n);
    }
    for (Index j = 0; j < n; ++j) cavity[j] = mean[j] + T(width) * score[j];
  }

  // Tilt the cavities, and set the `wanted` variance and the residual.
  Move match() {
    tilted.set(units->rough, cavity, width, false);
    V worst{}, square{}, along_last{}, gaps{};
    for (Index j = 0; j < n; j += LANES<T>) {
      const V gap = load<T>(tilted.mean + j) * load<T>(tilted.live + j) - load<T>(mean + j);
      const V way = gap * load<T>(units->rough_resolution + j);
      gaps += gap * gap;
      worst = vmax(worst, vabs(way));
      square += way * way;
      along_last += way * load<T>(last_move + j);
      store(last_move + j, way);
    }
    const double pooled = double(dot<T>(tilted.variance, tilted.live, n)) / n;
    const double widest = call.cap * width / (call.cap + width);
    wanted = std::min(std::max(pooled, call.floor * units->fine / 2), widest);
    residual = std::max<double>(std::abs(wanted - variance), largest(worst));
    if (!std::isfinite(pooled + sum(gaps))) residual = std::nan("");
    return {sum(square), sum(along_last), sum(gaps) / width, n * wanted / width,
            n * variance / width};
  }

  // Go this share of the way to the tilted moments.
  void step(double size) {
    for (Index j = 0; j < n; ++j) mean[j] += T(size) * (tilted.mean[j] - mean[j]);
    for (Index i = 0; i < m; ++i)
      reaction[i] += T(size) * (T(spread(wanted)) * solved[i] - reaction[i]);
    variance += size * (wanted - variance);
  }

  double free_energy(Index b) {
    double twice = 2 * dot<T>(solved, error, m) - noise * dot<T>(solved, solved, m);
    twice -= width * dot<T>(score, score, n);
    twice += count * (std::log(width * units->unit * units->unit) + LOG_TAU);
    twice -= n * (variance / width + std::log(width));
    return twice / 2 - tilted.set(units->rough, cavity, width, true) - problem.log_jacobian(b);
  }

  // The squared norm of what the tilted mean leaves of y.
  double misfit() const {
    double total = 0;
    for (Index i = 0; i < m; ++i) total += std::pow(y[i] - dot<T>(row(i), tilted.mean, n), 2);
    return total * units->unit * units->unit;
  }

  // A signal that has broken down is left as it was.
  void conclude(Index b) {
    const State& state = call.state;
    state.add_sweeps(b, pace.sweeps);
    if (std::isnan(residual)) return;
    const double tie = variance * width / (width - variance), *size = units->size;
    state.set_moments<T>(b, n, size, tilted.mean, tilted.variance, tilted.inclusion);
    write(state.cavity, b, n, [&](Index j) { return cavity[j] * size[j]; });
    write(state.site, b, n, [&](Index j) { return (mean[j] - tie * score[j]) * size[j]; });
    state.set_tied_variances(b, size, tie, width);
    const bool met = call.final && (pace.at_rest || residual <= own_tol) && !uses_a_near_copy();
    const double allowed = problem.allowed_misfit(b, energy, problem.noise_var(b), n);
    const double excess = noise > 0 ? misfit() / allowed : 0;
    state.set_figures(b, {met ? CONVERGED : UNCONVERGED, TIED, free_energy(b), residual, excess});
  }

  const SweepArguments<T>& call;
  const Problem& problem;
  Team& team;
  const Index m, n;
  const Array F;
  const Index sampled_columns;
  const double most_excess, near_copy;
  Index matrix = -1;  // the one in `rows`, whose columns have a norm of about one
  Buffer<T> rows;
  std::unique_ptr<Panels<T>> panels;  // the same, for products with many vectors
  std::unique_ptr<WorkingUnits<T>> units;
  Buffer<double> y;
  Buffer<T> error, solved, reaction, mean, score, cavity, last_move;
  Moments<T> tilted;
  Pace pace;
  double count = 0, energy = 0, noise = 0;  // the count of measurements, and the squared norm of y
  double variance = 0, wanted = 0, width = 0;  // of the marginals, the tilt and the cavities
  double residual = 0, own_tol = 0;
};
