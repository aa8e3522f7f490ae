// Each signal's own step size, and when it stops: the counterpart of loop/rule.py.

// What the rule remembers of one signal.
struct Pace {
  double tol = 0;
  Index budget = 0;
  double size = 0;
  double residual_mark = INF, variance_mark = INF;  // what would count as progress
  double stalled = 0;                               // the sum of step sizes since it made some
  double last_square = 0;                           // the squared norm of its last move
  double unrest = INF;                              // its expected next move, over its error bars
  bool at_rest = false;
  Index sweeps = 0;
};

// The way that a sweep asks a signal to go. Each is a sum over its coordinates.
struct Move {
  // In units: the squared norm of the move of the means, and its product with the last one.
  double square = 0, along_last = 0;
  // Over the cavities' variances: that square, and the wanted and the present variances.
  double relative_square = 0, wanted = 0, present = 0;

  Move operator+(const Move& x) const {
    return {square + x.square, along_last + x.along_last, relative_square + x.relative_square,
            wanted + x.wanted, present + x.present};
  }
  // The counterpart of `unrest` in loop/sweep.py.
  double unrest() const {
    return std::max(std::sqrt(relative_square / wanted), std::abs(present / wanted - 1) / 2);
  }
};

struct StepRule {
  static constexpr double OVERSHOOT = 0.25, SHRINK = 0.75, GROW = 1.1, SMALLEST_STEP = 0.1;
  static constexpr double RESIDUAL_PROGRESS = 0.9, VARIANCE_PROGRESS = 0.97;
  static constexpr double REST = 1.0 / 25;
  static constexpr Index STRIDE = 3;

  explicit StepRule(const Call& call)
      : first(call.number("first_step")),
        largest(call.number("largest_step")),
        patience(call.number("patience")),
        resting(call.number("resting")) {}

  Pace start(double tol, Index budget) const { return {tol, budget, first}; }

  void adapt(Pace& pace, const Move& move) const {
    pace.unrest = move.unrest();
    if (pace.sweeps > 0) {
      if (move.square < pace.last_square) pace.unrest *= std::sqrt(move.square / pace.last_square);
      const bool overshot = move.along_last < -OVERSHOOT * pace.last_square;
      const bool circling = pace.stalled > patience / 2;
      const double size = pace.size * (overshot || circling ? SHRINK : GROW);
      pace.size = std::clamp(size, std::min(SMALLEST_STEP, largest), largest);
    }
    pace.last_square = move.square;
  }

  // Count a sweep, and say whether the signal goes on. A residual of NaN stops it.
  bool goes_on(Pace& pace, double residual, double variance) const {
    ++pace.sweeps;
    pace.stalled += pace.size;
    if (residual < pace.residual_mark) {
      pace.residual_mark = RESIDUAL_PROGRESS * residual;
      pace.stalled = 0;
    }
    if (variance < pace.variance_mark) {
      pace.variance_mark = VARIANCE_PROGRESS * variance;
      pace.stalled = 0;
    }
    pace.at_rest = resting > 0 && pace.unrest <= REST && residual <= resting;
    if (pace.at_rest || std::isnan(residual)) return false;
    const bool beyond_error_bars = resting > 0 && pace.unrest > 1;
    const bool arrived = residual <= pace.tol && !beyond_error_bars;
    return !arrived && pace.sweeps < pace.budget && pace.stalled < patience;
  }

  const double first, largest, patience, resting;
};
