"""What a run knows about each signal, and the answers that follow from it."""

from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from .gaussian import Normals
from .priors import Prior
from .sweep import Sweep, free_energy, marginals


class ConvergenceWarning(UserWarning):
    """Some signals ended as `Status.UNCONVERGED`, or a gradient could not be solved for."""


class Status(IntEnum):
    """How the solver ended for one signal. Compare with the tensor `Posterior.status`."""

    EXACT = 0
    """Noiseless, and least squares on the support found reproduces y."""
    CONVERGED = 1
    """The means and variances of EP match to `tol`."""
    SETTLED = 2
    """EP oscillated, and the means then converged with the site variances held."""
    UNCONVERGED = 3
    """Nothing converged. The mean is that of the Gaussian approximation."""


@dataclass(frozen=True)
class Answer:
    """The differentiable part of a posterior."""

    mean: Tensor  # (B, N)
    variance: Tensor  # (B, N)
    inclusion: Tensor  # (B, N)
    free_energy: Tensor  # (B, 1)


@dataclass(frozen=True)
class Outcome:
    """The state of B signals. At EXACT, sites and cavities are the solution with no variance."""

    answer: Answer
    last: Sweep
    status: Tensor  # (B,)
    iterations: Tensor  # (B,)

    @staticmethod
    def blank(y: Tensor, n: int) -> "Outcome":
        """Before the first sweep: nothing is known, and the cavities are flat."""

        def real(columns: int, value: float = 0.0) -> Tensor:
            return y.real.new_full((len(y), columns), value)

        def field() -> Tensor:
            return y.new_zeros(len(y), n)

        sites, cavity = Normals(field(), real(n)), Normals(field(), real(n, torch.inf))
        count = torch.zeros(len(y), dtype=torch.long, device=y.device)
        return Outcome(
            Answer(field(), real(n), real(n), real(1)),
            Sweep(sites, cavity, real(1), real(1, torch.inf)),
            count + Status.UNCONVERGED,
            count,
        )


def answer_from(prior: Prior, last: Sweep, status: Tensor) -> Answer:
    """The answer of signals that are not EXACT.

    Away from a fixed point the tilted means can fit y worse than zero does. The Gaussian mean
    always fits it, so an unconverged signal gets that.
    """
    mean, variance, inclusion = prior.tilt(last.cavity.mean, last.cavity.var)
    lost = (status == Status.UNCONVERGED)[:, None]
    if lost.any():
        gaussian = marginals(last.sites, last.cavity)
        mean, variance = gaussian.mean.where(lost, mean), gaussian.var.where(lost, variance)
    energy = free_energy(prior, last.sites, last.cavity, last.log_evidence)
    return Answer(mean, variance.expand(mean.shape), inclusion.expand(mean.shape), energy)
