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
        sample(std::max<Index>(1, call.count("sample"))) {
    for (const Array& x : {transform, basis}) x.prefer_large_pages();
  }

  // The figures are the Gram matrix's condition, the log Jacobian, the effective rank, the largest
  // excess of a column's leverage, and the coherence.
  void run(Index g) const {
    const Index stride = padded(n) + LINE / sizeof(double);
    const double* given = F.row<double>(g);
    Buffer<double> size(n), scaled(m * stride), white(m * stride);
    std::vector<Index> kept;  // a row of zeros, such as a missing one, only pads
    for (Index j = 0; j < n; ++j) size[j] = std::sqrt(profile(g, j));
    for (Index i = 0; i < m; ++i) {
      double* row = scaled + kept.size() * stride;
      for (Index j = 0; j < n; ++j) row[j] = given[i * n + j] * size[j];
      if (dot(row, row, n) > 0) kept.push_back(i);
    }
    const Index r = kept.size();
    figures.set(g, 0, INF);
    if (!r) return;
    Eigen<T> eigen(r);
    // With a diagonal of about one, any data suit single precision.
    double unit = 0;
    for (Index i = 0; i < r; ++i)
      unit = std::max(unit, dot(scaled + i * stride, scaled + i * stride, n));
    Buffer<T> left(r * n);
    Product<T> gram;
    for (Index i = 0; i < r; ++i) {
      const double *row = scaled + i * stride, factor = 1 / std::sqrt(unit);
      for (Index j = 0; j < n; ++j) left[i * n + j] = T(row[j] * factor);
      gram.add(left + i * n, eigen.row(i));
    }
    gram.run(Panels<T>(n, r, [&](Index j, Index i) { return left[i * n + j]; }), 0);
    double total = 0, squares = 0, inverses = 0, logs = 0;
    if (!eigen.solve()) return;

    double *rows = transform.row<double>(g), *out = basis.row<double>(g);
    std::fill_n(rows, m * m, 0.0);
    std::fill(out + r * n, out + m * n, 0.0);
    Buffer<double> values(eigen.values, r), vectors(r * r);
    Product<double> product;
    write(gain, g, m, [&](Index k) { return k < r ? 1 / (values[k] *= unit) : 0; });
    for (Index k = 0; k < r; ++k) {
      const double value = values[k], factor = 1 / std::sqrt(value);
      if (!(value > 0)) return;
      total += value;
      squares += value * value;
      inverses += 1 / value;
      logs += std::log(value);
      for (Index i = 0; i < r; ++i)
        rows[k * m + kept[i]] = vectors[k * r + i] = eigen.vector(k)[i] * factor;
      product.add(vectors + k * r, white + k * stride);
    }
    product.run(Panels<double>(r, n, [&](Index i, Index j) { return scaled[i * stride + j]; }), 0);
    for (Index j = 0; j < n; ++j) size[j] = 1 / size[j];
    for (Index k = 0; k < r; ++k)
      for (Index j = 0; j < n; ++j) out[k * n + j] = white[k * stride + j] * size[j];
    const double found[] = {unit * inverses, -logs / 2, total * total / squares,
                            excess(white, stride, r),
                            coherence(white, stride, r, values, total / m)};
    write(figures, g, FIGURES, [&](Index k) { return found[k]; });
  }

  const Index count, m, n;

 private:
  double excess(const double* white, Index stride, Index r) const {
    Buffer<double> leverage(n);
    for (Index k = 0; k < r; ++k)
      for (Index j = 0; j < n; ++j) leverage[j] += std::pow(white[k * stride + j], 2);
    const auto logit = [&](double x) {
      return -std::log(1 / std::clamp(x, extreme, 1 - extreme) - 1);
    };
    const auto [least, most] = std::minmax_element(leverage + 0, leverage + n);
    return std::max(logit(*most) - logit(double(r) / n), logit(double(r) / n) - logit(*least));
  }

  double coherence(const double* white, Index stride, Index r, const double* values,
                   double mean) const {
    const Index step = (n + sample - 1) / sample, chosen = (n + step - 1) / step;
    Buffer<double> soft(r), norm(n);
    for (Index k = 0; k < r; ++k) {
      soft[k] = values[k] / (values[k] + weak * mean);
      for (Index j = 0; j < n; ++j) norm[j] += soft[k] * std::pow(white[k * stride + j], 2);
    }
    for (Index j = 0; j < n; ++j) norm[j] = norm[j] > 0 ? 1 / std::sqrt(norm[j]) : 0;
    Buffer<float> left(chosen * r), overlap(chosen * padded(n));
    Product<float> product;
    for (Index i = 0; i < chosen; ++i) {
      for (Index k = 0; k < r; ++k)
        left[i * r + k] = float(white[k * stride + i * step] * soft[k] * norm[i * step]);
      product.add(left + i * r, overlap + i * padded(n));
    }
    product.run(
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
  const Index sample;
};

template <class T>
void run_whitening(Call& call) {
  const Whitener<T> whitener(call);
  Team team(call, whitener.count);
  team.run([&] {
    for (Index g; (g = team.claim()) >= 0;) whitener.run(g);
  });
}
