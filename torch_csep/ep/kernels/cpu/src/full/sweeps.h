// Full and held sweeps, for one signal at a time.

template <class T>
class FullSweeps {
 public:
  FullSweeps(const FullArguments<T>& call, Team& team)
      : call(call),
        problem(call.problem),
        state(call.state),
        team(team),
        n(problem.n),
        y(problem.m),
        whitened(call.rows),
        best_site(n),
        best_var(n),
        cavity(n),
        cavity_var(n),
        mean(n),
        variance(n),
        inclusion(n),
        log_normalizer(n) {}

  void solve(Index b) {
    if (!admit(b)) return;
    load_sites();
    double best = INF, residual;
    for (;;) {
      team.check();
      residual = evaluate();
      Values next = values;
      const double drift = call.learner.any ? call.learner.step(next, sums()) : 0;
      call.rule.adapt(pace, form->move);
      const bool going = call.rule.goes_on(pace, std::max(residual, drift), form->total_variance);
      if (call.traced)
        report.add({double(pace.sweeps), double(b), residual, tilt_exactly(), values.logit,
                    values.growth, values.noise_var});
      if (!going) break;
      if (call.final && residual <= best) {
        best = residual;
        std::copy_n(form->site, n, &best_site[0]);
        std::copy_n(form->site_var, n, &best_var[0]);
      }
      form->step(T(pace.size), call.hold);
      if (call.learner.any) set_values(next);
    }
    state.add_sweeps(b, pace.sweeps);
    if (!pace.at_rest && best < INF && !(residual <= best)) {
      std::copy_n(&best_site[0], n, form->site);
      std::copy_n(&best_var[0], n, form->site_var);
      residual = evaluate();
    }
    if (std::isfinite(residual)) conclude(residual);
  }

  Report report;

 private:
  // Load this signal, unless the step is not for it.
  bool admit(Index b) {
    if (!state.has_sweeps_left(b, call.limit)) return false;
    read<double>(problem.y, b, problem.m, y, [](Index) { return 1.0; });
    energy = dot<double>(y, y, problem.m);
    const double noise_var = problem.noise_var(b);
    const double with_noise = energy + problem.measurements(b) * noise_var;
    if (!units || call.learner.any || !units->serves(problem, b, with_noise)) {
      units = std::make_unique<WorkingUnits<T>>(problem, b, with_noise);
      form.reset();
    }
    own_tol = call.tolerance(*units, noise_var, with_noise);
    if (!call.start_pace(b, own_tol, pace)) return false;
    if (!form) form = std::make_unique<CovarianceForm<T>>(call, *units);
    signal = b;
    values = {problem.logits(b), 1, noise_var};
    whitening.add(y, whitened);
    whitening.run(call.transform, units->matrix);
    for (Index k = 0; k < call.rows; ++k) form->target[k] = T(whitened[k] / units->unit);
    return true;
  }

  // Those in the state if they are held. Else they match its cavities, or flat ones.
  void load_sites() {
    const Index b = signal;
    const auto per_size = [&](Index j) { return units->per_size[j]; };
    const auto per_square = [&](Index j) { return per_size(j) * per_size(j); };
    if (call.hold) {
      read<T>(state.site, b, n, form->site, per_size);
      read<T>(state.site_var, b, n, form->site_var, per_square);
      return form->factorise(noise());
    }
    std::fill_n(form->cavity, form->stride, T(0));
    std::fill_n(form->cavity_var, form->stride, T(INF));
    if (state.has_cavities(b)) {
      read<T>(state.cavity, b, n, form->cavity, per_size);
      read<T>(state.cavity_var, b, n, form->cavity_var, per_square);
    }
    form->start();
  }

  // Its variance, in the signal's units.
  double noise() const {
    return call.resolved_noise(values.noise_var, energy) / (units->unit * units->unit);
  }

  Sums sums() const {
    Sums total = form->sums(values.noise_var);
    const double of_mean = form->misfit(form->present) * units->unit * units->unit;
    total.misfit += of_mean + problem.leftover(signal);
    total.measurements = problem.measurements(signal);
    return total;
  }

  void set_values(const Values& next) {
    form->set_values(call.learner, values, next);
    call.learner.apply(units->slabs, values, next);
    values = next;
  }

  double evaluate() {
    if (!call.hold) form->factorise(noise());
    form->respond();
    return form->match(call.hold, T(call.redistribution));
  }

  // Set the moments in double precision, and return the free energy if anybody will read it.
  double tilt_exactly() {
    using V = Vec<double>;
    std::copy_n(form->cavity, form->stride, &cavity[0]);
    std::copy_n(form->cavity_var, form->stride, &cavity_var[0]);
    std::copy_n(form->site, form->stride, &mean[0]);
    std::copy_n(form->site_var, form->stride, &variance[0]);
    tilt<double>(units->slabs, cavity, cavity_var + 0, n, [&](Index j, const Tilted<V>& x) {
      const V offset = load<double>(cavity + j) - load<double>(mean + j);
      const V both = load<double>(cavity_var + j) + load<double>(variance + j);
      store(log_normalizer + j, x.log_normalizer + (offset * offset / both + vlog(both)) * 0.5);
      store(mean + j, x.mean);
      store(variance + j, x.variance);
      store(inclusion + j, x.inclusion);
    });
    if (!call.evidence) return 0;
    const double noise_var = values.noise_var, rank = form->rank;
    const double inside = form->surprise() + rank * (2 * std::log(units->unit) + LOG_TAU);
    const double outside = problem.outside_range(signal, problem.leftover(signal), noise_var, rank);
    const double of_sites = std::accumulate(log_normalizer + 0, log_normalizer + n, 0.0);
    return (inside + outside) / 2 - of_sites - problem.log_jacobian(signal);
  }

  void conclude(double last_residual) {
    const Index b = signal;
    const double free_energy = tilt_exactly(), *size = units->size;
    state.set_moments(b, n, size, mean + 0, variance + 0, inclusion + 0);
    state.set_cavities(b, n, size, form->cavity, form->cavity_var);
    state.set_sites(b, n, size, form->site, form->site_var);
    const double residual = std::max(last_residual, ROUNDINGS * std::numeric_limits<T>::epsilon());
    const double square = form->misfit(form->tilted) * units->unit * units->unit;
    const double misfit =
        problem.noise_var(b) > 0 ? problem.misfit(b, square, energy, values.noise_var) : 0;
    const bool met = call.final && (pace.at_rest || residual <= own_tol);
    call.learner.store_values(b, values);
    const Status status = !met ? UNCONVERGED : call.hold ? SETTLED : CONVERGED;
    state.set_figures(b, {status, FULL, free_energy, residual, misfit});
  }

  const FullArguments<T>& call;
  const Problem& problem;
  const State& state;
  Team& team;
  const Index n;
  std::unique_ptr<WorkingUnits<T>> units;
  std::unique_ptr<CovarianceForm<T>> form;
  Product<double> whitening;
  Buffer<double> y, whitened;
  Buffer<T> best_site, best_var;  // of the sweep with the least residual
  Buffer<double> cavity, cavity_var, mean, variance, inclusion, log_normalizer;
  Pace pace;
  Values values;
  Index signal = 0;
  double energy = 0;  // the squared norm of y
  double own_tol = 0;
};
