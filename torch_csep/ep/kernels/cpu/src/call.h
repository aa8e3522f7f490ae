// What a kernel is given and what it gives back. It knows neither Python nor torch.
#pragma once

// All standard headers are read here, before any instruction set is switched on. Otherwise the
// linker could hand a processor a copy of a standard function that it cannot run.
#include <algorithm>
#include <array>
#include <atomic>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <deque>
#include <functional>
#include <future>
#include <limits>
#include <map>
#include <memory>
#include <mutex>
#include <numeric>
#include <random>
#include <stdexcept>
#include <string>
#include <system_error>
#include <thread>
#include <type_traits>
#include <utility>
#include <vector>
#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

namespace csep {

using Index = std::ptrdiff_t;
constexpr double INF = std::numeric_limits<double>::infinity();
constexpr double LOG_TAU = 1.8378770664093454836;  // log(2 pi)

constexpr double LARGEST_COUNT = 1e15;

// As in torch_csep.Status.
enum Status { EXACT, CONVERGED, SETTLED, UNCONVERGED };
// As in `Source` of result.py.
enum Source { NONE, TIED, FULL, SET };

// A view of a matrix with any strides. A dimension of size one broadcasts.
struct Array {
  enum Kind { FLOAT, DOUBLE, LONG, BOOL };

  void* data = nullptr;
  Kind kind = DOUBLE;
  Index rows = 0, columns = 0, down = 0, across = 0;

  template <class Function>
  auto typed(Index i, Function function) const {
    switch (kind) {
      case FLOAT:
        return function(static_cast<float*>(data) + i * down);
      case DOUBLE:
        return function(static_cast<double*>(data) + i * down);
      case LONG:
        return function(static_cast<std::int64_t*>(data) + i * down);
      default:
        return function(static_cast<bool*>(data) + i * down);
    }
  }
  double operator()(Index i, Index j = 0) const {
    return typed(i, [&](auto* x) { return static_cast<double>(x[j * across]); });
  }
  void set(Index i, Index j, double value) const {
    typed(i, [&](auto* x) { x[j * across] = static_cast<std::decay_t<decltype(*x)>>(value); });
  }
  // Row i, which must be contiguous and of this very type.
  template <class T>
  T* row(Index i) const {
    if (kind != (std::is_same_v<T, float> ? FLOAT : DOUBLE) || across > 1)
      throw std::invalid_argument("an argument has the wrong dtype or is not contiguous");
    return static_cast<T*>(data) + i * down;
  }
};

struct Call {
  bool single = false;  // the precision that the kernel works in
  std::map<std::string, Array> arrays;
  std::map<std::string, double> numbers;
  std::function<bool()> interrupted;  // only the calling thread may ask
  std::vector<double> result;

  bool has(const std::string& name) const { return arrays.count(name) || numbers.count(name); }
  double number(const std::string& name) const { return found(numbers, name); }
  bool flag(const std::string& name) const { return has(name) && number(name) != 0; }
  Index count(const std::string& name) const {
    return static_cast<Index>(std::clamp(number(name), 0.0, LARGEST_COUNT));
  }
  // An input, which may be a number. It must broadcast to this shape.
  Array input(const std::string& name, Index rows, Index columns = 1) const {
    if (const auto number = numbers.find(name); number != numbers.end())
      return {const_cast<double*>(&number->second), Array::DOUBLE, 1, 1, 0, 0};
    const Array& x = found(arrays, name);
    if ((x.rows != rows && x.rows != 1) || (x.columns != columns && x.columns != 1))
      throw std::invalid_argument(name + " does not broadcast");
    return x;
  }
  // An argument that must have this very shape.
  Array whole(const std::string& name, Index rows, Index columns = 1) const {
    const Array& x = found(arrays, name);
    if (x.rows != rows || x.columns != columns || (rows > 0 && columns > 1 && x.across == 0))
      throw std::invalid_argument(name + " has the wrong shape");
    return x;
  }

 private:
  template <class Value>
  static const Value& found(const std::map<std::string, Value>& values, const std::string& name) {
    const auto entry = values.find(name);
    if (entry == values.end()) throw std::invalid_argument(name + " is missing");
    return entry->second;
  }
};

// One for each instruction set.
void run_baseline(const std::string& kernel, Call& call);
void run_avx2(const std::string& kernel, Call& call);
void run_avx512(const std::string& kernel, Call& call);

}  // namespace csep
