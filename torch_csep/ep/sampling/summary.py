"""What a run of the chains gives, and the limits that both samplers judge it by."""

from dataclasses import dataclass, replace

from torch import Tensor
from torch.nn.functional import pad

from ..linalg.batch import Stack
from ..linalg.numerics import squared_norm
from ..state import Draws, Task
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
# The error of the mean may add this share to the posterior's own uncertainty of F w.
HARMLESS = 0.02


@dataclass(frozen=True)
class Summary:
    """The run of B signals."""

    moments: tuple[Tensor, Tensor, Tensor]  # (B, N) the mean, variance and inclusion
    joint_mean: Tensor  # (B, N) the average of the means of whole supports
    diagnostics: tuple[Tensor, Tensor]  # (B, 1) R-hat and the effective sample size
    flips: Tensor
    draws: Draws
    values: Values  # (B, N or 1) their means

    def fitting_y(self, task: Task) -> "Summary":
        """With a mean that fits the y of this weighted task.

        Each coordinate's own average is the more precise, but on similar columns their errors do
        not cancel in F w. The joint mean always fits y. So start from that, and go towards those
        averages as far as it is harmless.
        """
        mean, variance, inclusion = self.moments
        step = mean - self.joint_mean
        change = squared_norm(Stack.of(task.matrix, task.owner).times(step))
        uncertainty = (1 + inclusion.sum(-1, keepdim=True)) * self.values.noise_var
        share = (HARMLESS * uncertainty / change).sqrt().nan_to_num(1.0).clamp_max(1)
        return replace(self, moments=(self.joint_mean + share * step, variance, inclusion))

    def widened(self, slots: int, n: int) -> "Summary":
        """With so many slots in each draw."""
        draws, more = self.draws, (0, slots - self.draws.index.shape[-1])
        index, slab_var = pad(draws.index, more, value=n), pad(draws.slab_var, more, value=1)
        return replace(self, draws=Draws(index, slab_var, draws.noise_var))
