// The twin of `State`: where each signal stands, in the units of w. Kernels update it in place.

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

  bool is_open(Index b, Index limit) const {
    return status(b) == UNCONVERGED && iterations(b) < limit;
  }
  bool has_cavities(Index b) const { return residual(b) < INF; }
  void add_sweeps(Index b, Index count) const { iterations.set(b, 0, iterations(b) + count); }

  // How many signals another step might still improve.
  double unfinished(const Problem& problem) const {
    double count = 0;
    for (Index b = 0; b < problem.signals; ++b) {
      const bool unproven = problem.noise_var(b) == 0 && status(b) != EXACT;
      count += unproven || status(b) == UNCONVERGED || misfit(b) > 1;
    }
    return count;
  }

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
        who(call.input("who", problem.signals)),
        noise_share(call.number("noise_share")),
        tightest(call.number("tightest")),
        loosest(call.number("loosest")),
        floor(call.number("floor")),
        cap(call.number("cap")),
        flat(call.number("flat")),
        loudest(call.has("loudest") ? call.number("loudest") : INF),
        limit(call.count("limit")),
        evidence(call.flag("evidence")),
        traced(call.flag("traced")) {}

  // The twin of `Tolerance.of`. `energy` is the squared norm of y, plus that of the noise.
  double tolerance(const Units& units, double noise_var, double energy) const {
    const double reach = std::min(units.reach, problem.fine_span * energy);
    const double level = reach > 0 ? std::sqrt(noise_var / reach) : 0;
    return std::clamp(noise_share * level, tightest, loosest);
  }

  const Problem problem;
  const State state;
  const Array who;
  const double noise_share, tightest, loosest;
  const double floor, cap, flat;  // the limits of a variance, over the squared unit
  const double loudest;           // a y of this squared norm or more is left alone
  const Index limit;              // the count of sweeps that no signal may pass
  const bool evidence, traced;
};

// What one thread has to tell of a step.
struct Report {
  // One sweep of one signal, in the order of `TRACED` in twin.py.
  struct Sweep {
    double number, signal, residual, free_energy, logit = 0, growth = 1, noise_var = 0;
  };
  void add(const Sweep& x) {
    trace.insert(trace.end(),
                 {x.number, x.signal, x.residual, x.free_energy, x.logit, x.growth, x.noise_var});
  }

  std::vector<double> trace;
  Index taken = 0;   // signals that it worked on
  Index passed = 0;  // signals that it left to the other precision
};

// A step's result is its trace, and then the counts of signals taken, passed and unfinished.
inline void finish_step(Team& team, const StepArguments& step, const std::vector<Report>& reports) {
  double taken = 0, passed = 0;
  for (const Report& report : reports) {
    team.report(report.trace);
    taken += report.taken;
    passed += report.passed;
  }
  team.report({taken, passed, step.state.unfinished(step.problem)});
}

// Run a step whose `Worker` takes one signal at a time. Each thread has a worker.
template <class Arguments, class Worker>
void run_each_signal(Call& call) {
  const Arguments arguments(call);
  Team team(call, arguments.problem.signals);
  std::vector<Report> reports(team.size);
  std::atomic<Index> next{0};
  team.run([&] {
    Worker worker(call, arguments, team);
    for (Index b; (b = team.claim()) >= 0;) worker.solve(b);
    reports[next++] = std::move(worker.report);
  });
  finish_step(team, arguments, reports);
}
