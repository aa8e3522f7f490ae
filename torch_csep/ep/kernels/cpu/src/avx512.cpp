// The kernels for AVX-512.
#include "team.h"

#if defined(__x86_64__)
#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma,avx512f,avx512dq,avx512vl"))), \
                             apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma,avx512f,avx512dq,avx512vl")
#endif

namespace csep::avx512 {
constexpr int VECTOR_BYTES = 64;
#include "kernels.h"
}  // namespace csep::avx512

#if defined(__clang__)
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

void csep::run_avx512(const std::string& kernel, Call& call) { avx512::run(kernel, call); }
#endif
