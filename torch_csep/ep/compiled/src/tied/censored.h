// The sites on z = F w, for measurements that are known, missing, or known to lie beyond an edge.
// It is the twin of `TiedLiftedForm` and of `Lifted` on an `Interval`, in a signal's units.

struct Censoring {
  Censoring(const Call& call, const Problem& problem, Index rows)
      : m(problem.m),
        edge(call.input("edge", problem.signals, m)),
        side(call.input("side", problem.signals, m)),
        noise_var(call.input("z_noise_var", problem.signals, m)),
        mask(call.input("z_mask", problem.signals, m)),
        unit(call.input("z_unit", problem.signals)),
        mean(call.whole("z_mean", problem.signals, m)),
        variance(call.whole("z_variance", problem.signals, m)),
        inclusion(call.whole("z_inclusion", problem.signals, m)),
        cavity(call.whole("z_cavity", problem.signals, m)),
        site(call.whole("z_site", problem.signals, m)),
        cavity_var(call.whole("z_cavity_var", problem.signals, m)),
        site_var(call.whole("z_site_var", problem.signals, m)),
        back(call, "transform_back", problem.matrices, rows, m),
        room(call.number("room")) {}

  const Index m;
  // `side` is 1 above the edge, -1 below it, and 0 at it.
  const Array edge, side, noise_var, mask, unit;
  const Array mean, variance, inclusion, cavity, site, cavity_var, site_var;
  const Packed<double> back;
  const double room;
};

struct CensoredSites {
  using V = Vec<double>;

  CensoredSites(const Censoring& call, Index rows)
      : call(call),
        m(call.m),
        edge(m),
        side(m),
        noise(m),
        mask(m),
        live(m),
        site(m),
        cavity(m),
        mean(m),
        tilted_var(m),
        last_move(m),
        weights(rows) {
    std::fill_n(&live[0], m, 1.0);
  }

  // `floor`, `cap` and `flat` are the limits of a variance over the squared unit.
  void load_signal(Index b, double scale, double floor, double cap, double flat) {
    const auto shrink = [=](Index) { return 1 / scale; };
    read<double>(call.edge, b, m, edge, shrink);
    read<double>(call.side, b, m, side, [](Index) { return 1.0; });
    read<double>(call.mask, b, m, mask, [](Index) { return 1.0; });
    read<double>(call.noise_var, b, m, noise, [=](Index) { return 1 / (scale * scale); });
    read<double>(call.cavity, b, m, cavity, shrink);
    std::fill_n(&site[0], m, 0.0);
    has_edges = std::any_of(side + 0, side + m, [](double x) { return x != 0; });
    unit = call.unit(b) / scale;
    wide = call.room * unit * unit;
    log_scale = std::log(scale);
    least = floor * unit * unit;
    most = cap * wide;
    flattest = flat * wide;
    tie = 0;
    set_width(call.cavity_var(b, 0) / (scale * scale));
    tilt();
    set_sites(0);
  }
  void store_signal(Index b, double scale) const {
    write(call.mean, b, m, [&](Index i) { return mean[i] * scale; });
    write(call.variance, b, m, [&](Index i) { return tilted_var[i] * scale * scale; });
    write(call.inclusion, b, m, [](Index) { return 0.0; });
    write(call.cavity, b, m, [&](Index i) { return cavity[i] * scale; });
    write(call.site, b, m, [&](Index i) { return site[i] * scale; });
    write(call.cavity_var, b, m, [&](Index) { return width * scale * scale; });
    write(call.site_var, b, m, [&](Index) { return tie * scale * scale; });
  }
  void set_width(double var) { width = std::clamp(var, least, flattest); }

  // Set the tilted moments and this side's part of the free energy, and return the residual.
  double tilt() {
    const double share = tie / (tie + width);
    V total{}, worst{}, square{}, along_last{}, logs{}, offsets{};
    for (Index i = 0; i < m; i += LANES<double>) {
      const V mu = load<double>(cavity + i), a = load<double>(site + i),
              at = load<double>(edge + i);
      const V sign = load<double>(side + i), var = width + load<double>(noise + i);
      const V seen = load<double>(mask + i), shrink = seen * width / var, gap = at - mu;
      Tilted<V> tail{};
      if (has_edges) tail = positive_part(Tilted<V>{V{}, -sign * gap, var, V{}}, Tail::get());
      const V tilted = mu + shrink * (gap + sign * tail.mean);
      const V point = -0.5 * (gap * gap / var + vlog(var) + LOG_TAU) - log_scale;
      store(mean + i, tilted);
      const V spread = (1 - shrink) * width + shrink * shrink * sign * sign * tail.variance;
      store(tilted_var + i, spread);
      total += load<double>(live + i) * spread;
      const V way = load<double>(live + i) * (tilted - a - share * (mu - a)) * (1 / unit);
      worst = vmax(worst, vabs(way));
      square += way * way;
      along_last += way * load<double>(last_move + i);
      store(last_move + i, way);
      logs += seen * (sign == 0 ? point : tail.log_normalizer);
      offsets += load<double>(live + i) * (mu - a) * (mu - a);
    }
    variance = std::min(std::max(sum(total) / m, least / 2), most * width / (most + width));
    move = {sum(square), sum(along_last)};
    const double both = width + tie;
    energy =
        -sum(logs) - (sum(offsets) / both + m * (std::log(both) + LOG_TAU)) / 2 - m * log_scale;
    return std::max(std::abs(variance - share * width) / wide, largest(worst));
  }

  void set_sites(double damping) {
    const double share = tie / (tie + width);
    const double damped = (variance + damping * (share * width - variance)) / width;
    const double ratio = damped / std::max(1 - damped, damped * width / most);
    for (Index i = 0; i < m; ++i) {
      const double kept = mean[i] + damping * (site[i] + share * (cavity[i] - site[i]) - mean[i]);
      site[i] = kept + ratio * (kept - cavity[i]);
    }
    tie = ratio * width;
  }

  const Censoring& call;
  const Index m;
  Buffer<double> edge, side, noise, mask, live, site, cavity, mean, tilted_var, last_move, weights;
  bool has_edges = false;
  Move move;
  double tie = 0, width = 0, variance = 0, energy = 0;
  double unit = 0, wide = 0, least = 0, most = 0, flattest = 0, log_scale = 0;
};
