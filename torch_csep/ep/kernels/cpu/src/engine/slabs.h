// The tilt of the built-in priors: the counterpart of factors/slabs.py.

enum Family { GAUSSIAN, NON_NEGATIVE, MIXTURE };
constexpr Index MOST_COMPONENTS = 8;

// A prior's parameters. If they are `uniform`, one vector of each serves all coordinates.
template <class T>
struct Slabs {
  static constexpr Index GATE_ROWS = 2, COMPONENT_ROWS = 3;

  Slabs(Family family, Index components, bool uniform, Index n)
      : family(family),
        components(components),
        uniform(uniform),
        width(padded(uniform ? 1 : n)),
        values((GATE_ROWS + COMPONENT_ROWS * components) * width) {}
  template <class U>
  explicit Slabs(const Slabs<U>& other)
      : family(other.family),
        components(other.components),
        uniform(other.uniform),
        width(other.width),
        values(other.values, other.values.size) {}

  T* off() const { return values; }         // log(1 - rho)
  T* on() const { return values + width; }  // log(rho)
  // The log of a component's weight, over its mass if it is cut off.
  T* weight(Index k) const { return values + (GATE_ROWS + COMPONENT_ROWS * k) * width; }
  T* loc(Index k) const { return weight(k) + width; }
  T* var(Index k) const { return loc(k) + width; }

  // The counterpart of `Prior.unit`, squared.
  T unit_var(Index j) const {
    const Index at = uniform ? 0 : j;
    T largest = 0;
    for (Index k = 0; k < components; ++k)
      largest = std::max(largest, var(k)[at] + loc(k)[at] * loc(k)[at]);
    return largest;
  }

  Family family;
  Index components;
  bool uniform;
  Index width;
  Buffer<T> values;
};

// The normal hazard at d >= 0 is d + 1 / (d + rest). This is a Chebyshev series for `rest`, from
// which the moments of a tail follow without cancellation.
struct Tail {
  static constexpr int TERMS = 28;
  static constexpr double KNEE = 3.5;
  double series[TERMS] = {};

  Tail() {
    // The continued fraction has so many terms. Below that distance it converges too slowly.
    constexpr int DEPTH = 600;
    constexpr double NEAR = 1.5;
    for (int node = 0; node < TERMS; ++node) {
      const double angle = std::acos(-1.0) * (node + 0.5) / TERMS;
      const double d = KNEE * (1 + std::cos(angle)) / (1 - std::cos(angle));
      double rest = 0;
      for (int k = DEPTH; k > 1; --k) rest = k / (d + rest);
      const double hazard = 2 * std::exp(-(d * d + LOG_TAU) / 2) / std::erfc(d / std::sqrt(2.0));
      if (d < NEAR) rest = 1 / (hazard - d) - d;
      for (int k = 0; k < TERMS; ++k)
        series[k] += (k ? 2 : 1) * rest * (d + KNEE) * std::cos(k * angle) / TERMS;
    }
  }
  static const Tail& get() {
    static const Tail tail;
    return tail;
  }

  template <class V, class T = Scalar<V>>
  INLINE V rest(V d) const {
    const V inverse = 1 / (d + T(KNEE)), t = (d - T(KNEE)) * inverse;
    constexpr int LAST_IN_SINGLE = 10;
    V a{}, b{};
#pragma GCC unroll 28
    for (int k = Format<T>::SINGLE ? LAST_IN_SINGLE : TERMS - 1; k > 0; --k) {
      const V next = (t + t) * a + (T(series[k]) - b);
      b = a;
      a = next;
    }
    return (t * a + (T(series[0]) - b)) * inverse;
  }
};

// Log normalisers lack the constant -log(2 pi) / 2.
template <class V>
struct Tilted {
  V log_normalizer, mean, variance, inclusion;
};

// Keep the part of a Normal above zero.
template <class V, class T = Scalar<V>>
INLINE Tilted<V> positive_part(const Tilted<V>& whole, const Tail& table) {
  const V std = vsqrt(whole.variance), z = whole.mean / std, depth = vabs(z);
  const V rest = table.rest(depth), tail = 1 / (depth + rest), far = depth + tail;
  const V log_density = (z * z + T(LOG_TAU)) * T(-0.5), density = vexp(log_density);
  const V mass = 1 - density / far, hazard = density / mass, log = vlog(z < 0 ? far : mass);
  const V first = z < 0 ? tail : z + hazard;
  const V second = z < 0 ? tail * (rest - tail) : 1 - hazard * first;
  return {whole.log_normalizer + (z < 0 ? log_density - log : log), std * first,
          whole.variance * second, V{}};
}

// One component times a cavity, with all that does not depend on the cavity's mean.
template <class V, class T = Scalar<V>>
struct Component {
  V level, loc, curvature, shrink, variance;

  INLINE void prepare(const Slabs<T>& slabs, Index k, Index j, V width) {
    const V var = load<T>(slabs.var(k) + j), total = var + width, precision = 1 / total;
    level = load<T>(slabs.weight(k) + j) - T(0.5) * vlog(total);
    loc = load<T>(slabs.loc(k) + j);
    curvature = T(-0.5) * precision;
    shrink = var * precision;
    variance = shrink * width;
  }
  INLINE Tilted<V> operator()(V mean) const {
    const V offset = mean - loc;
    return {level + curvature * offset * offset, loc + shrink * offset, variance, V{}};
  }
};

// The whole prior times cavities of a given width, for one vector of coordinates.
template <class T, Family FAMILY>
class Tilt {
  using V = Vec<T>;

 public:
  explicit Tilt(const Slabs<T>& slabs) : slabs(slabs), table(Tail::get()) {}

  INLINE void set_width(V cavity_var) {
    width = cavity_var;
    curvature = T(-0.5) / width;
    level = T(-0.5) * vlog(width);
  }
  INLINE void set_coordinates(Index j) {
    on = load<T>(slabs.on() + j);
    off = load<T>(slabs.off() + j) + level;
    for (Index k = 0; k < (FAMILY == MIXTURE ? slabs.components : 1); ++k)
      parts[k].prepare(slabs, k, j, width);
  }
  // The slab's moments, with the larger log normaliser and the log odds of slab and spike.
  INLINE Tilted<V> branches(V cavity) const {
    const Tilted<V> part = slab(cavity);
    const V in = on + part.log_normalizer, out = off + curvature * cavity * cavity;
    return {vmax(in, out), part.mean, part.variance, in - out};
  }
  // The same, once the log odds have become the inclusion.
  static INLINE Tilted<V> mixed(const Tilted<V>& x) {
    const V mean = x.inclusion * x.mean;
    return {x.log_normalizer - vlog(vmax(x.inclusion, 1 - x.inclusion)), mean,
            x.inclusion * x.variance + mean * (x.mean - mean), x.inclusion};
  }

 private:
  INLINE Tilted<V> slab(V cavity) const {
    if constexpr (FAMILY == GAUSSIAN) return parts[0](cavity);
    if constexpr (FAMILY == NON_NEGATIVE) return positive_part(parts[0](cavity), table);
    V top = parts[0](cavity).log_normalizer, shares[MOST_COMPONENTS], total{}, mean{}, variance{};
    for (Index k = 1; k < slabs.components; ++k) top = vmax(top, parts[k](cavity).log_normalizer);
    for (Index k = 0; k < slabs.components; ++k) {
      const Tilted<V> part = parts[k](cavity);
      shares[k] = vexp(part.log_normalizer - top);
      total += shares[k];
      mean += shares[k] * part.mean;
    }
    mean /= total;
    for (Index k = 0; k < slabs.components; ++k) {
      const V offset = parts[k](cavity).mean - mean;
      variance += shares[k] * (parts[k].variance + offset * offset);
    }
    return {top + vlog(total), mean, variance / total, V{}};
  }

  const Slabs<T>& slabs;
  const Tail& table;
  V width{}, curvature{}, level{}, on{}, off{};
  Component<V> parts[FAMILY == MIXTURE ? MOST_COMPONENTS : 1] = {};
};

// Call visit(j, tilted) for each vector of n coordinates. `width` is one cavity variance for all,
// or points to one for each. What `visit` does not read is not computed.
template <Family FAMILY, class T, class Width, class Visit>
INLINE void tilt_as(const Slabs<T>& slabs, const T* cavity, Width width, Index n, Visit& visit) {
  constexpr bool TIED = std::is_same_v<Width, T>;
  Tilt<T, FAMILY> tilt(slabs);
  const bool uniform = slabs.uniform;
  if constexpr (TIED) {
    tilt.set_width(all(width));
    tilt.set_coordinates(0);
  }
  // Short loops overlap their rounds, where one long loop would wait for each exponential.
  constexpr Index L = LANES<T>, GROUP = 32;
  Vec<T> top[GROUP], mean[GROUP], variance[GROUP], odds[GROUP];
  for (Index first = 0; first < n; first += GROUP * L) {
    const Index count = std::min(GROUP, (n - first + L - 1) / L);
    for (Index g = 0, j = first; g < count; ++g, j += L) {
      if constexpr (!TIED) tilt.set_width(load<T>(width + j));
      if (!TIED || !uniform) tilt.set_coordinates(uniform ? 0 : j);
      const Tilted<Vec<T>> x = tilt.branches(load(cavity + j));
      top[g] = x.log_normalizer;
      mean[g] = x.mean;
      variance[g] = x.variance;
      odds[g] = x.inclusion;
    }
    for (Index g = 0; g < count; ++g) odds[g] = vexp(odds[g]);
    for (Index g = 0; g < count; ++g) odds[g] /= 1 + odds[g];
    for (Index g = 0; g < count; ++g)
      visit(first + g * L, tilt.mixed({top[g], mean[g], variance[g], odds[g]}));
  }
}
template <class T, class Width, class Visit>
INLINE void tilt(const Slabs<T>& slabs, const T* cavity, Width width, Index n, Visit visit) {
  if (slabs.family == GAUSSIAN) tilt_as<GAUSSIAN>(slabs, cavity, width, n, visit);
  if (slabs.family == NON_NEGATIVE) tilt_as<NON_NEGATIVE>(slabs, cavity, width, n, visit);
  if (slabs.family == MIXTURE) tilt_as<MIXTURE>(slabs, cavity, width, n, visit);
}
