"""The Expectation Propagation engine. It is private, and imports nothing but torch.

The rest of the package uses it through the names below. Every tensor has a leading dimension of
B signals, or of 1 for a value that they share.
"""

from .checks import fits_y, has_collapsed, is_tied_on_twins
from .core import HANDOVER_TOL, Context, Start
from .covariance import Covariance
from .factors import Likelihood, Prior, Tilted
from .factors.composite import Lifted, SharedGate, innermost, slab_of
from .factors.discrete import Points
from .factors.learner import Learner
from .factors.measurements import Contaminated, Interval
from .factors.slabs import Gated, GaussianSlab, MixtureSlab, NonNegativeSlab, positive_part
from .gaussian.matrix_free import has_twins
from .gaussian.whitening import WhiteningCache
from .gradients.implicit import attach_gradients, unsupported
from .learning.codes import codes
from .learning.search import Learned, learn
from .lifting import answer_on_w, gaussian_on_w, lifted
from .linalg.batch import (
    cast,
    detached,
    fields_of,
    map_tensors,
    modules_of,
    named_tensors,
    with_tensors,
)
from .linalg.krylov import conjugate_gradients, gmres
from .linalg.linear_map import LinearMap
from .linalg.native import is_readable, kernels
from .linalg.numerics import (
    abs2,
    half_dof,
    has_exact_products,
    log_normal,
    median,
    probes,
    squared_norm,
)
from .loop.rule import StepRule
from .loop.trace import Callback, Progress, Tracer
from .policy import is_coherent
from .rivals import has_vaguer_rival
from .sampling.draws import SupportMixture
from .sampling.run import Sampled, sample
from .search import solve, with_restarts
from .state import (
    Answer,
    ConvergenceWarning,
    Draws,
    Normals,
    Settings,
    Source,
    State,
    Status,
    Task,
    moments_of,
)
from .steps.certify import Contradiction
from .support.elimination import following, sparse_mean
from .unrolled import Spectrum, spectrum_of, unrolled_mean
