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
    score = Buffer<double>(size()), own = Buffer<double>(size());
    for (Index i = 0; i < size(); ++i) {
      const T* row = gram.row(sites[i].column);
      for (Index l = 0; l <= i; ++l) coupling[i * stride + l] = row[sites[l].column] * (1 / noise);
      score[i] = overlap[sites[i].column] / noise;
    }
    for (Index i = 0; i < size(); ++i) {
      const Site site = sites[i];
      sites[i] = {site.column};
      if (site.var > 0) move(i, site.mean, site.var);
    }
  }

  Index size() const { return sites.size(); }
  double entry(Index i, Index l) const { return coupling[std::max(i, l) * stride + std::min(i, l)]; }
  double mean(Index i) const { return sites[i].mean + sites[i].var * score[i]; }
  Cavity cavity(Index i, double floor) const {
    const double both = 1 / entry(i, i);
    return {sites[i].mean + score[i] * both, std::max(both - sites[i].var, floor)};
  }
  // The log evidence, less that of no columns.
  double evidence() const { return log_ratio - (log_det + std::log(volume)) / 2; }

  // Only the lower triangle is kept up to date.
  void move(Index i, double mean, double var) {
    const double shift = mean - sites[i].mean, wider = var - sites[i].var, q = entry(i, i);
    const double factor = 1 + wider * q, gain = wider / factor, rest = score[i] - q * shift;
    log_ratio += shift * (score[i] - q * shift / 2) + gain * rest * rest / 2;
    if (volume *= factor; !(volume < 1e100 && volume > 1e-100)) log_det += std::log(volume), volume = 1;
    for (Index l = 0; l < size(); ++l) own[l] = entry(i, l);
    add_multiple<double>(score, -shift - gain * rest, own, size());
    for (Index l = 0; wider != 0 && l < size(); ++l)
      add_multiple<double>(coupling + l * stride, -gain * own[l], own, l + 1);
    sites[i].mean = mean, sites[i].var = var;
  }

  std::vector<Site> sites;

 private:
  Index stride = 0;
  Buffer<double> coupling, score, own;
  double log_ratio = 0, log_det = 0, volume = 1;
};
