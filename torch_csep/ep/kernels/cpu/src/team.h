// The threads of one call. None outlives it, so there is nothing for a fork to break.
#pragma once

#include "call.h"

namespace csep {

// Subnormal numbers are a hundred times slower on x86, and nothing here needs them. This sets the
// thread's floating-point flags for as long as it lives.
class FloatMode {
#if defined(__x86_64__)
 public:
  static unsigned current() { return _mm_getcsr(); }
  static unsigned flushing() { return current() | _MM_FLUSH_ZERO_ON | DENORMALS_ARE_ZERO; }
  explicit FloatMode(unsigned flags) { _mm_setcsr(flags); }
  ~FloatMode() { _mm_setcsr(before); }

 private:
  static constexpr unsigned DENORMALS_ARE_ZERO = 0x40;
  const unsigned before = current();
#else
 public:
  static unsigned current() { return 0; }
  static unsigned flushing() { return 0; }
  explicit FloatMode(unsigned) {}
#endif
};

// Unwinds a thread once its team has been told to stop.
struct Abandoned {};

class Team {
 public:
  Team(Call& call, Index jobs)
      : call(call), jobs(jobs), size(std::max<Index>(1, std::min(call.count("threads"), jobs))) {}

  Call& call;
  const Index jobs, size;

  // The next job, or -1.
  Index claim() {
    const Index job = next++;
    return job < jobs && !stopped() ? job : -1;
  }

  // Whether to give up. Ten times a second, the calling thread runs Python's signal handlers.
  bool stopped() {
    if (!stop && std::this_thread::get_id() == caller && Clock::now() > due) {
      [[maybe_unused]] const FloatMode mode(callers_flags);
      if (call.interrupted()) stop = true;
      due = Clock::now() + PAUSE;
    }
    return stop;
  }

  // Leave the work at once if it has been given up. Long loops call this.
  void check() {
    if (stopped()) throw Abandoned{};
  }

  void report(const std::vector<double>& values) {
    const std::lock_guard<std::mutex> guard(lock);
    call.result.insert(call.result.end(), values.begin(), values.end());
  }

  // Call `work` once in each thread.
  void run(const std::function<void()>& work) {
    std::vector<std::future<void>> helpers;
    try {
      for (Index k = 1; k < size; ++k)
        helpers.push_back(std::async(std::launch::async, [&] { guarded(work); }));
    } catch (const std::system_error&) {  // the threads that did start share the work
    }
    guarded(work);
    for (const auto& helper : helpers)
      while (helper.wait_for(PAUSE) != std::future_status::ready) stopped();
    if (failure) std::rethrow_exception(failure);
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds PAUSE{100};

  void guarded(const std::function<void()>& work) {
    try {
      [[maybe_unused]] const FloatMode mode(FloatMode::flushing());
      work();
    } catch (const Abandoned&) {  // whoever set `stop` has the reason
    } catch (const std::exception&) {
      const std::lock_guard<std::mutex> guard(lock);
      failure = std::current_exception();
      stop = true;
    }
  }

  const std::thread::id caller = std::this_thread::get_id();
  const unsigned callers_flags = FloatMode::current();
  Clock::time_point due = Clock::now() + PAUSE;
  std::atomic<Index> next{0};
  std::atomic<bool> stop{false};
  std::mutex lock;
  std::exception_ptr failure;
};

}  // namespace csep
