// The fields of a `Result`, in the units of w. They come in with the start of each signal.

struct State {
  State(const Call& call, Index signals, Index n)
      : mean(call.whole("mean", signals, n)),
        variance(call.whole("variance", signals, n)),
        inclusion(call.whole("inclusion", signals, n)),
        cavity(call.whole("cavity", signals, n)),
        site(call.whole("site", signals, n)),
        cavity_var(call.input("cavity_var", signals, n)),
        site_var(call.input("site_var", signals, n)),
        free_energy(call.whole("free_energy", signals)),
        residual(call.whole("residual", signals)),
        misfit(call.whole("misfit", signals)),
        status(call.whole("status", signals)),
        iterations(call.whole("iterations", signals)),
        source(call.whole("source", signals)) {}

  // The numbers that sum up a signal's answer.
  struct Figures {
    Status status;
    Source source;
    double free_energy, residual, misfit;
  };
  void set_figures(Index b, const Figures& figures) const {
    status.set(b, 0, figures.status);
    source.set(b, 0, figures.source);
    free_energy.set(b, 0, figures.free_energy);
    residual.set(b, 0, figures.residual);
    misfit.set(b, 0, figures.misfit);
  }

  // These take the n coordinates of a signal in its units, in which w = size * x.
  template <class T>
  void set_moments(Index b, Index n, const double* size, const T* means, const T* variances,
                   const T* inclusions) const {
    set_normals(mean, variance, b, n, size, means, variances);
    write(inclusion, b, n, [&](Index j) { return inclusions[j]; });
  }
  template <class T>
  void set_cavities(Index b, Index n, const double* size, const T* means, const T* vars) const {
    set_normals(cavity, cavity_var, b, n, size, means, vars);
  }
  template <class T>
  void set_sites(Index b, Index n, const double* size, const T* means, const T* vars) const {
    set_normals(site, site_var, b, n, size, means, vars);
  }

  void set_tied_variances(Index b, const double* size, double tie, double width) const {
    write(site_var, b, site_var.columns, [&](Index j) { return tie * size[j] * size[j]; });
    write(cavity_var, b, cavity_var.columns, [&](Index j) { return width * size[j] * size[j]; });
  }

  bool has_sweeps_left(Index b, Index limit) const { return iterations(b) < limit; }
  bool has_cavities(Index b) const { return residual(b) < INF; }
  void add_sweeps(Index b, Index count) const { iterations.set(b, 0, iterations(b) + count); }

  const Array mean, variance, inclusion, cavity, site;
  const Array cavity_var, site_var;  // they have one column, or one for each coordinate
  const Array free_energy, residual, misfit, status, iterations, source;

 private:
  template <class T>
  static void set_normals(const Array& to_mean, const Array& to_var, Index b, Index n,
                          const double* size, const T* means, const T* vars) {
    write(to_mean, b, n, [&](Index j) { return means[j] * size[j]; });
    write(to_var, b, n, [&](Index j) { return vars[j] * size[j] * size[j]; });
  }
};

// What the kernel of any step is told.
struct StepArguments {
  explicit StepArguments(const Call& call)
      : problem(call),
        state(call, problem.signals, problem.n),
        noise_share(call.number("noise_share")),
        tightest(call.number("tightest")),
        loosest(call.number("loosest")),
        floor(call.number("floor")),
        cap(call.number("cap")),
        flat(call.number("flat")),
        limit(call.count("limit")),
        evidence(call.flag("evidence")),
        traced(call.flag("traced")) {}

  // The counterpart of `Tolerance.of`. `energy` is the squared norm of y, plus that of the noise.
  double tolerance(const Units& units, double noise_var, double energy) const {
    const double reach = std::min(units.reach, problem.fine_span * energy);
    const double level = reach > 0 ? std::sqrt(noise_var / reach) : 0;
    return std::clamp(noise_share * level, tightest, loosest);
  }

  const Problem problem;
  const State state;
  const double noise_share, tightest, loosest;
  const double floor, cap, flat;  // the limits of a variance, over the squared unit
  const Index limit;              // the count of sweeps that no signal may pass
  const bool evidence, traced;
};

// What one thread has to tell of a step.
struct Report {
  // One sweep of one signal, in the order of `TRACED` in Python.
  struct Sweep {
    double number, signal, residual, free_energy, logit = 0, growth = 1, noise_var = 0;
  };
  void add(const Sweep& x) {
    trace.insert(trace.end(),
                 {x.number, x.signal, x.residual, x.free_energy, x.logit, x.growth, x.noise_var});
  }

  std::vector<double> trace;
};

// Run a step whose `Worker` takes one signal at a time. Each thread has a worker.
template <class Arguments, class Worker>
void run_each_signal(Call& call) {
  const Arguments arguments(call);
  Team team(call, arguments.problem.signals);
  team.run([&] {
    Worker worker(arguments, team);
    for (Index b; (b = team.claim()) >= 0;) worker.solve(b);
    team.report(worker.report.trace);
  });
}
