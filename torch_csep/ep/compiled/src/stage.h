// Which signals a stage takes, and when each stops: the twins of `Stage` and `StoppingRule`.

struct Stage {
  Stage(const Call& call, Index signals)
      : who(call.input("who", signals)),
        near(call.number("near")),
        least_power(call.number("least_power")),
        restart(call.number("restart")),
        least_tol(call.number("least_tol")),
        single(call.number("single")),
        slack(call.number("slack")),
        noise_share(call.number("noise_share")),
        tightest(call.number("tightest")),
        loosest(call.number("loosest")),
        damping(call.number("damping")),
        patience(call.number("patience")),
        progress{call.number("residual_progress"), call.number("variance_progress")},
        loudest(call.has("loudest") ? call.number("loudest") : INF),
        limit(call.count("limit")),
        most(call.count("most")),
        keep_best(call.count("keep_best")),
        final(call.count("final")),
        evidence(call.count("evidence")),
        traced(call.count("traced")) {}

  // `level` is the noise, over the largest effect that one unit of a coordinate has on y.
  double tolerance(double level) const {
    return slack * std::clamp(noise_share * level, tightest, loosest);
  }

  const Array who;
  const double near, least_power, restart, least_tol, single, slack, noise_share, tightest, loosest;
  const double damping, patience, progress[2], loudest;
  const Index limit, most;
  const bool keep_best, final, evidence, traced;
};

struct Stopping {
  double tol = 0, patience = 0, marks[2] = {INF, INF};
  Index budget = 0, sweeps = 0, progressed = 0;

  bool goes_on(const Stage& stage, double residual, double variance) {
    ++sweeps;
    const double figures[] = {residual, variance};
    for (int k = 0; k < 2; ++k)
      if (figures[k] < marks[k]) marks[k] = stage.progress[k] * figures[k], progressed = sweeps;
    return residual > tol && sweeps < budget &&
           progressed > sweeps - std::max(patience, stage.patience);
  }
};
