// Full EP on a few columns, one site at a time. Unlike parallel updates, these do not overshoot
// together on columns that resemble each other. All other columns have sites of zero.

class Sequential {
 public:
  struct Site {
    Index column;
    double mean = 0, var = 0;
  };
  struct Cavity {
    double mean, var;
  };

  // Work out F' C^-1 F and F' C^-1 (y - F a) for the present sites.
  template <class T>
  void rebuild(Gram<T>& gram, const T* overlap, double noise) {
    stride = padded(size()) + 8, log_ratio = 0, log_det = 0, volume = 1;
    if (coupling.size < size() * stride) coupling = Buffer<double>(size() * stride);
    score = Buffer<double>(size()), diagonal = Buffer<double>(size());
    moves = Buffer<double>(2 * BATCH * stride), pending = 0;
    for (Index i = 0; i < size(); ++i) {
      const T* row = gram.row(sites[i].column);
      for (Index l = 0; l <= i; ++l) coupling[i * stride + l] = row[sites[l].column] * (1 / noise);
      diagonal[i] = coupling[i * stride + i], score[i] = overlap[sites[i].column] / noise;
    }
    for (Index i = 0; i < size(); ++i) {
      const Site site = sites[i];
      sites[i] = {site.column};
      if (site.var > 0) move(i, site.mean, site.var);
    }
  }

  Index size() const { return sites.size(); }
  // It is valid after `flush`.
  double entry(Index i, Index l) const {
    return coupling[std::max(i, l) * stride + std::min(i, l)];
  }
  double mean(Index i) const { return sites[i].mean + sites[i].var * score[i]; }
  Cavity cavity(Index i, double floor) const {
    const double both = 1 / diagonal[i];
    return {sites[i].mean + score[i] * both, std::max(both - sites[i].var, floor)};
  }
  // The log evidence, less that of no columns.
  double evidence() const { return log_ratio - (log_det + std::log(volume)) / 2; }

  void move(Index i, double mean, double var) {
    const double shift = mean - sites[i].mean, wider = var - sites[i].var, q = diagonal[i];
    const double factor = 1 + wider * q, gain = wider / factor, rest = score[i] - q * shift;
    log_ratio += shift * (score[i] - q * shift / 2) + gain * rest * rest / 2;
    if (volume *= factor; !(volume < 1e100 && volume > 1e-100))
      log_det += std::log(volume), volume = 1;
    double* own = moves + pending * stride;
    std::copy_n(coupling + i * stride, i, own);
    for (Index l = i; l < size(); ++l) own[l] = coupling[l * stride + i];
    double factors[BATCH];
    for (Index p = 0; p < pending; ++p) factors[p] = gains[p] * moves[p * stride + i];
    for (Index l = 0; l < size(); l += LANES<double>) {
      Vec<double> x = load(own + l);
      for (Index p = 0; p < pending; ++p) x -= factors[p] * load<double>(moves + p * stride + l);
      store(own + l, x), store(score + l, load<double>(score + l) - (shift + gain * rest) * x);
      store(diagonal + l, load<double>(diagonal + l) - gain * x * x);
    }
    sites[i].mean = mean, sites[i].var = var, gains[pending] = gain;
    if (wider != 0 && ++pending == BATCH) flush();
  }

  // Bring the lower triangle up to date with a batch of moves, in one pass over it.
  void flush() {
    if (!pending) return;
    std::fill(gains + pending, gains + BATCH, 0.0), pending = 0;
    for (Index p = 0; p < BATCH; ++p)
      for (Index l = 0; l < size(); l += LANES<double>)
        store(moves + (BATCH + p) * stride + l, gains[p] * load<double>(moves + p * stride + l));
    for (Index l = 0; l < size(); l += LANES<double>) {
      Vec<double> right[BATCH];
      for (Index p = 0; p < BATCH; ++p) right[p] = load<double>(moves + (BATCH + p) * stride + l);
      for (Index i = l; i < size(); ++i) {
        Vec<double> x = load<double>(coupling + i * stride + l);
#pragma GCC unroll 8
        for (Index p = 0; p < BATCH; ++p) x -= moves[p * stride + i] * right[p];
        store(coupling + i * stride + l, x);
      }
    }
  }

  std::vector<Site> sites;

 private:
  static constexpr Index BATCH = 8;

  Index stride = 0, pending = 0;
  Buffer<double> coupling, diagonal, score, moves;
  double gains[BATCH] = {};
  double log_ratio = 0, log_det = 0, volume = 1;
};
