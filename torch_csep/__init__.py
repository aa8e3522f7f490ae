"""Sparse recovery by Expectation Propagation with a spike-and-slab prior, for PyTorch and Pyro."""

from ._interop import validation as _validation  # noqa: F401  # isort: skip
from . import imaging, likelihoods, operators, problems, theory
from ._call.warnings import ScaleWarning
from ._comparison.run import compare
from ._dictionary.run import learn_dictionary
from ._interop import legacy as _legacy
from .distributions import Discrete, MixtureSpikeAndSlab, NonNegativeSpikeAndSlab, SpikeAndSlab
from .ep import ConvergenceWarning, Prior, Progress, Status, Tilted
from .inference import fit, kernels, solve
from .layer import EPLayer
from .model import SparseLinearModel
from .monitor import TensorBoardMonitor
from .operators import Operator
from .posterior import Posterior
from .unrolled import UnrolledEPLayer

__version__ = "0.5.0"

__all__ = [
    "ConvergenceWarning",
    "Discrete",
    "EPLayer",
    "MixtureSpikeAndSlab",
    "NonNegativeSpikeAndSlab",
    "Operator",
    "Posterior",
    "Prior",
    "Progress",
    "ScaleWarning",
    "SparseLinearModel",
    "SpikeAndSlab",
    "Status",
    "TensorBoardMonitor",
    "Tilted",
    "UnrolledEPLayer",
    "compare",
    "fit",
    "imaging",
    "kernels",
    "learn_dictionary",
    "likelihoods",
    "operators",
    "problems",
    "solve",
    "theory",
]

# Pickles name these classes by their public path, so that their files are free to move.
for _public in (ConvergenceWarning, Progress, ScaleWarning, Status, Tilted):
    _public.__module__ = __name__
_legacy.install(SparseLinearModel)
