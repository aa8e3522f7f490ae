"""The tolerances and dampings that the schedules of solving and of learning share."""

import torch
from torch import Tensor

# What float32 reaches with room to spare.
COARSE_TOL = 1e-4
# What it reaches in full sweeps, whose rounding grows with the ratio of signal to noise.
LOOSE_TOL = 2e-3
# With noise, the fixed points of tied and full EP differ by more than this anyway.
HANDOVER_TOL = 1e-2
# Sweeps that have stalled get a second try with this much damping.
RETRY_DAMPING = 0.5
# Coherent columns need this much, and so does a second try under a likelihood.
HEAVY_DAMPING = 0.7


def precisions(tol: Tensor) -> tuple[tuple[torch.dtype, Tensor], ...]:
    """The signals whose full sweeps each precision serves. A loose `tol` means much noise."""
    return (torch.float32, tol >= LOOSE_TOL), (torch.float64, tol < LOOSE_TOL)
