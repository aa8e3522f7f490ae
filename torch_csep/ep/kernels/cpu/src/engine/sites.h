// The counterpart of loop/sweep.py where each coordinate has its own variance. The Gaussian half of
// a sweep is left to the class that derives from this: it sets the cavities.

template <class T>
class Sites {
  using V = Vec<T>;

 public:
  // The sites have means of zero.
  Sites(const StepArguments& call, const WorkingUnits<T>& units)
      : size(call.problem.n),
        stride((size + LANES<T> - 1) / LANES<T> * LANES<T>),
        prior(units.rough),
        memory(VECTORS * stride),
        cap(T(call.cap)),
        flat(T(call.flat)) {
    T* next = memory;
    for (T** x :
         {&site, &site_var, &cavity, &cavity_var, &present, &present_var, &tilted, &tilted_var,
          &inclusion, &wanted_var, &unit_var, &floor, &resolution, &square_size, &last_move}) {
      *x = next;
      next += stride;
    }
    for (T* x : {cavity_var, unit_var, floor}) std::fill_n(x, stride, T(1));
    const double room = call.problem.wide_span / call.problem.fine_span;
    for (Index i = 0; i < size; ++i) {
      resolution[i] = units.rough_resolution[i];
      const double fine = 1 / std::pow(units.resolution[i], 2);
      unit_var[i] = T(std::min(units.slabs.unit_var(i), room * fine));
      floor[i] = T(call.floor * fine);
      square_size[i] = T(std::pow(units.size[i] / units.size[0], 2));
    }
  }

  // Tilt the cavities, and return the residual. With `hold`, only the means need to match.
  double match(bool hold = false, T redistribution = 0) {
    tilt<T>(prior, cavity, cavity_var + 0, size, [&](Index i, const Tilted<V>& x) {
      store(tilted + i, load(resolution + i) > 0 ? x.mean : V{});
      store(tilted_var + i, x.variance);
      store(inclusion + i, x.inclusion);
      store(wanted_var + i, vmin(vmax(x.variance, load(floor + i) * T(0.5)), widest(i)));
    });
    if (redistribution > 0) redistribute(redistribution);
    V worst{}, total{}, square{}, along_last{}, variances{};
    V relative_square{}, of_wanted{}, of_present{};
    for (Index i = 0; i < stride; i += LANES<T>) {
      const auto live = load(resolution + i) > 0;
      const V wanted = load(wanted_var + i), unit = load(unit_var + i);
      const V gap = load(tilted + i) - load(present + i), way = gap * load(resolution + i);
      const V of_var = vabs(wanted - load(present_var + i)) / unit;
      const V mismatch = hold ? vabs(way) : vmax(vabs(way), live ? of_var : V{});
      worst = vmax(worst, mismatch);
      total += mismatch + wanted;
      square += way * way;
      along_last += way * load(last_move + i);
      variances += live ? wanted * load(square_size + i) : V{};
      store(last_move + i, way);
      const V weight = 1 / load(cavity_var + i);
      relative_square += live ? weight * gap * gap : V{};
      of_wanted += live ? weight * wanted : V{};
      of_present += live ? weight * load(present_var + i) : V{};
    }
    move = {sum(square), sum(along_last), sum(relative_square), sum(of_wanted),
            sum(hold ? of_wanted : of_present)};
    total_variance = sum(variances);
    return std::isfinite(sum(total)) ? largest(worst) : std::nan("");
  }

  // The counterpart of `next_sites`.
  void step(T share, bool hold = false) {
    for (Index i = 0; i < stride; i += LANES<T>) {
      const auto live = load(resolution + i) > 0;
      const V mean = load(present + i) + share * (load(tilted + i) - load(present + i));
      const V var = load(present_var + i) + share * (load(wanted_var + i) - load(present_var + i));
      const V width = load(cavity_var + i);
      const V matched = var / vmax(1 - var / width, var / (cap * load(unit_var + i)));
      const V own = hold ? load(site_var + i) : matched;
      store(site_var + i, live ? own : V{});
      store(site + i, live ? mean + own / width * (mean - load(cavity + i)) : V{});
    }
  }

  // The counterpart of `starting_sites`: those that match the cavities as they are.
  void start() {
    for (Index i = 0; i < stride; i += LANES<T>) {
      store(cavity_var + i, limited(load(cavity_var + i), i));
      store(present + i, V{});
      store(present_var + i, V{});
    }
    match();
    step(1);
  }

  // After `match`: what an EM step reads. Of the misfit it has only the part that the spread of the
  // Gaussian adds to that of its mean.
  Sums sums(double noise_var) const {
    Sums total{double(size)};
    for (Index i = 0; i < size; ++i) {
      total.nonzeros += inclusion[i];
      total.power += (tilted_var[i] + tilted[i] * tilted[i]) / prior.unit_var(i);
      total.misfit += noise_var * present_var[i] / cavity_var[i];
    }
    return total;
  }

  // Give the prior these values, from those that it had. The limits follow its scale.
  void set_values(const Learner& learner, const Values& old, const Values& values) {
    learner.apply(prior, old, values);
    const T factor = T(values.growth / old.growth);
    for (Index i = 0; i < size; ++i) {
      unit_var[i] *= factor;
      floor[i] *= factor;
      resolution[i] /= std::sqrt(factor);
    }
  }

  const Index size, stride;
  T *site, *site_var, *cavity, *cavity_var, *present, *tilted, *tilted_var, *inclusion;
  Move move;
  double total_variance = 0;

 protected:
  // Cavity variances from coordinate i on, within their limits.
  V limited(V var, Index i) const {
    return vmin(vmax(var, load(floor + i)), flat * load(unit_var + i));
  }

  Slabs<T> prior;
  T *present_var, *wanted_var, *unit_var;

 private:
  static constexpr Index VECTORS = 15;

  // The largest marginal variances that capped sites can give, from coordinate i on.
  V widest(Index i) const {
    const V width = load(cavity_var + i), most = cap * load(unit_var + i);
    return most * (width / (most + width));
  }

  // Hand this share of the variance that the cap removes to the coordinates that have room for it.
  void redistribute(T share) {
    V lost{}, room{};
    for (Index i = 0; i < stride; i += LANES<T>) {
      const V weight = load(resolution + i) > 0 ? 1 / load(cavity_var + i) : V{};
      lost += weight * (load(tilted_var + i) - load(wanted_var + i));
      room += weight * (widest(i) - load(wanted_var + i));
    }
    if (!(sum(lost) > 0)) return;
    const T way = share * std::min(sum(lost) / sum(room), T(1));
    for (Index i = 0; i < stride; i += LANES<T>)
      store(wanted_var + i, load(wanted_var + i) + way * (widest(i) - load(wanted_var + i)));
  }

  Buffer<T> memory;
  const T cap, flat;
  T *floor, *square_size, *last_move;
  T* resolution;  // zero on the padding
};
