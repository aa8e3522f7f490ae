// All kernels, read once for each instruction set, in a namespace that defines VECTOR_BYTES.
// Each header uses only those above it.
#include "numerics/vectors.h"
#include "numerics/products.h"
#include "numerics/rounded.h"
#include "numerics/eigen.h"
#include "numerics/elimination.h"
#include "engine/whitening.h"
#include "engine/slabs.h"
#include "engine/problem.h"
#include "engine/state.h"
#include "engine/rule.h"
#include "engine/learning.h"
#include "engine/sweeps.h"
#include "engine/sites.h"
#include "full/covariance.h"
#include "full/sweeps.h"
#include "tied/certificate.h"
#include "tied/censored.h"
#include "tied/signal.h"
#include "tied/tile.h"
#include "tied/adjoint.h"
#include "set/annealing.h"
#include "set/adjoint.h"
#include "sampling/gram.h"
#include "sampling/support.h"
#include "sampling/chain.h"
#include "sampling/sampler.h"

template <class T>
void run_in(const std::string& name, Call& call) {
  if (name == "pack") return run_pack<T>(call);
  if (name == "whiten") return run_whitening<T>(call);
  if (name == "tied") return run_tied<T>(call);
  if (name == "tied_adjoint") return run_adjoint<T>(call);
  if (name == "set_adjoint") return run_set_adjoint(call);
  if (name == "moving_set") return run_each_signal<SetArguments, Annealing<T>>(call);
  if (name == "full") return run_each_signal<FullArguments<T>, FullSweeps<T>>(call);
  if (name == "sampler") return run_sampler<T>(call);
  throw std::invalid_argument("there is no such kernel");
}

inline void run(const std::string& kernel, Call& call) {
  if (call.single) return run_in<float>(kernel, call);
  run_in<double>(kernel, call);
}
