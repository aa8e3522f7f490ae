// The product of an answer's covariance with a slope: the counterpart of gradients/covariance.py.

class SetAdjoint {
 public:
  explicit SetAdjoint(const Call& call)
      : problem(call),
        m(problem.m),
        n(problem.n),
        columns(call.whole("columns", problem.matrices, n * padded(m))),
        precision(call.input("precision_of_rows", problem.signals, m)),
        strength(call.input("strength", problem.signals, n)),
        variance(call.whole("variance", problem.signals, n)),
        cavity(call.whole("cavity", problem.signals, n)),
        cavity_var(call.input("cavity_var", problem.signals, n)),
        slope(call.input("slope", problem.signals, n)),
        at_fixed_point(call.input("at_fixed_point", problem.signals)),
        of_mean(call.whole("of_mean", problem.signals, n)),
        skews(call.whole("skews", problem.signals, n)),
        doubt(call.number("doubt")),
        cap(call.number("cap")),
        floor(call.number("floor")),
        uncapped(call.number("uncapped")),
        stable_up_to(call.number("stable_up_to")),
        difference(call.number("difference")),
        weights(m),
        image(m),
        others(m),
        var(n),
        width(n),
        given(n),
        ratio(n),
        strengths(n),
        moved(n),
        scaled_width(n),
        skew(n) {}

  void solve(Index b) {
    if (!units || !units->serves(problem, b, INF)) units = std::make_unique<Units>(problem, b, INF);
    data = columns.row<double>(units->matrix);
    const auto one = [](Index) { return 1.0; };
    read<double>(precision, b, m, weights, one);
    read<double>(variance, b, n, var, one);
    read<double>(cavity_var, b, n, width, one);
    read<double>(slope, b, n, given, one);
    read<double>(strength, b, n, strengths, one);
    choose();
    const bool is_free = at_fixed_point(b);
    factorise(is_free && factorise(stable_up_to) ? uncapped : 0);

    // The set, then the others, then the set again.
    std::fill_n(&image[0], image.size, 0.0);
    std::fill_n(&others[0], others.size, 0.0);
    solve_on_set();
    for (Index i = 0; i < size(); ++i)
      add_multiple<double>(image, shifts[i], column(members[i]), m);
    for (Index i = 0; i < m; ++i) image[i] *= weights[i];
    for (Index j = 0, i = 0; j < n; ++j) {
      if (i < size() && members[i] == j) {
        ++i;
        continue;
      }
      ratio[j] = given[j] - dot<double>(column(j), image, m);
      add_multiple<double>(others, var[j] * ratio[j], column(j), m);
    }
    for (Index i = 0; i < m; ++i) others[i] *= weights[i];
    solve_on_set();
    for (Index i = 0; i < size(); ++i) ratio[members[i]] = shifts[i] / var[members[i]];

    find_skew(b);
    write(of_mean, b, n, [&](Index j) { return ratio[j]; });
    write(skews, b, n, [&](Index j) { return skew[j]; });
  }

  const Problem problem;

 private:
  Index size() const { return members.size(); }
  const double* column(Index j) const { return data + j * padded(m); }

  // The share of a marginal's precision that its site gives, and the same under the cap.
  double own_share(Index j) const { return 1 - var[j] / width[j]; }
  double capped_share(Index j) const {
    const double widest = cap * units->slabs.unit_var(j) * units->size[j] * units->size[j];
    return std::max(own_share(j), var[j] / widest);
  }

  // List the columns in doubt, and find their products with each other in units of their variances.
  void choose() {
    members.clear();
    for (Index j = 0; j < n; ++j) {
      var[j] = std::max(var[j], floor * width[j]);
      if (var[j] * strengths[j] > doubt * capped_share(j)) members.push_back(j);
    }
    Buffer<double> root(m), scaled(size() * m);
    for (Index l = 0; l < m; ++l) root[l] = std::sqrt(weights[l]);
    for (Index i = 0; i < size(); ++i) {
      const double *own = column(members[i]), deviation = std::sqrt(var[members[i]]);
      for (Index l = 0; l < m; ++l) scaled[i * m + l] = own[l] * root[l] * deviation;
    }
    block = Buffer<double>(size() * padded(size()));
    find_gram<double>(scaled, size(), m, m, [&](Index i) { return block + i * padded(size()); });
    factor = std::make_unique<Elimination<double>>(size(), 0);
    shifts = Buffer<double>(size());
  }

  // Negative precisions count by this share, or by their cap if it is zero. Returns whether the
  // set is then stable.
  bool factorise(double share) {
    for (Index i = 0; i < size(); ++i) {
      const double own = own_share(members[i]);
      std::copy_n(block + i * padded(size()), size(), factor->left(i));
      factor->left(i)[i] += share > 0 && own < 0 ? share * own : capped_share(members[i]);
    }
    return factor->run();
  }

  // Set `shifts` to the set's covariance times what the `others` leave of the slope.
  void solve_on_set() {
    for (Index i = 0; i < size(); ++i) {
      const Index j = members[i];
      shifts[i] = std::sqrt(var[j]) * (given[j] - dot<double>(column(j), others, m));
    }
    for (Index i = 0; i < size(); ++i) {
      shifts[i] *= factor->per_pivot[i];
      for (Index l = i + 1; l < size(); ++l) shifts[l] -= factor->left(i)[l] * shifts[i];
    }
    for (Index i = size(); i--;) {
      for (Index l = i + 1; l < size(); ++l) shifts[i] -= factor->left(i)[l] * shifts[l];
      shifts[i] *= factor->per_pivot[i];
    }
    for (Index i = 0; i < size(); ++i) shifts[i] *= std::sqrt(var[members[i]]);
  }

  // Half the slope of each tilted variance in its cavity's mean, by central differences.
  void find_skew(Index b) {
    using V = Vec<double>;
    const double* per_size = units->per_size;
    std::fill_n(&scaled_width[0], scaled_width.size, 1.0);
    for (Index j = 0; j < n; ++j) scaled_width[j] = width[j] * per_size[j] * per_size[j];
    std::fill_n(&skew[0], skew.size, 0.0);
    for (const double step : {difference, -difference}) {
      read<double>(cavity, b, n, moved, [&](Index j) { return per_size[j]; });
      for (Index j = 0; j < n; ++j) moved[j] += step * std::sqrt(scaled_width[j]);
      tilt<double>(units->slabs, moved, scaled_width + 0, n, [&](Index j, const Tilted<V>& x) {
        const V run = 4 * step * vsqrt(load<double>(scaled_width + j));
        store(skew + j, load<double>(skew + j) + x.variance * load<double>(units->size + j) / run);
      });
    }
  }

  const Index m, n;
  const Array columns, precision, strength, variance, cavity, cavity_var, slope, at_fixed_point;
  const Array of_mean, skews;
  const double doubt, cap, floor, uncapped, stable_up_to, difference;
  std::unique_ptr<Units> units;
  const double* data = nullptr;  // the columns of the signal's matrix
  Buffer<double> weights, image, others;
  Buffer<double> var, width, given, ratio, strengths, moved, scaled_width, skew;
  std::vector<Index> members;
  Buffer<double> block, shifts;
  std::unique_ptr<Elimination<double>> factor;
};

inline void run_set_adjoint(Call& call) {
  Team team(call, call.count("signals"));
  team.run([&] {
    SetAdjoint adjoint(call);
    for (Index b; (b = team.claim()) >= 0;) adjoint.solve(b);
  });
}
