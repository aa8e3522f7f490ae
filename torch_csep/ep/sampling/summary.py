"""What a run of the chains gives, and the limits that both samplers judge it by."""

from dataclasses import dataclass, replace

from torch import Tensor

from ..linalg.numerics import squared_norm
from ..problem import Task
from ..result import Draws
from ..support.regression import Values

# Draws of each chain by default, and a third as many before them. Signals whose chains disagree
# then go on, with so many times the passes between two draws.
DRAWS, LONGER = 48, 3
# Small problems can afford more chains, and more passes between two draws: as many as make up this
# many columns, within bounds.
CHAIN_COLUMNS, FEWEST_CHAINS, MOST_CHAINS = 2048, 4, 16
# The chains agree up to this R-hat.
AGREEMENT = 1.1
# Added to the variance of a gate, so that differences in an inclusion near 0 or 1 do not count.
NEGLIGIBLE = 0.02
# A chain that trails the best by this many nats, and half a nat for each non-zero, is lost.
HOPELESS = 10.0
# The error of the mean may add this share to the posterior's own uncertainty of F w.
HARMLESS = 0.02


def effort(n: int) -> tuple[int, int]:
    """The number of chains for N columns, and that of the passes between two draws."""
    chains = min(MOST_CHAINS, max(FEWEST_CHAINS, CHAIN_COLUMNS // n))
    return chains, min(MOST_CHAINS // 2, max(1, CHAIN_COLUMNS // (FEWEST_CHAINS * n)))


@dataclass(frozen=True)
class Summary:
    """The run of B signals."""

    moments: tuple[Tensor, Tensor, Tensor]  # (B, N) the mean, variance and inclusion
    joint_mean: Tensor  # (B, N) the average of the means of whole supports
    diagnostics: tuple[Tensor, Tensor]  # (B, 1) R-hat and the effective sample size
    steps: Tensor  # (B, 1) of each chain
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
        change = squared_norm(task.as_map().times(step))
        uncertainty = (1 + inclusion.sum(-1, keepdim=True)) * self.values.noise_var
        share = (HARMLESS * uncertainty / change).sqrt().nan_to_num(1.0).clamp_max(1)
        return replace(self, moments=(self.joint_mean + share * step, variance, inclusion))

    def widened(self, slots: int, n: int) -> "Summary":
        """This summary, with its draws padded to so many slots each."""
        return replace(self, draws=self.draws.widened(slots, n))
