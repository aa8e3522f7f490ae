// The signals of a call, and their priors in units of their own.

inline double log_sigmoid(double x) {
  return std::min(x, 0.0) - std::log1p(std::exp(-std::abs(x)));
}

// The counterpart of `Task`, with what `Whitening` knows of its matrices.
struct Problem {
  explicit Problem(const Call& call)
      : signals(call.count("signals")),
        matrices(call.count("matrices")),
        m(call.count("m")),
        n(call.count("n")),
        family(static_cast<Family>(std::min<Index>(call.count("family"), MIXTURE))),
        owner(call.input("owner", signals)),
        y(call.input("y", signals, m)),
        noise_var(call.input("noise_var", signals)),
        measurements(call.input("measurements", signals)),
        leftover(call.input("leftover", signals)),
        log_jacobian(call.input("log_jacobian", signals)),
        logits(call.input("logits", signals, n)),
        profile(call.input("profile", matrices, n)),
        scales(call.input("scales", matrices, n)),
        power(call.input("power", matrices, n)),
        rounding(call.number("rounding")),
        precision(call.number("precision")),
        fine_span(call.number("fine_span")),
        wide_span(call.number("wide_span")),
        shared(logits.down == 0),
        uniform(logits.across == 0 && profile.across == 0) {
    for (std::string k = "0"; call.has("scale" + k); ++k[0]) {
      parts.push_back({call.input("weight" + k, signals, n), call.input("loc" + k, signals, n),
                       call.input("scale" + k, signals, n)});
      for (const Array& x : {parts.back().weight, parts.back().loc, parts.back().scale}) {
        shared &= x.down == 0;
        uniform &= x.across == 0;
      }
    }
    if (parts.empty() || Index(parts.size()) > MOST_COMPONENTS)
      throw std::invalid_argument("the prior has too many components, or none");
  }

  Index matrix_of(Index b) const {
    if (owner(b) < 0 || owner(b) >= matrices) throw std::invalid_argument("owner is out of range");
    return static_cast<Index>(owner(b));
  }

  // As `misfit_of`, from the squared norms of what a mean leaves of y in F's range, and of y.
  double misfit(Index b, double square, double energy, double noise) const {
    const double count = measurements(b);
    const double rounding_var = precision * precision * energy / std::max(count, 1.0);
    const double chi_squared = CHI_SQUARED_SLOPE * std::min<double>(count, n) + CHI_SQUARED_MARGIN;
    return (square + (m > n ? 0 : leftover(b))) / (chi_squared * std::max(noise, rounding_var));
  }
  static constexpr double CHI_SQUARED_SLOPE = 4, CHI_SQUARED_MARGIN = 20;

  // Twice the free energy of the part of y, of this squared norm, that F cannot reach.
  double outside_range(Index b, double square, double noise, double rank) const {
    return noise > 0 ? square / noise + (measurements(b) - rank) * (std::log(noise) + LOG_TAU) : 0;
  }

  struct Part {
    Array weight, loc, scale;
  };

  const Index signals, matrices, m, n;
  const Family family;
  const Array owner, y, noise_var, measurements;
  const Array leftover;  // the squared norm of y outside the range of F
  const Array log_jacobian, logits, profile, scales, power;
  const double rounding, precision, fine_span, wide_span;
  bool shared, uniform;  // the prior is the same for all signals, and for all coordinates
  std::vector<Part> parts;
};

// The counterpart of `Model.of`. A kernel works on x = w / size, in which tied variances are equal
// and the slab is about one wide. So single precision serves data of any size.
struct Units {
  // `energy` is the squared norm of y, plus that of the noise.
  Units(const Problem& problem, Index b, double energy)
      : matrix(problem.matrix_of(b)),
        size(problem.n),
        per_size(problem.n),
        resolution(problem.n),
        slabs(problem.family, problem.parts.size(), problem.uniform, problem.n) {
    const Index n = problem.n;
    double wide = 0;
    // If all coordinates are alike, the first stands for them.
    const Index count = problem.uniform && problem.scales.across == 0 ? 1 : n;
    double square = 0;
    for (Index j = 0; j < count; ++j) {
      square = 0;
      for (const auto& part : problem.parts)
        square = std::max(square, std::pow(part.scale(b, j), 2) + std::pow(part.loc(b, j), 2));
      const double profile = problem.profile(matrix, j), scale = problem.scales(matrix, j);
      const double span = energy > 0 ? scale * energy : INF;
      resolution[j] = profile / std::min(square, problem.fine_span * span);
      wide += std::min(square, problem.wide_span * span) / profile / count;
      fine += 1 / resolution[j] / count;
      reach = std::max(reach, problem.power(matrix, j) * square);
      least_energy = std::max(least_energy, square / (problem.fine_span * scale));
    }
    unit = std::sqrt(wide);
    fine /= wide;
    typical = energy >= least_energy;
    for (Index j = 0; j < count; ++j) {
      size[j] = unit * std::sqrt(problem.profile(matrix, j));
      per_size[j] = 1 / size[j];
      resolution[j] = std::sqrt(resolution[j] * wide);
    }
    for (Index j = count; j < n; ++j) {
      size[j] = size[0];
      per_size[j] = per_size[0];
      resolution[j] = resolution[0];
      reach = std::max(reach, problem.power(matrix, j) * square);
    }
    for (Index j = 0; j < slabs.width; ++j) fill(problem, b, j);
  }

  // Whether another signal has the same units.
  bool serves(const Problem& problem, Index b, double energy) const {
    return problem.shared && typical && energy >= least_energy && problem.matrix_of(b) == matrix;
  }

  Index matrix;
  double unit = 0;   // of the whitened measurements
  double fine = 0;   // the mean squared size that tolerances are relative to
  double reach = 0;  // the largest squared norm that one unit of a coordinate has in y
  Buffer<double> size, per_size, resolution;  // a step times `resolution` is a residual
  Slabs<double> slabs;

 private:
  void fill(const Problem& problem, Index b, Index j) {
    if (j >= (slabs.uniform ? 1 : problem.n)) {
      for (Index k = 0; k < slabs.values.size; k += slabs.width)
        slabs.values[k + j] = slabs.values[k];
      return;
    }
    const double logit = problem.logits(b, j);
    const bool repeated = j && logit == problem.logits(b, j - 1);
    slabs.on()[j] = repeated ? slabs.on()[j - 1] : log_sigmoid(logit);
    slabs.off()[j] = repeated ? slabs.off()[j - 1] : log_sigmoid(-logit);
    double total = 0;
    for (const auto& part : problem.parts) total += part.weight(b, j);
    for (Index k = 0; k < slabs.components; ++k) {
      const auto& part = problem.parts[k];
      const double loc = part.loc(b, j) / size[j], var = std::pow(part.scale(b, j) / size[j], 2);
      slabs.loc(k)[j] = loc;
      slabs.var(k)[j] = var;
      if (slabs.family == MIXTURE) slabs.weight(k)[j] = std::log(part.weight(b, j) / total);
      if (slabs.family == NON_NEGATIVE) slabs.weight(k)[j] = -log_mass(loc, var);
    }
  }
  static double log_mass(double loc, double var) {
    if (loc == 0) return -Format<double>::LN2;
    const Tilted<Vec<double>> whole{all(0.0), all(loc), all(var), all(0.0)};
    return positive_part(whole, Tail::get()).log_normalizer[0];
  }

  double least_energy = 0;  // above it, y sets no limit on the units
  bool typical = false;
};

// Units, with a copy in the precision of the sweeps.
template <class T>
struct WorkingUnits : Units {
  WorkingUnits(const Problem& problem, Index b, double energy)
      : Units(problem, b, energy), rough(slabs), rough_resolution(resolution, problem.n) {}
  Slabs<T> rough;
  Buffer<T> rough_resolution;
};
