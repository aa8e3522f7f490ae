"""Sparse recovery by Expectation Propagation with a spike-and-slab prior, for PyTorch and Pyro."""

from . import operators, problems, theory
from ._operator import Operator
from ._session import ScaleWarning
from .distributions.mixture import MixtureSpikeAndSlab
from .distributions.non_negative import NonNegativeSpikeAndSlab
from .distributions.sparse_linear_model import SparseLinearModel
from .distributions.spike_and_slab import SpikeAndSlab
from .ep.outcome import ConvergenceWarning, Status
from .ep.priors import Prior, Tilted
from .ep.trace import Progress
from .inference import fit, solve
from .layer import EPLayer
from .monitor import TensorBoardMonitor
from .posterior import Posterior

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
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
    "fit",
    "operators",
    "problems",
    "solve",
    "theory",
]
