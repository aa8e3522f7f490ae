// The backward pass of tied EP for a loss on the mean: the counterpart of gradients/tied.py, in a
// signal's units. It takes damped steps towards its linear fixed point, a tile of signals at a
// time.

template <class T>
class Adjoint {
 public:
  explicit Adjoint(const Call& call)
      : problem(call),
        n(problem.n),
        rows(call.count("rows")),
        most(call.count("steps")),
        cap(call.number("cap")),
        diverged(call.number("diverged")),
        rule(call),
        forward(call, "forward", 1, n, rows),
        backward(call, "backward", 1, rows, n),
        to_rows(forward, call.flag("may_round")),
        to_columns(backward, call.flag("may_round")),
        gain(call.whole("gain", 1, rows).row<double>(0)),
        cavity(call.whole("cavity", problem.signals, n)),
        site(call.whole("site", problem.signals, n)),
        cavity_var(call.input("cavity_var", problem.signals, n)),
        site_var(call.input("site_var", problem.signals, n)),
        tol(call.input("tol", problem.signals)),
        weight(call.input("slope", problem.signals, n)),
        of_mean(call.whole("of_mean", problem.signals, n)),
        of_target(call.whole("of_target", problem.signals, rows)),
        of_variance(call.whole("of_variance", problem.signals)),
        of_noise(call.whole("of_noise", problem.signals)),
        learns_basis(call.has("solved")) {
    if (!learns_basis) return;
    solved = call.whole("solved", problem.signals, rows);
    of_solved = call.whole("of_solved", problem.signals, n);
    of_rows = call.whole("of_rows", problem.signals, rows);
  }

  void solve(Index first, Index last, Team& team) const {
    std::vector<std::unique_ptr<Signal>> tile;
    std::shared_ptr<Units> units;
    MixedProduct<T> rows_of(to_rows, TILE), columns_of(to_columns, TILE);
    Scratch scratch(n);
    Buffer<double> y(problem.m);
    for (Index b = first; b < last; ++b) {
      double energy = problem.measurements(b) * problem.noise_var(b);
      read<double>(problem.y, b, problem.m, y, [](Index) { return 1.0; });
      energy += dot<double>(y, y, problem.m);
      if (!units || !units->serves(problem, b, energy))
        units = std::make_shared<Units>(problem, b, energy);
      tile.push_back(std::make_unique<Signal>(b, units, n, rows));
      tile.back()->pace = rule.start(tol(b), most);
      linearise(*tile.back(), scratch);
      rows_of.add(tile.back()->next, 0, tile.back()->solved);
    }
    rows_of.run(0);
    while (!tile.empty() && !team.stopped()) {
      for (auto& x : tile) {
        through_tilt(*x);
        rows_of.add(x->cavity, allowed_rounding(*x), x->image);
      }
      rows_of.run(0);
      for (auto& x : tile) {
        through_rows(*x);
        columns_of.add(x->weighted, allowed_rounding(*x), x->next, x->cavity);
      }
      columns_of.run(0);
      for (Index k = tile.size(); k--;)
        if (!update(*tile[k])) {
          std::swap(tile[k], tile.back());
          tile.pop_back();
        }
    }
  }

  const Problem problem;

 private:
  // `site`, `cavity`, `tie` and `width` are cotangents. The rest are coefficients.
  struct Signal {
    Signal(Index b, std::shared_ptr<Units> units, Index n, Index rows)
        : b(b),
          units(units),
          weight(n),
          source(n),
          direct(n),
          offset(n),
          to_cavity(n),
          to_width(n),
          site(n),
          cavity(n),
          next(n),
          last_move(n),
          inverse(rows),
          solved(rows),
          image(rows),
          weighted(rows) {}
    Index b;
    std::shared_ptr<Units> units;
    Buffer<T> weight, source, direct, offset, to_cavity, to_width, site, cavity, next, last_move;
    Buffer<T> inverse, solved, image, weighted;
    double scale = 0, s = 0, t = 0, growth = 0, of_variance = 0, source_width = 0, feedback = 0;
    double tie = 0, whole_tie = 0, next_tie = 0, width = 0, both = 0;
    double last_tie_move = 0, first = 0;  // the latter is the length of the first move
    Pace pace;
  };
  struct Scratch {
    explicit Scratch(Index n) : at(n), moved(n), mean(n), variance(n), above(n), below(n) {}
    Buffer<double> at, moved, mean, variance, above, below;
  };

  // For any prior, dm/dmu is v / s, and the heat equation turns derivatives in s into ones in mu.
  // Those of v are central differences in double precision, good to about six digits.
  void linearise(Signal& x, Scratch& work) const {
    using V = Vec<double>;
    const double unit_var = std::pow(x.units->unit, 2), *size = x.units->size;
    const double* per_size = x.units->per_size;
    const double s = x.s = cavity_var(x.b) * per_size[0] * per_size[0];
    const double t = x.t = site_var(x.b) * per_size[0] * per_size[0], ratio = t / s;
    constexpr double DIFFERENCE = 1e-3;  // in standard deviations of the cavity
    const double step = DIFFERENCE * std::sqrt(s), noise = problem.noise_var(x.b) / unit_var;
    read<double>(cavity, x.b, n, work.at, [&](Index j) { return per_size[j]; });
    for (const double shift : {step, -step, 0.0}) {
      double* variance = shift > 0 ? work.above : shift < 0 ? work.below : work.variance;
      for (Index j = 0; j < n; ++j) work.moved[j] = work.at[j] + shift;
      tilt<double>(x.units->slabs, work.moved, s, n, [&](Index j, const Tilted<V>& tilted) {
        store(work.mean + j, tilted.mean);
        store(variance + j, tilted.variance);
      });
    }
    for (double* row : {&work.variance[0], &work.above[0], &work.below[0], &work.mean[0]})
      std::fill(row + n, row + padded(n), 0.0);
    read<double>(weight, x.b, n, work.moved, [&](Index j) { return size[j]; });
    x.scale = std::sqrt(dot<double>(work.moved, work.moved, n));
    const double shrink = x.scale > 0 ? 1 / x.scale : 0;
    V pooled{}, by_width{}, source_width{};
    for (Index j = 0; j < n; j += LANES<double>) {
      const V v = load<double>(work.variance + j), slope = v * (1 / s);
      const V above = load<double>(work.above + j), below = load<double>(work.below + j);
      const V offset = (load<double>(work.mean + j) - load<double>(work.at + j)) * (1 / s);
      const V v_mean = (above - below) * (0.5 / step), w = load<double>(work.moved + j) * shrink;
      const V m_width = v_mean * (0.5 / s) + slope * offset;
      pooled += v;
      source_width += w * m_width;
      by_width += (above + below - 2 * v) * (0.5 / (step * step)) + v_mean * offset + slope * slope;
      const auto put = [&](T* to, V value) {
        for (Index k = 0; k < LANES<double>; ++k) to[j + k] = T(value[k]);
      };
      put(x.weight, w);
      put(x.source, w * slope);
      put(x.direct, (1 + ratio) * slope - ratio);
      put(x.offset, offset);
      put(x.to_cavity, v_mean * (1.0 / n));
      put(x.to_width, (1 + ratio) * m_width - ratio * offset);
    }
    const bool moves = sum(pooled) / n < cap * s / (cap + s);
    x.of_variance = moves * (1 + ratio) * (1 + ratio);
    x.source_width = sum(source_width);
    x.feedback = x.of_variance * sum(by_width) / n - moves * ratio * ratio;
    for (Index k = 0; k < rows; ++k) x.inverse[k] = gain[k] > 0 ? T(1 / (noise * gain[k] + t)) : 0;
    x.growth = (s + t) * (s + t) * dot<T>(x.inverse, x.inverse, rows) / n;
    read<double>(site, x.b, n, work.moved, [&](Index j) { return per_size[j]; });
    for (Index j = 0; j < n; ++j) x.next[j] = T((work.at[j] - work.moved[j]) / (s + t));
  }

  // The variance of an entry that stays well within the tolerance. It is zero in the first step.
  double allowed_rounding(const Signal& x) const {
    return std::pow(NEGLIGIBLE * tol(x.b) * x.first, 2) / n;
  }

  void through_tilt(Signal& x) const {
    x.whole_tie = x.tie + dot<T>(x.site, x.offset, n);
    x.width = x.source_width + x.feedback * x.whole_tie + dot<T>(x.site, x.to_width, n);
    const T pooled = T(x.of_variance * x.whole_tie);
    for (Index j = 0; j < n; j += LANES<T>)
      store(x.cavity + j, load<T>(x.source + j) + load<T>(x.direct + j) * load<T>(x.site + j) +
                              pooled * load<T>(x.to_cavity + j));
  }

  void through_rows(Signal& x) const {
    for (Index k = 0; k < rows; k += LANES<T>)
      store(x.weighted + k, T(-x.s - x.t) * load<T>(x.inverse + k) * load<T>(x.image + k));
    x.both = x.width + dot<T>(x.image, x.solved, rows);
    x.next_tie = x.both * x.growth - x.width + dot<T>(x.weighted, x.solved, rows);
  }

  // Returns whether the signal goes on.
  bool update(Signal& x) const {
    Vec<T> squares{}, along_last{};
    for (Index j = 0; j < n; j += LANES<T>) {
      const Vec<T> move = load<T>(x.next + j) - load<T>(x.site + j);
      squares += move * move;
      along_last += move * load<T>(x.last_move + j);
      store(x.last_move + j, move);
    }
    const double tie_move = x.next_tie - x.tie;
    const Move move{sum(squares) + x.s * tie_move * tie_move,
                    sum(along_last) + x.s * tie_move * x.last_tie_move};
    const double length = std::sqrt(move.square);
    if (!x.pace.sweeps) x.first = length;
    const bool going = length > x.pace.tol * x.first && length < diverged * x.first;
    if (!going || x.pace.sweeps == x.pace.budget) {
      conclude(x);
      return false;
    }
    rule.adapt(x.pace, move);
    ++x.pace.sweeps;
    add_multiple<T>(x.site, T(x.pace.size), x.last_move, n);
    x.tie += x.pace.size * tie_move;
    x.last_tie_move = tie_move;
    return true;
  }

  // The cotangents of the tilted moments and of the whitened problem, in the units of the call.
  void conclude(const Signal& x) const {
    const double unit = x.units->unit, *per_size = x.units->per_size, both = x.s + x.t,
                 scale = x.scale;
    const double noise = problem.noise_var(x.b) / (unit * unit), pull = x.both * both * both / n;
    write(of_mean, x.b, n,
          [&](Index j) { return (x.weight[j] + both / x.s * x.site[j]) * scale * per_size[j]; });
    write(of_target, x.b, rows, [&](Index k) { return -x.weighted[k] * (scale / unit); });
    double by_noise = 0;
    for (Index k = 0; k < rows; ++k)
      by_noise += gain[k] * (x.weighted[k] * x.solved[k] + pull * std::pow(x.inverse[k], 2));
    of_variance.set(x.b, 0, x.of_variance * x.whole_tie * scale / (unit * unit));
    of_noise.set(x.b, 0, by_noise * scale / (unit * unit));
    if (!learns_basis) return;
    write(solved, x.b, rows, [&](Index k) { return x.solved[k]; });
    write(of_solved, x.b, n,
          [&](Index j) { return (x.s * x.cavity[j] + x.t * x.next[j]) * scale; });
    write(of_rows, x.b, rows,
          [&](Index k) { return -2 * pull * std::pow(x.inverse[k], 2) * noise * gain[k] * scale; });
  }

  const Index n, rows, most;
  const double cap, diverged;
  const StepRule rule;
  const Packed<T> forward, backward;
  const Roundable<T> to_rows, to_columns;
  const double* gain;
  const Array cavity, site, cavity_var, site_var, tol, weight, of_mean, of_target;
  const Array of_variance, of_noise;
  const bool learns_basis;
  Array solved, of_solved, of_rows;
};

template <class T>
void run_adjoint(Call& call) {
  const Adjoint<T> adjoint(call);
  const Index count = adjoint.problem.signals;
  Team team(call, (count + TILE - 1) / TILE);
  team.run([&] {
    for (Index k; (k = team.claim()) >= 0;)
      adjoint.solve(k * TILE, std::min(count, (k + 1) * TILE), team);
  });
}
