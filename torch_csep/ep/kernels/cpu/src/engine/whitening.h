// The counterpart of gaussian/whitening.py, for wide matrices whose Gram matrix is well
// conditioned.

// It works in the precision T, which must be no less than that of the data.
template <class T>
class Whitener {
  // Rounding can take a leverage of one so far from it.
  static constexpr double ONE_WITHIN = 1000 * std::numeric_limits<T>::epsilon();

 public:
  explicit Whitener(const Call& call)
      : count(call.count("matrices")),
        m(call.count("m")),
        n(call.count("n")),
        F(call.whole("F", count, m * n)),
        scales(call.input("scales", count, n)),
        profile(call.whole("profile", count, n)),
        transform(call.whole("transform", count, m * m)),
        basis(call.whole("basis", count, m * n)),
        gain(call.whole("gain", count, m)),
        kurtosis(call.whole("kurtosis", count, n)),
        log_jacobian(call.whole("log_jacobian", count)),
        condition(call.number("condition")),
        extreme(call.number("extreme")),
        unevenness(call.number("unevenness")),
        weak(call.number("weak")),
        no_overlap(call.number("no_overlap")),
        rounds(call.count("rounds")),
        step(std::max<Index>(1, call.count("sampling_step"))),
        stride(padded(n) + LINE / sizeof(T)),
        size(n),
        scaled(m * stride),
        white(m * stride) {}

  // Returns whether the Gram matrix is conditioned well enough.
  bool run(Index g) {
    write(profile, g, n, [&](Index j) { return scales(g, j); });
    double unit = load_rows(g);
    const Index r = kept.size();
    if (!r) return false;
    Eigen<T> eigen(r);
    const auto gram_row = [&](Index i) { return eigen.row(i); };
    find_gram<T>(scaled, r, n, stride, gram_row);
    for (Index round = 0; round < rounds; ++round) {
      const Outcome outcome = equalise(g, eigen, round);
      if (outcome == FAILED) return false;
      if (outcome == EVEN) break;
      unit = load_rows(g);
      if (Index(kept.size()) != r) return false;
      find_gram<T>(scaled, r, n, stride, gram_row);
    }
    if (!eigen.solve()) return false;

    double* rows = transform.row<double>(g);
    std::fill_n(rows, m * m, 0.0);
    double total = 0, inverses = 0, logs = 0;
    for (Index k = 0; k < r; ++k) {
      const double value = eigen.values[k];
      if (!(value > 0)) return false;
      total += value;
      inverses += 1 / value;
      logs += std::log(value * unit * unit);
      T* vector = eigen.vector(k);
      const T factor = T(1 / std::sqrt(value));
      for (Index i = 0; i < r; ++i) vector[i] *= factor;
      for (Index i = 0; i < r; ++i) rows[k * m + kept[i]] = vector[i] * (1 / unit);
    }
    if (!(inverses < condition)) return false;
    write(gain, g, m, [&](Index k) { return k < r ? 1 / (eigen.values[k] * unit * unit) : 0; });
    store_basis(g, eigen);
    log_jacobian.set(g, 0, -logs / 2);
    store_kurtosis(g, r, eigen.values, total / m);
    return true;
  }

  const Index count, m, n;

 private:
  enum Outcome { EVEN, RESCALED, FAILED };

  // Set `scaled` to the rows under the profile, over the largest of their norms, and return that
  // norm. So any data suit single precision. A row of zeros, such as a missing one, is left out.
  double load_rows(Index g) {
    const double* given = F.row<double>(g);
    for (Index j = 0; j < n; ++j) size[j] = std::sqrt(profile(g, j));
    Buffer<double> row(n);
    double largest_square = 0;
    kept.clear();
    for (Index i = 0; i < m; ++i) {
      for (Index j = 0; j < n; ++j) row[j] = given[i * n + j] * size[j];
      const double square = dot<double>(row, row, n);
      if (square > 0) kept.push_back(i);
      largest_square = std::max(largest_square, square);
    }
    const double unit = std::sqrt(largest_square);
    for (Index k = 0; k < Index(kept.size()); ++k)
      for (Index j = 0; j < n; ++j)
        scaled[k * stride + j] = T(given[kept[k] * n + j] * size[j] * (1 / unit));
    return unit;
  }

  // One round of `equalised_profile`.
  Outcome equalise(Index g, const Eigen<T>& gram, Index round) const {
    Elimination<T> elimination(gram.n, padded(n));
    for (Index k = 0; k < gram.n; ++k) {
      std::copy_n(gram.row(k), gram.n, elimination.left(k));
      std::copy_n(scaled + k * stride, n, elimination.right(k));
    }
    elimination.run();
    // The pivots already bound the condition from below.
    if (!(dot<T>(elimination.per_pivot, elimination.per_pivot, gram.n) < condition)) return FAILED;
    const T* leverage = elimination.precision;
    const auto odds = [&](double x) { return 1 / (1 / std::clamp(x, extreme, 1 - extreme) - 1); };
    const double seen = std::count_if(leverage, leverage + n, [](T x) { return x > 0; });
    const double level = odds(gram.n / seen);
    // No scale moves a leverage of zero or of one.
    const double highest = 1 - std::max(extreme * extreme, ONE_WITHIN);
    Buffer<double> factor(n);
    double worst = 1;
    for (Index j = 0; j < n; ++j) {
      factor[j] = leverage[j] > 0 && leverage[j] < highest ? level / odds(leverage[j]) : 1;
      worst = std::max({worst, factor[j], 1 / factor[j]});
    }
    if (!(std::log(worst) >= (round ? unevenness / 2 : unevenness))) return EVEN;
    write(profile, g, n, [&](Index j) { return profile(g, j) * factor[j]; });
    return RESCALED;
  }

  // Set `white` to the scaled eigenvectors times `scaled`. The basis is that without the profile.
  void store_basis(Index g, const Eigen<T>& eigen) {
    const Index r = eigen.n;
    Product<T> product;
    for (Index k = 0; k < r; ++k) product.add(eigen.vector(k), white + k * stride);
    product.run(Panels<T>(r, n, [&](Index i, Index j) { return scaled[i * stride + j]; }), 0);
    Buffer<double> per_size(n);
    for (Index j = 0; j < n; ++j) per_size[j] = 1 / size[j];
    double* out = basis.row<double>(g);
    for (Index k = 0; k < r; ++k)
      for (Index j = 0; j < n; ++j) out[k * n + j] = white[k * stride + j] * per_size[j];
    std::fill(out + r * n, out + m * n, 0.0);
  }

  // The counterpart of `kurtosis_of` in verdict.py, from the r eigenvalues and their mean.
  void store_kurtosis(Index g, Index r, const T* values, double mean) const {
    const Index chosen = (n + step - 1) / step;
    Buffer<T> soft(r);
    for (Index k = 0; k < r; ++k) soft[k] = T(values[k] / (values[k] + weak * mean));
    Buffer<T> norm(n);
    for (Index k = 0; k < r; ++k)
      for (Index j = 0; j < n; ++j)
        norm[j] += soft[k] * white[k * stride + j] * white[k * stride + j];
    for (Index j = 0; j < n; ++j) norm[j] = norm[j] > 0 ? 1 / std::sqrt(norm[j]) : 0;
    Buffer<float> left(chosen * r), overlap(chosen * padded(n));
    Product<float> overlaps;
    for (Index i = 0; i < chosen; ++i) {
      for (Index k = 0; k < r; ++k)
        left[i * r + k] = float(white[k * stride + i * step] * soft[k] * norm[i * step]);
      overlaps.add(left + i * r, overlap + i * padded(n));
    }
    overlaps.run(
        Panels<float>(r, n, [&](Index k, Index j) { return white[k * stride + j] * norm[j]; }), 0);
    Buffer<float> squares(n), fourths(n), own(chosen);
    for (Index i = 0; i < chosen; ++i) {
      float* row = overlap + i * padded(n);
      row[i * step] = 0;
      const float total = dot<float>(row, row, n);
      for (Index j = 0; j < n; ++j) {
        row[j] *= row[j];
        squares[j] += row[j];
        fourths[j] += row[j] * row[j];
      }
      own[i] = ratio(dot<float>(row, row, n), total, n - 1);
    }
    write(kurtosis, g, n, [&](Index j) {
      return j % step ? ratio(fourths[j], squares[j], chosen) : own[j / step];
    });
  }
  // The kurtosis of so many overlaps, from the sums of their fourth powers and of their squares.
  float ratio(float fourths, float squares, Index terms) const {
    return terms * fourths / std::pow(squares + no_overlap, 2);
  }

  const Array F, scales, profile, transform, basis, gain, kurtosis, log_jacobian;
  const double condition, extreme, unevenness, weak, no_overlap;
  const Index rounds, step, stride;
  Buffer<double> size;  // the root of the profile
  Buffer<T> scaled, white;
  std::vector<Index> kept;  // the rows that are not zero
};

// The result is one if all matrices have been factorised, and else zero.
template <class T>
void run_whitening(Call& call) {
  Team team(call, call.count("matrices"));
  std::atomic<bool> sound{true};
  team.run([&] {
    Whitener<T> whitener(call);
    for (Index g; sound && (g = team.claim()) >= 0;)
      if (!whitener.run(g)) sound = false;
  });
  team.report({double(sound)});
}
