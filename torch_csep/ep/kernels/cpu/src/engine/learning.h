// The counterpart of loop/em.py and `Gated.refit`, for one rho, one scale and one noise level.

// What an EM step reads, for one signal or added up over those that share their values.
struct Sums {
  double coordinates = 0, nonzeros = 0, power = 0;  // `power` is E|w|^2 over the slab's variance
  double measurements = 0, misfit = 0;

  Sums& operator+=(const Sums& x) {
    coordinates += x.coordinates;
    nonzeros += x.nonzeros;
    power += x.power;
    measurements += x.measurements;
    misfit += x.misfit;
    return *this;
  }
};

struct Values {
  double logit = 0, growth = 1, noise_var = 0;  // `growth` multiplies the slab's first variance
};

struct Learner {
  explicit Learner(const Call& call)
      : rho(call.flag("learn_rho")),
        scale(call.flag("learn_scale")),
        noise(call.flag("learn_noise")),
        any(rho || scale || noise),
        shared(call.flag("learn_shared")),
        parsimony(any ? call.number("parsimony") : 0),
        rarest(any ? call.number("rarest") : 0),
        drift(any ? call.number("drift") : 0) {
    if (!any) return;
    const Index signals = call.count("signals");
    new_logit = call.whole("new_logit", signals);
    new_growth = call.whole("new_growth", signals);
    new_noise_var = call.whole("new_noise_var", signals);
  }

  // Update the values, and return how far they moved, as a residual.
  double step(Values& values, const Sums& sums) const {
    const double n = sums.coordinates, mass = sums.nonzeros / n;
    double before = sums.nonzeros, count = before, growth = 1;
    if (rho) {
      before = n / (1 + std::exp(-values.logit));
      const double share = mass / (1 + parsimony * (1 - mass) / (1 + before));
      count = n * std::clamp(share, rarest, 1 - rarest);
      values.logit = std::log(count / (n - count));
    }
    if (scale) values.growth *= growth = (sums.power / n + rarest) / (mass + rarest);
    double moved =
        (std::abs(count - before) + count * std::abs(std::log(growth)) / 2) / (1 + count);
    if (noise) {
      const double noise_var = std::max(sums.misfit / std::max(sums.measurements, 1.0),
                                        std::numeric_limits<double>::min());
      moved = std::max(moved, std::abs(std::log(noise_var / values.noise_var)));
      values.noise_var = noise_var;
    }
    return moved / drift;
  }

  // Give a prior these values, from those that it had.
  template <class T>
  void apply(Slabs<T>& slabs, const Values& old, const Values& values) const {
    if (rho) std::fill_n(slabs.on(), slabs.width, T(log_sigmoid(values.logit)));
    if (rho) std::fill_n(slabs.off(), slabs.width, T(log_sigmoid(-values.logit)));
    const T factor = T(values.growth / old.growth);
    for (Index j = 0; j < slabs.width; ++j) slabs.var(0)[j] *= factor;
  }

  // Hand back what signal b has learned.
  void store_values(Index b, const Values& values) const {
    if (!any) return;
    new_logit.set(b, 0, values.logit);
    new_growth.set(b, 0, values.growth);
    new_noise_var.set(b, 0, values.noise_var);
  }

  const bool rho, scale, noise, any, shared;
  const double parsimony, rarest, drift;

 private:
  Array new_logit, new_growth, new_noise_var;
};
