// The twin of `inverse_root` in support/gram.py. No work is spent on a signal's empty slots.

template <class T>
class InverseRoot {
 public:
  explicit InverseRoot(const Call& call)
      : signals(call.count("signals")),
        matrices(call.count("matrices")),
        m(call.count("m")),
        n(call.count("n")),
        slots(call.count("slots")),
        columns(call.whole("columns", matrices, n * m)),
        owner(call.input("owner", signals)),
        weights(call.input("weights", signals, m)),
        index(call.whole("index", signals, slots)),
        scale(call.whole("scale", signals, slots)),
        ridge(call.whole("ridge", signals, slots)),
        root(call.whole("root", signals, slots * slots)),
        failed(call.whole("failed", signals)) {}

  void solve(Index b) const {
    Index size = slots;
    while (size > 0 && scale(b, size - 1) == 0) --size;
    Buffer<T> weight(m), scaled(size * m);
    read<T>(weights, b, m, weight, [](Index) { return 1.0; });
    for (Index k = 0; k < size; ++k) {
      const T *given = column(b, k), factor = T(scale(b, k));
      for (Index i = 0; i < m; ++i) scaled[k * m + i] = given[i] * weight[i] * factor;
    }
    Elimination<T> elimination(size, padded(size));
    find_gram<T>(scaled, size, m, m, [&](Index k) { return elimination.left(k); });
    for (Index k = 0; k < size; ++k) {
      elimination.left(k)[k] += T(ridge(b, k));
      elimination.right(k)[k] = 1;
    }
    failed.set(b, 0, !elimination.run());
    T* out = root.row<T>(b);
    std::fill_n(out, slots * slots, T(0));
    for (Index k = 0; k < size; ++k) std::copy_n(elimination.right(k), k + 1, out + k * slots);
    for (Index k = size; k < slots; ++k) out[k * slots + k] = T(1 / std::sqrt(ridge(b, k)));
  }

  const Index signals;

 private:
  const T* column(Index b, Index k) const {
    if (owner(b) < 0 || owner(b) >= matrices || index(b, k) < 0 || index(b, k) >= n)
      throw std::invalid_argument("an index is out of range");
    return columns.row<T>(Index(owner(b))) + Index(index(b, k)) * m;
  }

  const Index matrices, m, n, slots;
  const Array columns, owner, weights, index, scale, ridge, root, failed;
};

template <class T>
void run_inverse_root(Call& call) {
  const InverseRoot<T> roots(call);
  Team team(call, roots.signals);
  team.run([&] {
    for (Index b; (b = team.claim()) >= 0;) roots.solve(b);
  });
}
