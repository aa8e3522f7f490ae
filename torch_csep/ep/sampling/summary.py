"""What a run of the chains gives, and the limits that both samplers judge it by."""

from dataclasses import dataclass, replace

from torch import Tensor
from torch.nn.functional import pad

from ..state import Draws
from .chains import Values

# Draws of each chain by default, and a third as many before them. Signals whose chains disagree
# then go on, with so many times the steps between two draws.
DRAWS, LONGER = 48, 3
# The chains agree up to this R-hat.
AGREEMENT = 1.1
# Added to the variance of a gate, so that differences in an inclusion near 0 or 1 do not count.
NEGLIGIBLE = 0.02
# A chain that trails the best by this many nats, and half a nat for each non-zero, is lost.
HOPELESS = 10.0


@dataclass(frozen=True)
class Summary:
    """The run of B signals."""

    moments: tuple[Tensor, Tensor, Tensor]  # (B, N) the mean, variance and inclusion
    diagnostics: tuple[Tensor, Tensor]  # (B, 1) R-hat and the effective sample size
    flips: Tensor
    draws: Draws
    values: Values  # (B, N or 1) their means

    def widened(self, slots: int, n: int) -> "Summary":
        """With so many slots in each draw."""
        draws, more = self.draws, (0, slots - self.draws.index.shape[-1])
        index, slab_var = pad(draws.index, more, value=n), pad(draws.slab_var, more, value=1)
        return replace(self, draws=Draws(index, slab_var, draws.noise_var))
