// Rows times a matrix. Each entry is summed in one fixed order, whatever rows come with it.

// Matrices of `depth` rows, cut into panels that are one cache line wide: see `pack` in Python.
template <class T>
struct Packed {
  static constexpr Index WIDTH = LINE / sizeof(T);

  Packed(const Call& call, const std::string& name, Index matrices, Index depth, Index columns)
      : depth(depth),
        panels(padded(columns) / WIDTH),
        data(call.whole(name, matrices, panels * depth * WIDTH)) {}

  Packed(Index depth, Index columns) : depth(depth), panels(padded(columns) / WIDTH) {}

  Index depth, panels;
  Array data;
};

// Pack a function of the row and the column. The padding is left as it is.
template <class T, class Entry>
void pack(Index depth, Index columns, T* to, Entry entry) {
  constexpr Index WIDTH = Packed<T>::WIDTH;
  for (Index first = 0; first < columns; first += WIDTH)
    for (Index k = 0; k < depth; ++k) {
      T* line = to + first * depth + k * WIDTH;
      if (first + WIDTH <= columns)  // a known length, which the compiler turns into vectors
        for (Index j = 0; j < WIDTH; ++j) line[j] = static_cast<T>(entry(k, first + j));
      else
        for (Index j = 0; first + j < columns; ++j) line[j] = static_cast<T>(entry(k, first + j));
    }
}

// One packed matrix that owns its memory.
template <class T>
struct Panels : Packed<T> {
  template <class Entry>
  Panels(Index depth, Index columns, Entry entry)
      : Packed<T>(depth, columns), values(depth * padded(columns)) {
    pack<T>(depth, columns, values, entry);
    this->data = {values, Format<T>::SINGLE ? Array::FLOAT : Array::DOUBLE, 1, values.size, 0, 1};
  }
  Panels(const Panels&) = delete;

  Buffer<T> values;
};

// Pack each matrix, or its transpose, with its columns times the roots of a profile.
template <class T>
void run_pack(Call& call) {
  const Index count = call.count("matrices"), m = call.count("m"), n = call.count("n");
  const bool turned = call.count("transposed");
  const Index size = turned ? n * padded(m) : m * padded(n);
  const Array from = call.whole("from", count, m * n), to = call.whole("to", count, size);
  const Array profile = call.input("profile", count, n);
  Buffer<double> root(n);
  for (Index g = 0; g < count; ++g) {
    const double *x = from.row<double>(g), *scale = root;
    T* out = to.row<T>(g);
    for (Index j = 0; j < n; ++j) root[j] = std::sqrt(profile(g, j));
    if (size > m * n) std::fill_n(out, size, T(0));
    if (turned) pack(n, m, out, [=](Index j, Index i) { return x[i * n + j] * scale[j]; });
    if (!turned) pack(m, n, out, [=](Index i, Index j) { return x[i * n + j] * scale[j]; });
  }
}

// The block of results that stays in registers: so many rows by so many panels.
constexpr int BLOCK_ROWS = VECTOR_BYTES == 16 ? 3 : 6, BLOCK_PANELS = VECTOR_BYTES == 64 ? 4 : 1;
// So many rows of the panels stay in the nearest cache while the blocks pass over them.
constexpr Index BLOCK_DEPTH = 256;

template <class T>
struct Block {
  const T* const* left;
  const T* const* start;  // what the sums begin with, or null
  T* const* out;
  const T* panel;
  Index stride, column, first, last;

  template <int ROWS, int PANELS>
  void multiply() const {
    constexpr Index WIDTH = Packed<T>::WIDTH, EACH = WIDTH / LANES<T>, COUNT = PANELS * EACH;
    Vec<T> sums[ROWS][COUNT];
#pragma GCC unroll 24
    for (int x = 0; x < ROWS * COUNT; ++x)
      sums[x / COUNT][x % COUNT] =
          start ? load(start[x / COUNT] + column + x % COUNT * LANES<T>) : Vec<T>{};
    for (Index k = first; k < last; ++k) {
      Vec<T> right[COUNT];
#pragma GCC unroll 4
      for (int v = 0; v < COUNT; ++v)
        right[v] = load(panel + v / EACH * stride + k * WIDTH + v % EACH * LANES<T>);
#pragma GCC unroll 24
      for (int x = 0; x < ROWS * COUNT; ++x)
        sums[x / COUNT][x % COUNT] += left[x / COUNT][k] * right[x % COUNT];
    }
#pragma GCC unroll 24
    for (int x = 0; x < ROWS * COUNT; ++x)
      store(out[x / COUNT] + column + x % COUNT * LANES<T>, sums[x / COUNT][x % COUNT]);
  }

  template <int ROWS, int PANELS>
  void rows(Index count) {
    for (; count >= ROWS; count -= ROWS) {
      multiply<ROWS, PANELS>();
      left += ROWS;
      out += ROWS;
      start = start ? start + ROWS : start;
    }
    if constexpr (ROWS > 1) {
      rows<ROWS - 1, PANELS>(count);
    }
  }
};

// Gathers rows, and then sets each `out` to left @ matrix, plus `start` if that is given.
template <class T>
class Product {
 public:
  void add(const T* row, T* result, const T* start = nullptr) {
    left.push_back(row);
    out.push_back(result);
    if (start) starts.push_back(start);
  }

  // With `upper`, row i needs its results only from column i on.
  void run(const Packed<T>& matrix, Index which, bool upper = false) {
    constexpr Index WIDTH = Packed<T>::WIDTH;
    if (left.empty()) return;
    const T* data = matrix.data.template row<T>(which);
    const Index stride = matrix.depth * WIDTH;
    for (Index panel = 0; panel < matrix.panels;) {
      const bool wide = panel + BLOCK_PANELS <= matrix.panels;
      const Index next = panel + (wide ? BLOCK_PANELS : 1), all = left.size();
      const Index count = upper ? std::min(all, next * WIDTH) : all;
      for (Index k = 0; k < matrix.depth; k += BLOCK_DEPTH) {
        const T* const* start = k ? out.data() : starts.empty() ? nullptr : starts.data();
        const Index last = std::min(matrix.depth, k + BLOCK_DEPTH);
        Block<T> block{left.data(), start,         out.data(), data + panel * stride,
                       stride,      panel * WIDTH, k,          last};
        wide ? block.template rows<BLOCK_ROWS, BLOCK_PANELS>(count)
             : block.template rows<BLOCK_ROWS, 1>(count);
      }
      panel = next;
    }
    left.clear();
    starts.clear();
    out.clear();
  }

 private:
  std::vector<const T*> left, starts;
  std::vector<T*> out;
};

// Set the rows `out(i)` to the products of so many rows with each other. Those have this length,
// and are so far apart.
template <class T, class Out>
void find_gram(const T* rows, Index count, Index length, Index apart, Out out) {
  Product<T> product;
  for (Index i = 0; i < count; ++i) product.add(rows + i * apart, out(i));
  const auto entry = [=](Index j, Index i) { return rows[i * apart + j]; };
  product.run(Panels<T>(length, count, entry), 0, true);
  for (Index i = 0; i < count; ++i)
    for (Index k = 0; k < i; ++k) out(i)[k] = out(k)[i];
}
