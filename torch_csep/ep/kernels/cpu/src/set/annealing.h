// Annealed EP on a moving set, for one signal at a time: the counterpart of solvers/annealing.py.

// What its kernel is told: see `Schedule` there. The columns of F have a norm of one.
struct SetArguments : StepArguments {
  explicit SetArguments(const Call& call)
      : StepArguments(call),
        gram(call.whole("gram", problem.matrices, problem.n * problem.n)),
        overlap(call.whole("overlap", problem.signals, problem.n)),
        room(call.input("room", problem.signals)),
        hot(call.number("hot")),
        cooling(call.number("cooling")),
        cold(call.number("cold")),
        denser(call.number("denser")),
        densest(call.number("densest")),
        step(call.number("step")),
        idle(call.number("idle")),
        newcomers(call.number("newcomers")),
        least_left(call.number("least_left")),
        rest(call.number("rest")),
        cold_share(call.number("cold_share")),
        resting(call.number("resting")),
        single_range(call.number("single_range")),
        averaged(call.count("averaged")),
        final(call.flag("final")) {}

  const Array gram, overlap, room;
  const double hot, cooling, cold, denser, densest, step, idle, newcomers;
  const double least_left, rest, cold_share, resting, single_range;
  const Index averaged;
  const bool final;
};

// The Gaussian half of a sweep, in which the sites of all columns but the members count as zero.
template <class T>
class SetForm : public Sites<T> {
  using V = Vec<T>;
  using Base = Sites<T>;
  using Bits = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;

 public:
  using Base::cavity, Base::cavity_var, Base::present, Base::site, Base::site_var;
  using Base::size, Base::stride;

  SetForm(const SetArguments& call, const WorkingUnits<T>& units, Index room)
      : Base(call, units),
        room(room),
        overlap(size),
        call(call),
        units(units),
        gram(call.gram.row<T>(units.matrix)),
        power(size),
        score(size),
        inside(size),
        explained(size),
        pull(room),
        white(room),
        shift(room),
        panel(room * PANEL),
        factor(room, padded(room)) {
    for (Index j = 0; j < size; ++j) power[j] = gram[j * size + j];
  }

  // Sites that share out the squared norm of y by the columns' overlaps with it.
  void begin(double energy) {
    const T total = dot<T>(overlap, overlap, size), each = total > 0 ? T(energy) / total : 0;
    for (Index j = 0; j < size; ++j) site_var[j] = overlap[j] * overlap[j] * each;
    std::fill_n(site, stride, T(0));
    std::fill_n(&inside[0], size, true);
  }

  // The members are the widest sites that are not idle. Only a few of them may be new.
  void choose(T noise) {
    const T least = T(call.idle) * noise;
    members.clear();
    joining.clear();
    for (Index j = 0; j < size; j += LANES<T>) {
      unsigned bits = lanes_above(load(site_var + j) * load<T>(power + j), least);
      for (; bits; bits &= bits - 1) {
        const Index column = j + __builtin_ctz(bits);
        (inside[column] ? members : joining).push_back(column);
      }
    }
    keep_widest(joining, Index(call.newcomers * room));
    members.insert(members.end(), joining.begin(), joining.end());
    keep_widest(members, room);
    std::fill_n(&inside[0], size, false);
    for (const Index j : members) inside[j] = true;
  }

  // Set all cavities and marginals.
  void respond(T noise) {
    solve_members(noise);
    Index first = 0;
    for (; first + PANEL <= stride; first += PANEL) project<PANEL / LANES<T>>(first);
    for (; first < stride; first += LANES<T>) project<1>(first);
    for (Index j = 0; j < stride; j += LANES<T>) {
      const V whole = load<T>(power + j), left = whole - load<T>(explained + j);
      const V var = Base::limited(noise / vmax(left, T(call.least_left) * whole), j);
      store(cavity_var + j, var);
      store(cavity + j, load<T>(score + j) * var * (1 / noise));
      // A column that is too weak ever to join keeps the mean of its own marginal.
      const V own = load(site_var + j), mean = load(site + j);
      const V marginal = mean + own / (own + var) * (load(cavity + j) - mean);
      store(present + j, whole * load(Base::unit_var + j) < T(call.idle) * noise ? marginal : V{});
    }
    for (Index i = 0; i < Index(members.size()); ++i) set_member(i, noise);
    for (Index j = 0; j < stride; j += LANES<T>) {
      const V own = load(site_var + j), var = load(cavity_var + j);
      store(Base::present_var + j, own * var / (own + var));
    }
  }

  // Raise the prior's log-odds by so much.
  void make_denser(T raised) {
    for (Index j = 0; j < Base::prior.width; ++j)
      Base::prior.on()[j] = units.rough.on()[j] + raised;
  }

  // After `respond`: the log evidence less that of noise alone, under the members' sites.
  double log_ratio(double noise) const {
    double twice = 0;
    for (Index i = 0; i < Index(members.size()); ++i) {
      const Index j = members[i];
      const double pivot = factor.per_pivot[i], own = site_var[j];
      twice += (double(overlap[j]) + score[j]) * present[j] / noise - shift[i] * shift[i] / own;
      twice += std::log(noise * pivot * pivot / own);
    }
    return twice / 2;
  }

  // After `match`: as `_shared_out`. It shortens the way that `step` will go.
  void share_out() {
    const auto unmet = [&](Index j) {
      const V wanted = vabs(load(Base::tilted + j)), gap = wanted - vabs(load(present + j));
      return gap > 0 ? gap / wanted : V{};
    };
    V squares{};
    for (Index j = 0; j < stride; j += LANES<T>) {
      const V claim = load(Base::inclusion + j) * unmet(j);
      squares += claim * claim;
    }
    const T total = sum(squares);
    for (Index j = 0; j < stride; j += LANES<T>) {
      const V claim = load(Base::inclusion + j) * unmet(j);
      const V share = 1 / (1 + claim * (total - claim * claim)), kept = 1 - unmet(j) * (1 - share);
      const V mean = load(present + j), var = load(Base::present_var + j);
      store(Base::tilted + j, mean + share * (load(Base::tilted + j) - mean));
      store(Base::wanted_var + j, var + share * (load(Base::wanted_var + j) - var));
      store(Base::tilted_var + j, load(Base::tilted_var + j) * kept);
      store(Base::inclusion + j, load(Base::inclusion + j) * kept);
    }
  }

  // The variance that the columns outside add to y.
  double outside() const {
    double total = dot<T>(Base::tilted_var, power, size);
    for (const Index j : members) total -= Base::tilted_var[j];
    return total;
  }

  const Index room;
  Buffer<T> overlap;  // of each column with y
  std::vector<Index> members;

 private:
  // The product with the members' rows of F' F takes so many columns, and so many rows, at a time.
  static constexpr Index PANEL = (VECTOR_BYTES == 64 ? 4 : 2) * LANES<T>, TOGETHER = 4;

  // Positive floats sort as their bits do. Bisection on those has no branch that is hard to
  // predict.
  void keep_widest(std::vector<Index>& columns, Index most) {
    const Index count = columns.size();
    if (count <= most) return;
    keys.resize(count);
    for (Index i = 0; i < count; ++i) std::memcpy(&keys[i], site_var + columns[i], sizeof(T));
    Bits least = 0, wider = 0;
    for (Bits bit = Bits(1) << (8 * sizeof(T) - 2); bit && wider != most; bit >>= 1) {
      wider = 0;
      for (const Bits key : keys) wider += key >= (least | bit);
      least |= wider >= most ? bit : 0;
    }
    Index ties = most, kept = 0;
    for (const Bits key : keys) ties -= key > least;
    for (Index i = 0; i < count; ++i) {
      columns[kept] = columns[i];
      kept += keys[i] > least || (keys[i] == least && ties-- > 0);
    }
    columns.resize(most);
  }

  // Row i of the triangle R, with R' R the inverse of the members' block of F' F + noise /
  // site_var.
  const T* root(Index i) const { return factor.right(i); }

  // Find R, and the shift from each member's site to its marginal.
  void solve_members(T noise) {
    const Index count = members.size();
    factor.resize(count, padded(count));
    for (Index i = 0; i < count; ++i) white[i] = site[members[i]];
    std::fill(white + count, white + padded(count), T(0));
    for (Index i = 0; i < count; ++i) {
      const T* row = gram + members[i] * size;
      T* own = factor.left(i);
      for (Index l = 0; l < count; ++l) own[l] = row[members[l]];
      std::fill(own + count, factor.right(i) + padded(count), T(0));
      pull[i] = overlap[members[i]] - dot<T>(own, white, count);
      own[i] += noise / site_var[members[i]];
      factor.right(i)[i] = 1;
    }
    factor.run(true);
    for (Index i = 0; i < count; ++i) white[i] = dot<T>(root(i), pull, i + 1);
    std::fill_n(&shift[0], padded(count), T(0));
    const auto weight = [&](Index i) { return white[i]; };
    add_multiples<T>(shift, count, weight, [&](Index i) { return root(i); }, count);
  }

  // Set `score` and `explained` for so many vectors of columns, from this column on.
  template <int COUNT>
  void project(Index first) {
    const Index count = members.size();
    V left[COUNT], squares[COUNT] = {};
    for (int v = 0; v < COUNT; ++v) left[v] = load<T>(overlap + first + v * LANES<T>);
    for (Index i = 0; i < count; ++i) {
      const T* row = gram + members[i] * size + first;
      T* copy = panel + i * PANEL;
      if (first + COUNT * LANES<T> <= size)
        std::memcpy(copy, row, COUNT * sizeof(V));
      else
        std::fill(std::copy(row, row + size - first, copy), copy + PANEL, T(0));
      const T mean = site[members[i]] + shift[i];
      for (int v = 0; v < COUNT; ++v) left[v] -= mean * load(copy + v * LANES<T>);
    }
    Index k = 0;
    for (; k + TOGETHER <= count; k += TOGETHER) add_squares<TOGETHER>(squares, k);
    for (; k < count; ++k) add_squares<1>(squares, k);
    for (int v = 0; v < COUNT; ++v) {
      store(score + first + v * LANES<T>, left[v]);
      store(explained + first + v * LANES<T>, squares[v]);
    }
  }

  // Add the squares of so many rows of R, from row k on, times the panel.
  template <int ROWS, int COUNT>
  INLINE void add_squares(V (&squares)[COUNT], Index k) const {
    V sums[ROWS][COUNT] = {};
    for (Index l = 0; l < k + ROWS; ++l)
      for (int r = 0; r < ROWS; ++r)
        for (int v = 0; v < COUNT; ++v)
          sums[r][v] += root(k + r)[l] * load<T>(panel + l * PANEL + v * LANES<T>);
    for (int r = 0; r < ROWS; ++r)
      for (int v = 0; v < COUNT; ++v) squares[v] += sums[r][v] * sums[r][v];
  }

  // A wide site cancels in what the members leave of its column, and a narrow one in its marginal.
  void set_member(Index i, T noise) {
    const Index j = members[i];
    const T own = site_var[j], kept = noise * factor.precision[i] / own;
    present[j] = site[j] + shift[i];
    if (kept < T(0.5)) {
      cavity_var[j] = own * kept / (1 - kept);
      cavity[j] = present[j] + shift[i] * kept / (1 - kept);
    } else {
      cavity_var[j] = std::max(cavity_var[j] - own, own);
      cavity[j] += site[j];
    }
  }

  const SetArguments& call;
  const WorkingUnits<T>& units;
  const T* gram;
  Buffer<T> power, score;
  Buffer<char> inside;
  Buffer<T> explained;  // the share of each column's squared norm that the members account for
  Buffer<T> pull, white, shift, panel;
  Elimination<T> factor;
  std::vector<Index> joining;
  std::vector<Bits> keys;
};

template <class T>
class Annealing {
  using V = Vec<T>;

 public:
  Annealing(const SetArguments& call, Team& team)
      : call(call),
        problem(call.problem),
        state(call.state),
        team(team),
        n(problem.n),
        y(problem.m),
        mean(n),
        variance(n),
        inclusion(n),
        terms(n),
        best_sweep(n) {}

  void solve(Index b) {
    if (!admit(b)) return;
    const double count = problem.measurements(b);
    double extra = std::max(call.hot * energy / (noise * count), call.cold);
    const double budget = call.limit - state.iterations(b);
    const double cooling = std::min(call.cooling, std::pow(call.cold / extra, 2 / budget));
    double best = INF, outside = 0;
    Index averaged = 0;
    bool met = false;
    for (double number = 1; number <= budget; ++number) {
      team.check();
      const bool cold = extra < call.cold || number == budget;
      const double residual = sweep(cold ? 1 : 1 + extra);
      state.add_sweeps(b, 1);
      if (std::isnan(residual)) return;
      if (call.traced) {
        Sweep latest(n);
        keep(latest, cold ? 1 : 1 + extra);
        report.add({number, double(b), residual, energy_of(latest, b, cold ? 1 : 1 + extra)});
      }
      if (cold) {
        const bool at_rest = form->move.relative_square <= call.rest * form->move.wanted;
        met = residual <= tol || (at_rest && residual <= call.resting);
        const double share = met ? 1 : 1.0 / ++averaged;
        outside += share * (form->outside() - outside);
        if (!met) form->share_out();
        mix(met ? form->tilted : form->present, T(share));
        if (met || residual < best) {
          best = residual;
          keep(best_sweep, 1);
        }
        const bool ended = averaged >= std::max<double>(call.averaged, call.cold_share * number);
        if (met || ended || number == budget) {
          const Status status = met ? CONVERGED : SETTLED;
          const bool enough = met || averaged >= call.averaged;
          const bool complete = call.final && enough && outside < 2 * count * noise;
          const double free_energy = call.evidence ? energy_of(best_sweep, b, 1) : 0;
          return conclude(b, {complete ? status : UNCONVERGED, SET, free_energy, best, 0});
        }
      }
      form->step(T(call.step));
      extra *= cooling;
    }
  }

  Report report;

 private:
  // What is kept of a sweep.
  struct Sweep {
    explicit Sweep(Index n) : site(n), site_var(n), cavity(n), cavity_var(n) {}
    Buffer<T> site, site_var, cavity, cavity_var;
    std::vector<Index> members;
    double log_ratio = 0;
  };

  // Load this signal, unless the precision T is too low for it.
  bool admit(Index b) {
    read<double>(problem.y, b, problem.m, y, [](Index) { return 1.0; });
    const double noise_var = problem.noise_var(b), square = dot<double>(y, y, problem.m);
    const double with_noise = square + problem.measurements(b) * noise_var;
    if (!(square < call.single_range * noise_var)) return false;
    const Index room = std::clamp<Index>(call.room(b), 1, n);
    if (!units || !units->serves(problem, b, with_noise) || room != form->room) {
      units = std::make_unique<WorkingUnits<T>>(problem, b, with_noise);
      form = std::make_unique<SetForm<T>>(call, *units, room);
    }
    const double unit = units->unit;
    tol = call.tolerance(*units, noise_var, with_noise);
    noise = noise_var / (unit * unit);
    energy = square / (unit * unit);
    read<T>(call.overlap, b, n, form->overlap,
            [&](Index j) { return units->size[j] / (unit * unit); });
    form->begin(energy);
    return true;
  }

  // Under so many times the noise. Returns the residual.
  double sweep(double heat) {
    form->choose(T(heat * noise));
    form->respond(T(heat * noise));
    form->make_denser(T(std::min(call.denser * std::log(heat), call.densest)));
    return form->match(true);
  }

  // Give this share of the mixture to the latest sweep, with these means.
  void mix(const T* means, T share) {
    for (Index j = 0; j < n; j += LANES<T>) {
      const V old = share < 1 ? load<T>(mean + j) : V{}, gap = load(means + j) - old;
      const V spread = share < 1 ? load<T>(variance + j) + share * gap * gap : V{};
      store(mean + j, old + share * gap);
      store(variance + j, (1 - share) * spread + share * load(form->tilted_var + j));
      store(inclusion + j,
            (1 - share) * load<T>(inclusion + j) + share * load(form->inclusion + j));
    }
  }

  void keep(Sweep& kept, double heat) const {
    std::copy_n(form->site, form->stride, &kept.site[0]);
    std::copy_n(form->site_var, form->stride, &kept.site_var[0]);
    std::copy_n(form->cavity, form->stride, &kept.cavity[0]);
    std::copy_n(form->cavity_var, form->stride, &kept.cavity_var[0]);
    kept.members = form->members;
    if (call.evidence || call.traced) kept.log_ratio = form->log_ratio(heat * noise);
  }

  // The free energy of a sweep, in which the sites outside the set count as zero.
  double energy_of(const Sweep& kept, Index b, double heat) {
    Buffer<T> offset(n), both(n);
    std::copy_n(&kept.cavity[0], form->stride, &offset[0]);
    std::copy_n(&kept.cavity_var[0], form->stride, &both[0]);
    for (const Index j : kept.members) {
      offset[j] -= kept.site[j];
      both[j] += kept.site_var[j];
    }
    tilt<T>(units->rough, kept.cavity, kept.cavity_var + 0, n, [&](Index j, const Tilted<V>& x) {
      const V gap = load<T>(offset + j), var = load<T>(both + j);
      store(terms + j, x.log_normalizer + (gap * gap / var + vlog(var)) * T(0.5));
    });
    const double volume = std::log(heat * problem.noise_var(b)) + LOG_TAU;
    const double noise_alone = (energy / (heat * noise) + problem.measurements(b) * volume) / 2;
    const double of_sites = std::accumulate(terms + 0, terms + n, kept.log_ratio);
    return noise_alone - of_sites - problem.log_jacobian(b);
  }

  void conclude(Index b, const State::Figures& figures) {
    for (Index j = 0; j < n && problem.family == NON_NEGATIVE; ++j)
      mean[j] = std::max(mean[j], T(0));
    state.set_moments(b, n, units->size, mean + 0, variance + 0, inclusion + 0);
    state.set_cavities(b, n, units->size, best_sweep.cavity + 0, best_sweep.cavity_var + 0);
    state.set_sites(b, n, units->size, best_sweep.site + 0, best_sweep.site_var + 0);
    state.set_figures(b, figures);
  }

  const SetArguments& call;
  const Problem& problem;
  const State& state;
  Team& team;
  const Index n;
  std::unique_ptr<WorkingUnits<T>> units;
  std::unique_ptr<SetForm<T>> form;
  Buffer<double> y;
  Buffer<T> mean, variance, inclusion;  // of the mixture
  Buffer<T> terms;
  Sweep best_sweep;
  double energy = 0, noise = 0;  // the squared norm of y and the noise's variance, in its units
  double tol = 0;
};
