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
#include "gram.h"
#include "support.h"
#include "selection.h"
#include "sequential.h"
#include "working_set.h"
#include "chain.h"
#include "sampler.h"

template <class T>
void run_in(const std::string& name, Call& call) {
  if (name == "pack") return run_pack<T>(call);
  if (name == "whiten") return run_whitening<T>(call);
  if (name == "tied") return run_tied<T>(call);
  if (name == "adjoint") return run_adjoint<T>(call);
  if (name == "working set") return run_working_set<T>(call);
  if (name == "sampler") return run_sampler<T>(call);
  throw std::invalid_argument("there is no such kernel");
}

// A kernel's name ends in the bits of its precision.
inline void run(const std::string& kernel, Call& call) {
  const std::string name = kernel.substr(0, kernel.size() - 2);
  kernel == name + "32" ? run_in<float>(name, call) : run_in<double>(name, call);
}
