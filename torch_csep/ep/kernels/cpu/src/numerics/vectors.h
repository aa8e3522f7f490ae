// Vectors of numbers, and elementary functions on them. They use the compiler's vector extension.

#define INLINE inline __attribute__((always_inline))

template <class T>
struct Vectors {
  using Word = std::conditional_t<sizeof(T) == 4, std::uint32_t, std::uint64_t>;
  typedef T Real __attribute__((vector_size(VECTOR_BYTES)));
  typedef T Unaligned __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(T))));
  typedef Word Bits __attribute__((vector_size(VECTOR_BYTES)));
};
template <class T>
using Vec = typename Vectors<T>::Real;
template <class V>
using Scalar = std::decay_t<decltype(V{}[0])>;
template <class T>
constexpr Index LANES = VECTOR_BYTES / sizeof(T);

// Rows are padded to whole cache lines of floats, and so to whole vectors of any kind.
constexpr Index LINE = 64;
constexpr Index padded(Index n) { return (n + 15) / 16 * 16; }

// Zeros that start at a cache line.
template <class T>
class Buffer {
 public:
  explicit Buffer(Index n = 0) : size(padded(n)), store(size + LINE / sizeof(T)) {
    const auto address = reinterpret_cast<std::uintptr_t>(store.data());
    start = store.data() + (-address % LINE) / sizeof(T);
  }
  template <class U>
  Buffer(const Buffer<U>& other, Index n) : Buffer(n) {
    for (Index j = 0; j < n; ++j) start[j] = static_cast<T>(other[j]);
  }
  Buffer(const Buffer& other) : Buffer(other, other.size) {}
  Buffer(Buffer&&) = default;
  Buffer& operator=(Buffer&&) = default;
  operator T*() const { return start; }

  Index size;

 private:
  std::vector<T> store;
  T* start;
};

template <class T>
INLINE Vec<T> load(const T* x) {
  return *reinterpret_cast<const typename Vectors<T>::Unaligned*>(x);
}
// Unlike a memcpy, this is known to leave pointers and sizes as they are.
template <class V>
INLINE void store(Scalar<V>* x, V v) {
  *reinterpret_cast<typename Vectors<Scalar<V>>::Unaligned*>(x) = v;
}
template <class T>
INLINE Vec<T> all(T x) {
  return x - Vec<T>{};
}
// If a is NaN, so is the result.
template <class V>
INLINE V vmax(V a, V b) {
  return b > a ? b : a;
}
template <class V>
INLINE V vmin(V a, V b) {
  return b < a ? b : a;
}
template <class V>
INLINE V vabs(V a) {
  return vmax(a, -a);
}
template <class V>
INLINE V vsqrt(V a) {
  for (Index k = 0; k < LANES<Scalar<V>>; ++k) a[k] = std::sqrt(a[k]);
  return a;
}

// A bit for each lane, which is set if the lane is above the bound.
template <class V>
INLINE unsigned lanes_above(V v, Scalar<V> bound) {
  unsigned bits = 0;
#if defined(__x86_64__)
  if constexpr (sizeof v[0] == 4 && sizeof v >= 32) {
    typedef Scalar<V> Eight __attribute__((vector_size(32)));
    Eight parts[sizeof v / 32];
    std::memcpy(parts, &v, sizeof v);
    for (unsigned k = 0; k < sizeof v / 32; ++k)
      bits |= __builtin_ia32_movmskps256((Eight)(parts[k] > bound)) << 8 * k;
    return bits;
  }
#endif
  for (Index k = 0; k < LANES<Scalar<V>>; ++k) bits |= unsigned(v[k] > bound) << k;
  return bits;
}

// Combine the lanes by halves.
template <bool LARGEST, class V>
INLINE Scalar<V> fold(V v) {
  constexpr int HALF = sizeof v / sizeof v[0] / 2;
  if constexpr (HALF == 1) {
    return LARGEST ? std::max(v[0], v[1]) : v[0] + v[1];
  } else {
    typedef Scalar<V> Half __attribute__((vector_size(sizeof v / 2)));
    Half a{}, b{};
#pragma GCC unroll 8
    for (int k = 0; k < HALF; ++k) {
      a[k] = v[k];
      b[k] = v[HALF + k];
    }
    return fold<LARGEST>(LARGEST ? vmax(a, b) : a + b);
  }
}
template <class V>
INLINE Scalar<V> sum(V v) {
  return fold<false>(v);
}
template <class V>
INLINE Scalar<V> largest(V v) {
  return fold<true>(v);
}

template <class T>
struct Format {
  static constexpr bool SINGLE = sizeof(T) == 4;
  static constexpr int MANTISSA = SINGLE ? 23 : 52, BIAS = SINGLE ? 127 : 1023;
  static constexpr T LN2 = T(0.69314718055994530942), RANGE = (BIAS - 3) * LN2;
  // Adding it rounds to a whole number, which then stands in the lowest bits.
  static constexpr T ROUNDER = T(1.5) * T(std::uint64_t(1) << MANTISSA);
};

// exp(x). It is zero where that would underflow, and stays finite where it would overflow.
template <class V, class T = Scalar<V>>
INLINE V vexp(V x) {
  using F = Format<T>;
  using Bits = typename Vectors<T>::Bits;
  const V within = vmin(x, all(F::RANGE));
  const V shifted = within * (1 / F::LN2) + F::ROUNDER, n = shifted - F::ROUNDER;
  const V rest = within - n * T(0.693359375) + n * T(2.121944400546905827679e-4);
  constexpr int DEGREE = F::SINGLE ? 6 : 12;
  // The even and the odd terms are summed side by side.
  double factorial = 1;
  for (int k = 2; k <= DEGREE; ++k) factorial *= k;
  V even = all(T(1 / factorial)), odd = all(T(1 / (factorial /= DEGREE)));
#pragma GCC unroll 6
  for (int k = DEGREE - 1; k > 1; k -= 2) {
    even = even * (rest * rest) + T(1 / (factorial /= k));
    odd = odd * (rest * rest) + T(1 / (factorial /= k - 1));
  }
  const V series = 1 + (rest * odd + even * (rest * rest));
  const V power = (V)(((Bits)shifted + F::BIAS) << F::MANTISSA);
  return x < -F::RANGE ? V{} : series * power;
}

// log(x), for a positive, finite x.
template <class V, class T = Scalar<V>>
INLINE V vlog(V x) {
  using F = Format<T>;
  using Bits = typename Vectors<T>::Bits;
  const Bits one = (Bits)all(T(1)), rounder = (Bits)all(F::ROUNDER);
  const Bits exponent = ((Bits)x + (one - (Bits)all(T(0.70710678118654752)))) >> F::MANTISSA;
  const V near = (V)((Bits)x - (exponent << F::MANTISSA) + one), t = (near - 1) / (near + 1);
  V series{};
#pragma GCC unroll 12
  for (int k = F::SINGLE ? 4 : 10; k >= 0; --k) series = series * (t * t) + T(2) / T(2 * k + 1);
  return ((V)(exponent + rounder) - (F::ROUNDER + F::BIAS)) * F::LN2 + t * series;
}

template <class V>
INLINE V sigmoid(V x) {
  const V odds = vexp(x);
  return odds / (1 + odds);
}

// These two read and write up to the next whole vector.
template <class T>
INLINE T dot(const T* a, const T* b, Index n) {
  constexpr Index L = LANES<T>;
  Vec<T> total[4] = {};
  Index j = 0;
  for (; j + 3 * L < n; j += 4 * L)
#pragma GCC unroll 4
    for (int k = 0; k < 4; ++k) total[k] += load(a + j + k * L) * load(b + j + k * L);
  for (; j < n; j += L) total[0] += load(a + j) * load(b + j);
  return sum((total[0] + total[1]) + (total[2] + total[3]));
}
template <class T>
INLINE void add_multiple(T* to, T factor, const T* x, Index n) {
  for (Index j = 0; j < n; j += LANES<T>) store(to + j, load<T>(to + j) + factor * load(x + j));
}

// The same for a sum of `count` rows, four at a time.
template <class T, class Factor, class Row>
INLINE void add_multiples(T* to, Index count, Factor factor, Row row, Index n) {
  Index i = 0;
  for (; i + 4 <= count; i += 4) {
    const T f[] = {T(factor(i)), T(factor(i + 1)), T(factor(i + 2)), T(factor(i + 3))};
    const T* x[] = {row(i), row(i + 1), row(i + 2), row(i + 3)};
    for (Index j = 0; j < n; j += LANES<T>)
      store(to + j, load<T>(to + j) + f[0] * load(x[0] + j) + f[1] * load(x[1] + j) +
                        f[2] * load(x[2] + j) + f[3] * load(x[3] + j));
  }
  for (; i < count; ++i) add_multiple<T>(to, T(factor(i)), row(i), n);
}

// Row i of an array, times a factor for each entry.
template <class T, class Factor>
void read(const Array& array, Index i, Index n, T* to, Factor factor) {
  array.typed(i, [&, step = array.across](auto* from) {
    for (Index j = 0; j < n; ++j) to[j] = static_cast<T>(from[j * step] * factor(j));
  });
}
template <class Value>
void write(const Array& array, Index i, Index n, Value value) {
  array.typed(i, [&, step = array.across](auto* to) {
    for (Index j = 0; j < n; ++j) to[j * step] = static_cast<std::decay_t<decltype(*to)>>(value(j));
  });
}
