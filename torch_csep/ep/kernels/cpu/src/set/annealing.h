// Annealed EP on a moving set, for one signal at a time: the twin of solvers/annealing.py.

// What its kernel is told: see `Schedule` there. The columns of F have a norm of one.
struct SetArguments : StepArguments {
  explicit SetArguments(const Call& call)
      : StepArguments(call),
        gram(call.whole("gram", problem.matrices, problem.n * problem.n)),
        overlap(call.whole("overlap", problem.signals, problem.n)),
        room(call.input("room", problem.signals)),
        hot(call.number("hot")),
        coolest_start(call.number("coolest_start")),
        cooling(call.number("cooling")),
        cold(call.number("cold")),
        denser(call.number("denser")),
        densest(call.number("densest")),
        step(call.number("step")),
        idle(call.number("idle")),
        newcomers(call.number("newcomers")),
        least_left(call.number("least_left")),
        single_range(call.number("single_range")),
        averaged(call.count("averaged")),
        final(call.flag("final")) {}

  const Array gram, overlap, room;
  const double hot, coolest_start, cooling, cold, denser, densest, step, idle, newcomers;
  const double least_left, single_range;
  const Index averaged;
  const bool final;
};

// The Gaussian half of a sweep, in which the sites of all columns but the members count as zero.
template <class T>
class SetForm : public Sites<T> {
  using V = Vec<T>;
  using Base = Sites<T>;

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
        white(room),
        explained(room),
        shift(room),
        factor(room, stride + padded(room)) {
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

  // Set all cavities and marginals. Row i of the elimination holds member i's row of F' F, and then
  // that of the identity.
  void respond(T noise) {
    const Index count = members.size();
    factor.resize(count, stride + padded(count));
    for (Index i = 0; i < count; ++i) {
      const T* row = gram + members[i] * size;
      for (Index l = i; l < count; ++l) factor.left(i)[l] = row[members[l]];
      factor.left(i)[i] += noise / site_var[members[i]];
      std::copy_n(row, size, factor.right(i));
      std::fill(factor.right(i) + size, root_row(i) + padded(count), T(0));
      root_row(i)[i] = 1;
    }
    std::copy_n(&overlap[0], stride, &score[0]);
    add_rows(score, 0, stride, [&](Index i) { return -site[members[i]]; });
    factor.run();
    whiten_members_score();
    add_rows(score, 0, stride, [&](Index i) { return -white[i]; });
    std::fill_n(&shift[0], padded(count), T(0));
    add_rows(shift, stride, count, [&](Index i) { return white[i]; });

    for (Index j = 0; j < stride; j += LANES<T>) {
      const V whole = load<T>(power + j), left = whole - load<T>(factor.precision + j);
      const V var = Base::limited(noise / vmax(left, T(call.least_left) * whole), j);
      store(cavity_var + j, var);
      store(cavity + j, load<T>(score + j) * var * (1 / noise));
      // A column that is too weak ever to join keeps the mean of its own marginal.
      const V own = load(site_var + j), mean = load(site + j);
      const V marginal = mean + own / (own + var) * (load(cavity + j) - mean);
      store(present + j, whole * load(Base::unit_var + j) < T(call.idle) * noise ? marginal : V{});
    }
    for (Index i = 0; i < count; ++i) set_member(i, noise);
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
      double image = 0;
      for (const Index l : members) image += double(gram[j * size + l]) * present[l];
      twice += (2.0 * overlap[j] - image) * present[j] / noise - shift[i] * shift[i] / own;
      twice += std::log(noise * pivot * pivot / own);
    }
    return twice / 2;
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
  void keep_widest(std::vector<Index>& columns, Index most) const {
    if (Index(columns.size()) <= most) return;
    const auto wider = [&](Index a, Index b) {
      return site_var[a] > site_var[b] || (site_var[a] == site_var[b] && a > b);
    };
    std::nth_element(columns.begin(), columns.begin() + most, columns.end(), wider);
    columns.resize(most);
  }

  T* root_row(Index i) const { return factor.right(i) + stride; }

  // Add a sum of the rows of the elimination's right side, from this entry on.
  template <class Weight>
  void add_rows(T* to, Index first, Index length, Weight weight) const {
    const auto row = [&](Index i) { return factor.right(i) + first; };
    add_multiples<T>(to, members.size(), weight, row, length);
  }

  void whiten_members_score() {
    const Index count = members.size();
    for (Index i = 0; i < count; ++i) explained[i] = score[members[i]];
    std::fill(explained + count, explained + padded(count), T(0));
    for (Index i = 0; i < count; ++i) white[i] = dot<T>(root_row(i), explained, i + 1);
  }

  // A wide site cancels in what the members leave of its column, and a narrow one in its marginal.
  void set_member(Index i, T noise) {
    const Index j = members[i];
    const T own = site_var[j], kept = noise * factor.precision[stride + i] / own;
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
  Buffer<T> white, explained, shift;
  Elimination<T> factor;
  std::vector<Index> joining;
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
        site(n),
        site_var(n),
        cavity(n),
        cavity_var(n),
        terms(n) {}

  void solve(Index b) {
    if (!admit(b)) return;
    const double count = problem.measurements(b);
    double extra = std::max(call.hot * energy / (noise * count), call.coolest_start);
    const double budget = call.limit - state.iterations(b);
    const double cooling = std::min(call.cooling, std::pow(call.cold / extra, 2 / budget));
    double best = INF, free_energy = 0, outside = 0;
    Index averaged = 0;
    bool met = false;
    for (double number = 1; number <= budget; ++number) {
      team.check();
      const bool cold = extra < call.cold || number == budget;
      const double residual = sweep(cold ? 1 : 1 + extra);
      state.add_sweeps(b, 1);
      if (std::isnan(residual)) return;
      if (call.traced) {
        keep_sweep();
        report.add({number, double(b), residual, energy_of_sweep(b, cold ? 1 : 1 + extra)});
      }
      if (cold) {
        met = residual <= tol;
        const double share = met ? 1 : 1.0 / ++averaged;
        mix(met ? form->tilted : form->present, T(share));
        outside += share * (form->outside() - outside);
        if (residual < best) {
          best = residual;
          keep_sweep();
          if (call.evidence) free_energy = energy_of_sweep(b, 1);
          state.set_cavities(b, n, units->size, cavity + 0, cavity_var + 0);
          state.set_sites(b, n, units->size, form->site, form->site_var);
        }
        if (met || averaged == call.averaged || number == budget) {
          const Status status = met ? CONVERGED : SETTLED;
          const bool enough = met || 2 * averaged >= call.averaged;
          const bool complete = call.final && enough && outside < 2 * count * noise;
          return conclude(b, {complete ? status : UNCONVERGED, SET, free_energy, best, 0});
        }
      }
      form->step(T(call.step));
      extra *= cooling;
    }
  }

  Report report;

 private:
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
    read<T>(call.overlap, b, n, form->overlap, [&](Index j) {
      return units->size[j] / (unit * unit);
    });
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
      store(inclusion + j, (1 - share) * load<T>(inclusion + j) + share * load(form->inclusion + j));
    }
  }

  // Copy the cavities, and the sites as they counted: zero outside the set.
  void keep_sweep() {
    std::copy_n(form->cavity, form->stride, &cavity[0]);
    std::copy_n(form->cavity_var, form->stride, &cavity_var[0]);
    std::fill_n(&site[0], n, T(0));
    std::fill_n(&site_var[0], n, T(0));
    for (const Index j : form->members) {
      site[j] = form->site[j];
      site_var[j] = form->site_var[j];
    }
  }

  // The free energy of the sweep that has just been kept.
  double energy_of_sweep(Index b, double heat) {
    tilt<T>(units->rough, cavity, cavity_var + 0, n, [&](Index j, const Tilted<V>& x) {
      const V offset = load<T>(cavity + j) - load<T>(site + j);
      const V both = load<T>(cavity_var + j) + load<T>(site_var + j);
      store(terms + j, x.log_normalizer + (offset * offset / both + vlog(both)) * T(0.5));
    });
    const double volume = std::log(heat * problem.noise_var(b)) + LOG_TAU;
    const double noise_alone = (energy / (heat * noise) + problem.measurements(b) * volume) / 2;
    const double of_sites = std::accumulate(terms + 0, terms + n, form->log_ratio(heat * noise));
    return noise_alone - of_sites - problem.log_jacobian(b);
  }

  void conclude(Index b, const State::Figures& figures) {
    for (Index j = 0; j < n && problem.family == NON_NEGATIVE; ++j)
      mean[j] = std::max(mean[j], T(0));
    state.set_moments(b, n, units->size, mean + 0, variance + 0, inclusion + 0);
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
  Buffer<T> site, site_var, cavity, cavity_var, terms;
  double energy = 0, noise = 0;  // the squared norm of y and the noise's variance, in its units
  double tol = 0;
};
