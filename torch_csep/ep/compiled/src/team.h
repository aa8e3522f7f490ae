// The threads of one call. None outlives it, so there is nothing for a fork to break.
#pragma once

#include "call.h"

namespace csep {

// Subnormal numbers are a hundred times slower on x86, and nothing here needs them.
class FlushToZero {
#if defined(__x86_64__)
  const unsigned before = _mm_getcsr();

 public:
  FlushToZero() { _mm_setcsr(before | 0x8040); }
  ~FlushToZero() { _mm_setcsr(before); }
#endif
};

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

  // Whether to give up. Ten times a second, the calling thread looks for Ctrl-C.
  bool stopped() {
    if (!stop && std::this_thread::get_id() == caller && Clock::now() > due) {
      if (call.interrupted()) stop = true;
      due = Clock::now() + PAUSE;
    }
    return stop;
  }

  void report(const std::vector<double>& values) {
    const std::lock_guard<std::mutex> guard(lock);
    call.result.insert(call.result.end(), values.begin(), values.end());
  }

  void run(const std::function<void()>& work) {
    const auto guarded = [&] {
      try {
        [[maybe_unused]] const FlushToZero mode;
        work();
      } catch (const std::exception&) {
        const std::lock_guard<std::mutex> guard(lock);
        failure = std::current_exception();
        stop = true;
      }
    };
    {
      Helpers helpers;
      try {
        for (Index k = 1; k < size; ++k) helpers.emplace_back(guarded);
      } catch (const std::system_error&) {  // the threads that did start share the work
      }
      guarded();
    }
    if (failure) std::rethrow_exception(failure);
  }

 private:
  struct Helpers : std::vector<std::thread> {
    ~Helpers() {
      for (auto& thread : *this) thread.join();
    }
  };
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds PAUSE{100};

  const std::thread::id caller = std::this_thread::get_id();
  Clock::time_point due = Clock::now() + PAUSE;
  std::atomic<Index> next{0};
  std::atomic<bool> stop{false};
  std::mutex lock;
  std::exception_ptr failure;
};

}  // namespace csep
