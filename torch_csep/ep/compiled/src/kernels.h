// All kernels, read once for each instruction set, in a namespace that defines VECTOR_BYTES.
// Each header uses only those above it.
#include "vectors.h"
#include "products.h"
#include "eigen.h"
#include "whitening.h"
#include "slabs.h"
#include "problem.h"
#include "certificate.h"
#include "stage.h"
#include "learning.h"
#include "censored.h"
#include "tied_signal.h"
#include "tied.h"
#include "adjoint.h"

inline void run(const std::string& kernel, Call& call) {
  if (kernel == "pack32") return run_pack<float>(call);
  if (kernel == "pack64") return run_pack<double>(call);
  if (kernel == "whiten32") return run_whitening<float>(call);
  if (kernel == "whiten64") return run_whitening<double>(call);
  if (kernel == "tied32") return run_tied<float>(call);
  if (kernel == "tied64") return run_tied<double>(call);
  if (kernel == "adjoint32") return run_adjoint<float>(call);
  if (kernel == "adjoint64") return run_adjoint<double>(call);
  throw std::invalid_argument("there is no such kernel");
}
