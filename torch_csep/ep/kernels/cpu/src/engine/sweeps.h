// What the kernels of all sweeps are told: see `Stage`.

// Rounding can make a residual zero, which proves no more than so many roundings.
constexpr double ROUNDINGS = 10;

template <class T>
struct SweepArguments : StepArguments {
  explicit SweepArguments(const Call& call)
      : StepArguments(call),
        rule(call),
        learner(call),
        least_tol(call.number("least_tol")),
        single_tol(call.number("single_tol")),
        most_sweeps(call.count("most_sweeps")),
        final(call.flag("final")) {}

  // Set the pace of a signal with this tolerance. Returns whether the precision T will do.
  bool start_pace(Index b, double own_tol, Pace& pace) const {
    const Index budget = std::min(most_sweeps, limit - Index(state.iterations(b)));
    pace = rule.start(std::max(own_tol, least_tol), budget);
    return !Format<T>::SINGLE || pace.tol >= single_tol;
  }

  // At least the variance that rounding gives to a y of this squared norm.
  double resolved_noise(double noise_var, double energy) const {
    return std::max(noise_var, problem.rounding * problem.rounding * energy / problem.m);
  }

  const StepRule rule;
  const Learner learner;
  const double least_tol, single_tol;
  const Index most_sweeps;
  const bool final;
};

// The same for those that work on the factors of F: see `Whitening`.
template <class T>
struct WhitenedArguments : SweepArguments<T> {
  using SweepArguments<T>::problem;

  explicit WhitenedArguments(const Call& call)
      : SweepArguments<T>(call),
        rows(call.count("rows")),
        transform(call, "transform", problem.matrices, problem.m, rows),
        forward(call, "forward", problem.matrices, problem.n, rows),
        gain(call.input("gain", problem.matrices, rows)) {}

  const Index rows;
  const Packed<double> transform;
  const Packed<T> forward;
  const Array gain;
};
