// The sites on z = F w, for measurements that are known, missing, or known to lie beyond an edge.
// It is the counterpart of `TiedLiftedForm` and of `Lifted` on an `Interval`, in a signal's units.

template <class T>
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
        forth(call, "transform_forth", problem.matrices, m, rows),
        back(call, "transform_back", problem.matrices, rows, m),
        room(call.number("room")) {}

  const Index m;
  // `side` is 1 above the edge, -1 below it, and 0 at it.
  const Array edge, side, noise_var, mask, unit;
  const Array mean, variance, inclusion, cavity, site, cavity_var, site_var;
  const Packed<T> forth, back;
  const double room;
};

template <class T>
struct CensoredSites {
  using V = Vec<T>;

  CensoredSites(const Censoring<T>& call, Index rows)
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
    std::fill_n(&live[0], m, T(1));
  }

  // `floor`, `cap` and `flat` are the limits of a variance over the squared unit.
  void load_signal(Index b, double scale, double floor, double cap, double flat) {
    const auto shrink = [=](Index) { return 1 / scale; };
    read<T>(call.edge, b, m, edge, shrink);
    read<T>(call.side, b, m, side, [](Index) { return 1.0; });
    read<T>(call.mask, b, m, mask, [](Index) { return 1.0; });
    read<T>(call.noise_var, b, m, noise, [=](Index) { return 1 / (scale * scale); });
    read<T>(call.cavity, b, m, cavity, shrink);
    std::fill_n(&site[0], m, T(0));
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
    for (Index i = 0; i < m; i += LANES<T>) {
      const V mu = load<T>(cavity + i), a = load<T>(site + i), at = load<T>(edge + i);
      const V sign = load<T>(side + i), var = T(width) + load<T>(noise + i);
      const V seen = load<T>(mask + i), shrink = seen * T(width) / var, gap = at - mu;
      Tilted<V> tail{};
      if (has_edges) tail = positive_part(Tilted<V>{V{}, -sign * gap, var, V{}}, Tail::get());
      const V tilted = mu + shrink * (gap + sign * tail.mean);
      const V point = T(-0.5) * (gap * gap / var + vlog(var) + T(LOG_TAU)) - T(log_scale);
      store(mean + i, tilted);
      const V kept = seen > 0 ? load<T>(noise + i) / var : all(T(1));
      const V spread = kept * T(width) + shrink * shrink * sign * sign * tail.variance;
      store(tilted_var + i, spread);
      total += load<T>(live + i) * spread;
      const V way = load<T>(live + i) * (tilted - a - T(share) * (mu - a)) * T(1 / unit);
      worst = vmax(worst, vabs(way));
      square += way * way;
      along_last += way * load<T>(last_move + i);
      store(last_move + i, way);
      logs += seen * (sign == 0 ? point : tail.log_normalizer);
      offsets += load<T>(live + i) * (mu - a) * (mu - a);
    }
    variance = std::min(std::max(double(sum(total)) / m, least / 2), most * width / (most + width));
    move = {sum(square), sum(along_last)};
    const double both = width + tie;
    energy =
        -sum(logs) - (sum(offsets) / both + m * (std::log(both) + LOG_TAU)) / 2 - m * log_scale;
    return std::max(std::abs(variance - share * width) / wide, double(largest(worst)));
  }

  void set_sites(double damping) {
    const double share = tie / (tie + width);
    const double damped = (variance + damping * (share * width - variance)) / width;
    const double ratio = damped / std::max(1 - damped, damped * width / most);
    for (Index i = 0; i < m; ++i) {
      const T present = site[i] + T(share) * (cavity[i] - site[i]);
      const T kept = mean[i] + T(damping) * (present - mean[i]);
      site[i] = kept + T(ratio) * (kept - cavity[i]);
    }
    tie = ratio * width;
  }

  const Censoring<T>& call;
  const Index m;
  Buffer<T> edge, side, noise, mask, live, site, cavity, mean, tilted_var, last_move, weights;
  bool has_edges = false;
  Move move;
  double tie = 0, width = 0, variance = 0, energy = 0;
  double unit = 0, wide = 0, least = 0, most = 0, flattest = 0, log_scale = 0;
};
