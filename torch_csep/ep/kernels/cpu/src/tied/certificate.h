// The counterpart of support/certificate.py. It passes the clear cases, and leaves the rest to
// that.

class Certificate {
  static constexpr int BLOCK = 4;    // columns are multiplied in fours
  static constexpr Index SPARE = 8;  // room for a support to grow

 public:
  Certificate(const Call& call, const Problem& problem)
      : point_cavity(call.number("point_cavity")),
        problem(problem),
        m(problem.m),
        stride(padded(m)),
        columns(call.whole("columns", problem.matrices, problem.n * stride)),
        power_rows(call.whole("power", problem.matrices, problem.n)),
        probes(call.whole("probes", 2, m)),
        likely(call.number("likely")),
        roundings(call.number("roundings")),
        near_span(call.number("near_span")),
        faint(call.number("faint")),
        rounds(call.count("rounds")),
        discrete(call.count("discrete")),
        meetings(problem.n),
        residual(m),
        step(m),
        values(m),
        spare(m) {}

  // Try the likeliest columns. If they prove themselves, write w and return the free energy.
  double prove(const Units& units, const double* y, const double* inclusion, Index rank,
               double* w) {
    const Index n = problem.n, most = rank - (rank < n);
    data = columns.row<double>(units.matrix);
    powers = power_rows.row<double>(units.matrix);
    if (problem.matrices == 1 && n <= MOST_TABULATED && ++proofs == n / COLUMNS_PER_PROOF)
      tabulate();
    wanted.clear();
    support.clear();
    for (Index j = 0; j < n; ++j)
      if (inclusion[j] > likely) wanted.push_back(j);
    // Doubtful columns go last, where they are cheap to drop.
    std::partition(wanted.begin(), wanted.end(), [&](Index j) { return inclusion[j] > SURE; });
    const double allowed = std::pow(problem.precision, 2) * dot(y, y, m);
    for (Index round = 0; round < rounds && Index(wanted.size()) <= most; ++round) {
      if (!factorise()) break;
      std::copy_n(y, m, &residual[0]);
      fit(values);
      if (!(dot<double>(residual, residual, m) <= allowed)) {
        const Index missing = likeliest_other();
        if (missing < 0) break;
        wanted.push_back(missing);
        continue;
      }
      wanted.clear();
      for (Index k = 0; k < size(); ++k)
        if (values[k] * values[k] * power(support[k]) > allowed / roundings)
          wanted.push_back(support[k]);
      if (wanted.size() < support.size()) continue;
      for (Index k = 0; k < size(); ++k)
        if (values[k] * values[k] * power(support[k]) < faint * faint * allowed) return INF;
      if ((discrete && has_repeats()) || is_replaceable() || is_loose()) break;
      std::fill_n(w, n, 0.0);
      for (Index k = 0; k < size(); ++k) w[support[k]] = values[k];
      return free_energy(units, w);
    }
    return INF;
  }

  const double point_cavity;  // stands in for a cavity of no width

 private:
  // Below this share of a column's squared norm outside the others, torch must decide.
  static constexpr double CLEAR_PIVOT = 1e-5;
  static constexpr double SURE = 0.99;
  // Above this one, least squares needs no second pass.
  static constexpr double HEALTHY_PIVOT = 0.2;
  // Rounding in F' F cannot account for this squared product of a probe with a column of norm one.
  static constexpr double CLEAR_OVERLAP = 1e-12;
  // F' F costs about one proof for so many columns. Beyond so many, it falls out of the cache.
  static constexpr Index COLUMNS_PER_PROOF = 8, MOST_TABULATED = 1024;

  Index size() const { return support.size(); }
  const double* column(Index j) const { return data + j * stride; }
  double power(Index j) const { return powers[j]; }
  // Column k of the Cholesky factor, below the diagonal. Zeros stand above it.
  double* below(Index k) { return &factor[k * capacity]; }

  // Bring the Gram matrix and its Cholesky factor up to the wanted columns. The rows of those that
  // keep their place are not worked out again.
  bool factorise() {
    Index from = 0;
    if (Index(wanted.size()) <= capacity)
      from = std::mismatch(wanted.begin(), wanted.end(), support.begin(), support.end()).first -
             wanted.begin();
    support = wanted;
    if (size() > capacity) {
      capacity = padded(size() + SPARE);
      roots.resize(capacity);
      gram = Buffer<double>(capacity * capacity);
      factor = Buffer<double>(capacity * capacity);
    }
    from = from / LANES<double> * LANES<double>;
    if (table.size) {
      for (Index k = 0; k < size(); ++k)
        for (Index i = std::max(from, k); i < size(); ++i)
          gram[k * capacity + i] = table_row(support[k])[support[i]];
    } else {
      for (Index i = from / BLOCK * BLOCK; i < size(); i += BLOCK)
        for (Index k = 0; k <= i; k += BLOCK) multiply_columns(support, i, k, gram, capacity);
    }
    healthy = true;
    for (Index k = 0; k < size(); ++k) {
      const Index first = std::max(from, k / LANES<double> * LANES<double>);
      double* own = below(k);
      std::copy(gram + k * capacity + first, gram + k * capacity + padded(size()), own + first);
      for (Index i = first; i < size(); i += LANES<double>) {
        Vec<double> rest[BLOCK] = {load<double>(own + i), {}, {}, {}};
        Index p = 0;
        for (; p + BLOCK <= k; p += BLOCK)
          for (int x = 0; x < BLOCK; ++x)
            rest[x] -= below(p + x)[k] * load<double>(below(p + x) + i);
        for (; p < k; ++p) rest[0] -= below(p)[k] * load<double>(below(p) + i);
        store(own + i, rest[0] + rest[1] + rest[2] + rest[3]);
      }
      if (k >= from) roots[k] = 1 / std::sqrt(own[k]);
      const double pivot = 1 / (roots[k] * roots[k] * power(support[k]));
      if (!(pivot > CLEAR_PIVOT)) return false;
      healthy &= pivot > HEALTHY_PIVOT;
      for (Index i = first; i < padded(size()); ++i)
        own[i] = i > k && i < size() ? own[i] * roots[k] : 0;
    }
    return true;
  }

  // Work out F' F, and below it the products of the first probe with F. Its entries have the very
  // bits that each proof would find, so no answer depends on the rest of the batch.
  void tabulate() {
    const Index n = problem.n;
    table = Buffer<double>((padded(n) + 1) * padded(n));
    others.resize(n);
    std::iota(others.begin(), others.end(), 0);
    for (Index i = 0; i < n; i += BLOCK)
      for (Index k = 0; k < n; k += BLOCK) multiply_columns(others, i, k, table, padded(n));
    read<double>(probes, 0, m, residual, [](Index) { return 1.0; });
    for (Index j = 0; j < n; ++j) table_row(n)[j] = dot<double>(column(j), residual, m);
  }
  double* table_row(Index j) const { return table + j * padded(problem.n); }

  // Four rows by four columns of the Gram matrix of these columns, whose rows are so far apart.
  void multiply_columns(const std::vector<Index>& columns, Index i, Index k, double* out,
                        Index apart) const {
    const Index last = columns.size() - 1;
    const double *left[BLOCK], *right[BLOCK];
    for (int x = 0; x < BLOCK; ++x) {
      left[x] = column(columns[std::min(i + x, last)]);
      right[x] = column(columns[std::min(k + x, last)]);
    }
    Vec<double> sums[BLOCK * BLOCK] = {};
    for (Index j = 0; j < m; j += LANES<double>)
#pragma GCC unroll 16
      for (int x = 0; x < BLOCK * BLOCK; ++x)
        sums[x] += load(left[x % BLOCK] + j) * load(right[x / BLOCK] + j);
#pragma GCC unroll 16
    for (int x = 0; x < BLOCK * BLOCK; ++x)
      out[(k + x / BLOCK) * apart + i + x % BLOCK] = sum(sums[x]);
  }

  // Take out of `residual` what the support explains, with these coefficients.
  void fit(double* x) {
    std::fill_n(x, size(), 0.0);
    for (int pass = 0; pass < (healthy ? 1 : 2); ++pass) {
      for (Index k = 0; k < size(); ++k) step[k] = dot<double>(column(support[k]), residual, m);
      solve_for_step();
      for (Index k = 0; k < size(); ++k) x[k] += step[k];
      add_multiples<double>(
          residual, size(), [&](Index k) { return -step[k]; },
          [&](Index k) { return column(support[k]); }, m);
    }
  }

  // Multiply `step` by the inverse of the Gram matrix.
  void solve_for_step() {
    for (Index k = 0; k < size(); ++k) {
      step[k] *= roots[k];
      add_multiple<double>(step, -step[k], below(k), size());
    }
    std::fill(step + size(), step + padded(size()), 0.0);
    for (Index k = size(); k--;)
      step[k] = (step[k] - dot<double>(below(k), step, size())) * roots[k];
  }

  void list_others() {
    others.resize(problem.n);
    std::iota(others.begin(), others.end(), 0);
    for (const Index j : support) others[j] = -1;
    others.erase(std::remove(others.begin(), others.end(), -1), others.end());
  }
  double least_overlap() const { return near_span * problem.precision; }
  double overlap(Index j) const {
    return std::pow(dot<double>(column(j), residual, m), 2) / power(j);
  }
  Index likeliest_other() {
    list_others();
    Index best = -1;
    double top = 0;
    for (const Index j : others)
      if (const double x = overlap(j); x > top) {
        top = x;
        best = j;
      }
    return best;
  }

  // Whether the support's columns so nearly cancel that y leaves their coefficients open.
  bool is_loose() {
    if (healthy) return false;
    read<double>(probes, 0, m, residual, [](Index) { return 1.0; });
    for (Index k = 0; k < size(); ++k) step[k] = dot<double>(column(support[k]), residual, m);
    solve_for_step();
    double square = 0;
    for (Index k = 0; k < size(); ++k) square += step[k] * step[k] * power(support[k]);
    return !(square * problem.precision < near_span);
  }

  // Whether another column may lie in the support's span: no probe outside that span meets it.
  bool is_replaceable() {
    if (table.size && first_probe_meets_all()) return false;
    list_others();
    for (Index k = 0; k < probes.rows && !others.empty(); ++k) {
      read<double>(probes, k, m, residual, [](Index) { return 1.0; });
      fit(spare);
      const auto met = [&](Index j) { return overlap(j) > least_overlap(); };
      others.erase(std::remove_if(others.begin(), others.end(), met), others.end());
    }
    return !others.empty();
  }

  // The same for the first probe alone, from F' F. It is quicker, but has fewer digits.
  bool first_probe_meets_all() {
    const Index n = problem.n;
    std::copy_n(table_row(n), n, &meetings[0]);
    for (Index k = 0; k < size(); ++k) step[k] = meetings[support[k]];
    solve_for_step();
    add_multiples<double>(
        meetings, size(), [&](Index k) { return -step[k]; },
        [&](Index k) { return table_row(support[k]); }, n);
    for (const Index j : support) meetings[j] = INF;
    const double clear = std::max(CLEAR_OVERLAP, least_overlap());
    Index met = 0;
    for (Index j = 0; j < n; ++j) met += meetings[j] * meetings[j] > clear * power(j);
    return met == n;
  }

  bool has_repeats() {
    for (Index k = 0; k < size(); ++k) spare[k] = std::abs(values[k]);
    std::sort(spare + 0, spare + size());
    for (Index k = 1; k < size(); ++k)
      if (spare[k] - spare[k - 1] < std::sqrt(problem.precision) * spare[k]) return true;
    return false;
  }

  // It is infinite if the prior forbids w.
  double free_energy(const Units& units, const double* w) const {
    const Slabs<double>& slabs = units.slabs;
    double total = 0;
    for (Index j = 0; j < problem.n; ++j) total -= w[j] ? 0 : slabs.off()[slabs.uniform ? 0 : j];
    for (Index k = 0; k < size(); ++k) {
      const Index j = support[k], at = slabs.uniform ? 0 : j;
      if (slabs.family == NON_NEGATIVE && w[j] < 0) return INF;
      double density = 0;
      for (Index c = 0; c < slabs.components; ++c) {
        const double offset = w[j] / units.size[j] - slabs.loc(c)[at], var = slabs.var(c)[at];
        density += std::exp(slabs.weight(c)[at] - offset * offset / (2 * var)) / std::sqrt(var);
      }
      total += LOG_TAU / 2 - slabs.on()[at] - std::log(density * roots[k] / units.size[j]);
    }
    return total;
  }

  const Problem& problem;
  const Index m, stride;
  const Array columns, power_rows, probes;
  const double likely, roundings, near_span, faint;
  const Index rounds;
  const bool discrete;  // F takes few values, so equal non-zeros may hide a rival support
  Buffer<double> meetings, table;
  Index proofs = 0;
  const double *data = nullptr, *powers = nullptr;
  Index capacity = 0;
  bool healthy = true;
  std::vector<Index> wanted, support, others;
  std::vector<double> roots;  // one over the factor's diagonal
  Buffer<double> gram, factor, residual, step, values, spare;
};
