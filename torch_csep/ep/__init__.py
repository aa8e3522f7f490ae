"""The Expectation Propagation engine. It is private, and imports nothing but torch.

The rest of the package uses it through the names below. Every tensor has a leading dimension of
B signals, or of 1 for a value that they share.
"""

from .checks import (
    SURPRISING_SIZE,
    expected_energy,
    fits_y,
    has_collapsed,
    is_tied_on_similar_columns,
)
from .covariance import Covariance
from .factors import Likelihood, Prior, Tilted
from .factors.composite import Lifted, SharedGate, innermost, slab_of
from .factors.discrete import Points
from .factors.learner import Learner
from .factors.measurements import Contaminated, Interval
from .factors.slabs import Gated, GaussianSlab, MixtureSlab, NonNegativeSlab, positive_part
from .follow import Start
from .gaussian.matrix_free import has_similar_columns
from .gradients.implicit import attach_gradients, unsupported
from .launch import Launch, launch
from .learning.codes import codes
from .learning.search import Learned, learn
from .lifting import answer_on_w, gaussian_on_w, lifted
from .linalg.batch import (
    cast,
    chunk_elements,
    detached,
    fields_of,
    map_tensors,
    modules_of,
    named_tensors,
    over_runs,
    with_tensors,
)
from .linalg.krylov import conjugate_gradients, gmres
from .linalg.linear_map import LinearMap
from .linalg.native import chosen_kernels, custom_op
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
from .prepared import Cache
from .problem import ConvergenceWarning, Normals, Settings, Status, Task, moments_of
from .result import Answer, Draws, Result, Source
from .rivals import has_vaguer_rival
from .routes import is_coherent
from .sampling.draws import SupportMixture
from .sampling.run import Sampled, sample
from .solve import solve, with_restarts
from .solvers.certificate import Contradiction
from .stage import HANDOVER_TOL, Context
from .support.elimination import following, sparse_mean
from .trial import is_trusted
from .unrolled import Spectrum, spectrum_of, unrolled_mean
