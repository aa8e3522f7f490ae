// The twin of gaussian/whitening.py, for wide matrices whose Gram matrix is well conditioned.

// The eigenvectors have the precision T, but the basis is their exact product with F.
template <class T>
class Whitener {
  static constexpr Index FIGURES = 5;

 public:
  explicit Whitener(const Call& call)
      : count(call.count("matrices")),
        m(call.count("m")),
        n(call.count("n")),
        F(call.whole("F", count, m * n)),
        profile(call.input("profile", count, n)),
        transform(call.whole("transform", count, m * m)),
        basis(call.whole("basis", count, m * n)),
        gain(call.whole("gain", count, m)),
        figures(call.whole("figures", count, FIGURES)),
        extreme(call.number("extreme")),
        weak(call.number("weak")),
        sample(std::max<Index>(1, call.count("sample"))),
        stride(padded(n) + LINE / sizeof(T)),
        size(n),
        product_rows(m * stride),
        scaled(m * stride),
        white(m * stride) {
    for (const Array& x : {transform, basis}) x.prefer_large_pages();
  }

  // The figures are the Gram matrix's condition, the log Jacobian, the effective rank, the largest
  // excess of a column's leverage, and the coherence.
  void run(Index g) {
    figures.set(g, 0, INF);
    const double unit = load_rows(g);
    const Index r = kept.size();
    if (!r) return;
    Eigen<T> eigen(r);
    Product<T> product;
    for (Index i = 0; i < r; ++i) product.add(scaled + i * stride, eigen.row(i));
    product.run(Panels<T>(n, r, [&](Index j, Index i) { return scaled[i * stride + j]; }), 0);
    if (!eigen.solve()) return;

    double* rows = transform.row<double>(g);
    std::fill_n(rows, m * m, 0.0);
    double total = 0, squares = 0, inverses = 0, logs = 0;
    for (Index k = 0; k < r; ++k) {
      const double value = eigen.values[k];
      if (!(value > 0)) return;
      total += value;
      squares += value * value;
      inverses += 1 / value;
      logs += std::log(value * unit * unit);
      const double factor = 1 / (unit * std::sqrt(value));
      for (Index i = 0; i < r; ++i) rows[k * m + kept[i]] = eigen.vector(k)[i] * factor;
    }
    write(gain, g, m, [&](Index k) { return k < r ? 1 / (eigen.values[k] * unit * unit) : 0; });
    store_basis(g, r);
    const double found[] = {inverses, -logs / 2, total * total / squares, excess(r),
                            coherence(r, eigen.values, total / m)};
    write(figures, g, FIGURES, [&](Index k) { return found[k]; });
  }

  const Index count, m, n;

 private:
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

  // Multiply F by the first r rows of the transform. `white` gets the same under the profile.
  void store_basis(Index g, Index r) {
    const double *given = F.row<double>(g), *rows = transform.row<double>(g);
    Product<double> exact;
    for (Index k = 0; k < r; ++k) exact.add(rows + k * m, product_rows + k * stride);
    exact.run(Panels<double>(m, n, [&](Index i, Index j) { return given[i * n + j]; }), 0);
    double* out = basis.row<double>(g);
    for (Index k = 0; k < r; ++k) {
      const double* row = product_rows + k * stride;
      std::copy_n(row, n, out + k * n);
      for (Index j = 0; j < n; ++j) white[k * stride + j] = T(row[j] * size[j]);
    }
    std::fill(out + r * n, out + m * n, 0.0);
  }

  // The squared norms of the whitened columns, with a weight for each row.
  template <class Weight>
  Buffer<T> column_squares(Index r, Weight weight) const {
    Buffer<T> squares(n);
    for (Index k = 0; k < r; ++k) {
      const T *row = white + k * stride, own = T(weight(k));
      for (Index j = 0; j < n; j += LANES<T>)
        store(squares + j, load<T>(squares + j) + own * load(row + j) * load(row + j));
    }
    return squares;
  }

  double excess(Index r) const {
    const Buffer<T> leverage = column_squares(r, [](Index) { return 1; });
    const auto logit = [&](double x) {
      return -std::log(1 / std::clamp(x, extreme, 1 - extreme) - 1);
    };
    const auto [least, most] = std::minmax_element(leverage + 0, leverage + n);
    return std::max(logit(*most) - logit(double(r) / n), logit(double(r) / n) - logit(*least));
  }

  double coherence(Index r, const T* values, double mean) const {
    const Index step = (n + sample - 1) / sample, chosen = (n + step - 1) / step;
    Buffer<T> soft(r);
    for (Index k = 0; k < r; ++k) soft[k] = T(values[k] / (values[k] + weak * mean));
    const Buffer<T> norm = column_squares(r, [&](Index k) { return soft[k]; });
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
    double total = 0;
    for (Index i = 0; i < chosen; ++i) {
      float* row = overlap + i * padded(n);
      row[i * step] = 0;
      Vec<float> top{};
      for (Index j = 0; j < n; j += LANES<float>) top = vmax(top, vabs(load(row + j)));
      total += std::pow(largest(top), 2);
    }
    return total / chosen;
  }

  const Array F, profile, transform, basis, gain, figures;
  const double extreme, weak;
  const Index sample, stride;
  Buffer<double> size;  // the root of the profile
  Buffer<double> product_rows;
  Buffer<T> scaled, white;
  std::vector<Index> kept;  // the rows that are not zero
};

template <class T>
void run_whitening(Call& call) {
  Team team(call, call.count("matrices"));
  team.run([&] {
    Whitener<T> whitener(call);
    for (Index g; (g = team.claim()) >= 0;) whitener.run(g);
  });
}
