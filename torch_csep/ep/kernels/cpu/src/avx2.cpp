// The kernels for AVX2.
#include "team.h"

#if defined(__x86_64__)
#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#endif

namespace csep::avx2 {
constexpr int VECTOR_BYTES = 32;
#include "kernels.h"
}  // namespace csep::avx2

#if defined(__clang__)
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

void csep::run_avx2(const std::string& kernel, Call& call) { avx2::run(kernel, call); }
#endif
