// The kernels for any processor. Their vectors become SSE2 on x86-64, and NEON on aarch64.
#include "team.h"

namespace csep::baseline {
constexpr int VECTOR_BYTES = 16;
#include "kernels.h"
}  // namespace csep::baseline

void csep::run_baseline(const std::string& kernel, Call& call) { baseline::run(kernel, call); }
