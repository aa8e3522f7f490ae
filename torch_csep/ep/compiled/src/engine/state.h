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
        source(call.whole("source", signals)) {
    for (const Array& x : {mean, variance, inclusion, cavity, site, cavity_var, site_var})
      x.prefer_large_pages();
  }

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
