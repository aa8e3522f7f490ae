// Products in 16-bit integers, which are good to about four digits. AVX2 makes them about 1.5 times
// as fast as those of floats, and AVX-512 twice as fast if the processor has its extension VNNI. No
// other instruction set has been shown to gain, so none uses them.

inline bool rounding_pays() {
#if defined(__x86_64__)
  return VECTOR_BYTES == 32 || (VECTOR_BYTES == 64 && __builtin_cpu_supports("avx512vnni"));
#else
  return false;
#endif
}

typedef std::int32_t Integers __attribute__((vector_size(VECTOR_BYTES), may_alias));
typedef std::int16_t Halves __attribute__((vector_size(VECTOR_BYTES)));
typedef std::int16_t FewHalves __attribute__((vector_size(VECTOR_BYTES / 2), may_alias));

// A vector of norm one is scaled to this norm. So no entry overflows, and nor does a product.
constexpr float ROUNDED_NORM = 32000;

// The variance that rounding adds to the product of two vectors of norm one.
constexpr double ROUNDED_VARIANCE = 1 / (6.0 * ROUNDED_NORM * ROUNDED_NORM);

// To the nearest whole number.
INLINE Integers rounded(Vec<float> x) {
  return (Integers)(x + Format<float>::ROUNDER) - (Integers)all(Format<float>::ROUNDER);
}

// Add to each lane the products of its two halves in a and b.
template <class Lanes, class Pairs = Halves>
INLINE void add_pairs([[maybe_unused]] Lanes& sum, [[maybe_unused]] Lanes a,
                      [[maybe_unused]] Lanes b) {
#if defined(__x86_64__)
  if constexpr (sizeof a == 32) {
    sum += __builtin_ia32_pmaddwd256((Pairs)a, (Pairs)b);
    asm("" : "+x"(sum));  // or the compiler reorders the sums, and runs out of registers
  } else if constexpr (sizeof a == 64) {
    // Written out, so that the compiler puts VNNI nowhere else.
    asm("vpdpwssd %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
  }
#endif
}

// A product that the compiler may not fuse with the sum that follows. It would do so for only some
// rows of a block, and a signal's answer would then depend on its neighbours and on the threads.
INLINE Vec<float> unfused(Vec<float> product) {
#if defined(__x86_64__)
  asm("" : "+v"(product));
#endif
  return product;
}

// Rows times a matrix whose columns have a norm of at most one.
class RoundedProduct {
  static constexpr Index WIDTH = Packed<float>::WIDTH, EACH = WIDTH / LANES<float>;

 public:
  // The matrix in panels, as in `Packed`, but with two neighbouring rows in each entry.
  struct Matrix {
    explicit Matrix(const Packed<float>& exact)
        : pairs((exact.depth + 1) / 2), panels(exact.panels), data(panels * pairs * WIDTH) {
      const float* from = exact.data.row<float>(0);
      auto* to = reinterpret_cast<Integers*>(&data[0]);
      for (Index panel = 0; panel < panels; ++panel, from += exact.depth * WIDTH)
        for (Index k = 0; k < exact.depth; k += 2)
          for (Index j = k * WIDTH; j < (k + 1) * WIDTH; j += LANES<float>) {
            const Vec<float> next = k + 1 < exact.depth ? load(from + j + WIDTH) : Vec<float>{};
            const Integers low = rounded(ROUNDED_NORM * load(from + j)) & 0xFFFF;
            *to++ = low + rounded(ROUNDED_NORM * next) * 0x10000;
          }
    }
    const Index pairs, panels;
    Buffer<std::int32_t> data;
  };

  // For at most `room` rows at a time, each of this length.
  RoundedProduct(Index room, Index length)
      : length(length), stride(padded(length) / 2 + WIDTH), left(room * stride) {}

  // As `Product::add`, for a row of this squared norm.
  void add(const float* row, double square, float* result, const float* start = nullptr) {
    const float norm = std::sqrt(float(square)), factor = norm > 0 ? ROUNDED_NORM / norm : 0;
    auto* to = reinterpret_cast<FewHalves*>(left + rows.size() * stride);
    for (Index j = 0; j < length; j += LANES<float>)
      *to++ = __builtin_convertvector(rounded(factor * load(row + j)), FewHalves);
    rows.push_back({result, start, norm / (ROUNDED_NORM * ROUNDED_NORM)});
  }

  void run(const Matrix& matrix) {
    Index panel = 0;
    for (; panel + BLOCK_PANELS <= matrix.panels; panel += BLOCK_PANELS)
      multiply<BLOCK_ROWS, BLOCK_PANELS>(matrix, panel, 0);
    for (; panel < matrix.panels; ++panel) multiply<BLOCK_ROWS, 1>(matrix, panel, 0);
    rows.clear();
  }

 private:
  struct Row {
    float* result;
    const float* start;
    float scale;
  };

  // So many panels times the rows from `first` on, so many at a time.
  template <int ROWS, int PANELS>
  void multiply(const Matrix& matrix, Index panel, Index first) const {
    typedef std::int32_t Pair __attribute__((may_alias));
    constexpr int COUNT = PANELS * EACH;
    const Index apart = matrix.pairs * EACH;
    const auto* panels = reinterpret_cast<const Integers*>(&matrix.data[0]) + panel * apart;
    for (; first + ROWS <= Index(rows.size()); first += ROWS) {
      const Pair* own = left + first * stride;
      Integers sums[ROWS * COUNT] = {};
      for (Index k = 0; k < matrix.pairs; ++k)
#pragma GCC unroll 24
        for (int x = 0; x < ROWS * COUNT; ++x) {
          const Integers right = panels[x % COUNT / EACH * apart + k * EACH + x % EACH];
          add_pairs(sums[x], own[x / COUNT * stride + k] + Integers{}, right);
        }
#pragma GCC unroll 24
      for (int x = 0; x < ROWS * COUNT; ++x) {
        const Row& row = rows[first + x / COUNT];
        const Index j = panel * WIDTH + x % COUNT * LANES<float>;
        const Vec<float> start = row.start ? load(row.start + j) : Vec<float>{};
        const Vec<float> product = row.scale * __builtin_convertvector(sums[x], Vec<float>);
        store(row.result + j, start + unfused(product));
      }
    }
    if constexpr (ROWS > 1) multiply<ROWS - 1, PANELS>(matrix, panel, first);
  }

  const Index length, stride;
  Buffer<std::int32_t> left;
  std::vector<Row> rows;
};

// Packed matrices, and a rounded copy if there is only one and rounding is allowed and pays.
template <class T>
struct Roundable {
  Roundable(const Packed<T>& exact, bool may_round) : exact(exact) {
    if constexpr (Format<T>::SINGLE)
      if (may_round && rounding_pays() && exact.data.rows == 1)
        copy = std::make_unique<RoundedProduct::Matrix>(exact);
  }
  const Packed<T>& exact;
  std::unique_ptr<RoundedProduct::Matrix> copy;
};

// Products with those, in which each row is rounded if it can bear that.
template <class T>
class MixedProduct {
 public:
  MixedProduct(const Roundable<T>& matrices, Index room)
      : matrices(matrices), rough(matrices.copy ? room : 0, matrices.exact.depth) {}

  // As `Product::add`. Rounding may add the `allowed` variance to each entry of the result.
  void add(const T* row, double allowed, T* result, const T* start = nullptr) {
    if constexpr (Format<T>::SINGLE) {
      const double square = matrices.copy ? dot(row, row, matrices.exact.depth) : INF;
      if (square * ROUNDED_VARIANCE < allowed) return rough.add(row, square, result, start);
    }
    exact.add(row, result, start);
  }

  void run(Index which) {
    exact.run(matrices.exact, which);
    if (matrices.copy) rough.run(*matrices.copy);
  }

 private:
  const Roundable<T>& matrices;
  Product<T> exact;
  RoundedProduct rough;
};
