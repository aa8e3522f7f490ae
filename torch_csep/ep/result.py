"""What a solver returns, and the two ways in which results are combined."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from .factors import Prior
from .linalg.batch import choose, indices, overwrite, put, take, unshare
from .problem import FLAT_CAVITY, Normals, Status, Task

Outcome = TypeVar("Outcome", bound=Any)  # a dataclass with the field `iterations`


@dataclass(frozen=True)
class Answer:
    """The differentiable part of a posterior. It need not come from a fixed point."""

    mean: Tensor  # (B, N)
    variance: Tensor  # (B, N)
    inclusion: Tensor  # (B, N)
    free_energy: Tensor  # (B, 1)
    cavity: Normals  # times the prior, they give the marginals


@dataclass(frozen=True)
class Draws:
    """D supports of each signal, in K slots. An empty slot has the index N."""

    index: Tensor  # (B, D, K)
    slab_var: Tensor  # (B, D, K)
    noise_var: Tensor  # (B, D, 1)

    def widened(self, slots: int, n: int) -> "Draws":
        """These draws, padded to so many slots each."""
        more = 0, slots - self.index.shape[-1]
        return Draws(
            pad(self.index, more, value=n), pad(self.slab_var, more, value=1), self.noise_var
        )


class Source(IntEnum):
    """The solver that gave a signal its answer."""

    NONE = 0
    TIED = 1
    FULL = 2
    SET = 3


@dataclass(frozen=True)
class Result:
    """The answers for B signals. It is also the start of the next solver.

    A signal whose source is NONE has no answer yet. It has cavities to start from if its residual
    is finite, and otherwise its rows of N entries hold anything. At EXACT, the sites are the
    solution with no variance.
    """

    answer: Answer
    sites: Normals
    residual: Tensor  # (B, 1) the mismatch of moments that the last sweep found
    status: Tensor  # (B, 1)
    iterations: Tensor  # (B, 1)
    source: Tensor  # (B, 1)
    misfit: Tensor  # (B, 1) as `misfit_of` gives it
    values: tuple[Prior, Tensor] | None = None  # the prior and the noise's variance, if learned
    draws: Draws | None = None  # from the sampler
    diagnostics: tuple[Tensor, Tensor] | None = None  # (B, 1) its R-hat and effective sample size

    @staticmethod
    def blank(y: Tensor, width: int, dtype: torch.dtype, var_width: int = 1) -> "Result":
        """No answer for the signals of y, with means in `dtype`. No two tensors share memory."""
        count, real = y.shape[0], y.real
        mean_dtype = dtype.to_complex() if y.is_complex() else dtype
        mean, cavity, site = (y.new_empty(count, width, dtype=mean_dtype) for _ in range(3))
        variance, inclusion = (real.new_empty(count, width, dtype=dtype) for _ in range(2))
        cavity_var, site_var = (real.new_empty(count, var_width) for _ in range(2))
        free_energy, misfit = (real.new_zeros(count, 1) for _ in range(2))
        iterations, source = (real.new_zeros(count, 1, dtype=torch.long) for _ in range(2))
        return Result(
            Answer(mean, variance, inclusion, free_energy, Normals(cavity, cavity_var)),
            Normals(site, site_var),
            real.new_full((count, 1), torch.inf),
            torch.full_like(source, Status.UNCONVERGED),
            iterations,
            source,
            misfit,
        )

    def tensors(self) -> dict[str, Tensor]:
        """Its tensors in the order in which a kernel returns them, by the names that it uses."""
        answer = self.answer
        return {
            "mean": answer.mean,
            "variance": answer.variance,
            "inclusion": answer.inclusion,
            "free_energy": answer.free_energy,
            "cavity": answer.cavity.mean,
            "cavity_var": answer.cavity.var,
            "site": self.sites.mean,
            "site_var": self.sites.var,
            "residual": self.residual,
            "status": self.status,
            "iterations": self.iterations,
            "source": self.source,
            "misfit": self.misfit,
        }

    @staticmethod
    def of(tensors: Sequence[Tensor]) -> "Result":
        """The inverse of `tensors`."""
        mean, variance, inclusion, energy, cavity, cavity_var, site, site_var, *rest = tensors
        residual, status, iterations, source, misfit = rest
        answer = Answer(mean, variance, inclusion, energy, Normals(cavity, cavity_var))
        return Result(answer, Normals(site, site_var), residual, status, iterations, source, misfit)

    @property
    def tied(self) -> Tensor:
        """(B, 1) true where the sites are tied."""
        return self.source == Source.TIED

    @property
    def sound(self) -> Tensor:
        """(B, 1) true where the solver has finished, with a mean that fits y."""
        return (self.misfit <= 1) & (self.status != Status.UNCONVERGED)

    def cavities(self, task: Task) -> Normals:
        """The cavities to start from, in double precision. A signal without any gets flat ones."""
        cavity, known = self.answer.cavity, self.residual.isfinite()
        flat = FLAT_CAVITY * task.prior.unit() ** 2
        return Normals(
            cavity.mean.where(known, 0.0).to(task.y.dtype), cavity.var.where(known, flat)
        )


def merged(result: Result, signals: Tensor, new: Result) -> Result:
    """`result`, whose memory it reuses, with what a solver has found for these of its signals.

    Their sweeps always count. A signal to which the solver gave no answer keeps its old one.
    """
    kept = indices(new.source != Source.NONE)
    overwrite(result.iterations, signals, new.iterations)
    signals, new, values = signals[kept], take(new, kept), result.values
    if values is not None and new.values is not None:
        values = put(values, signals, new.values)
    result = overwrite(replace(result, values=None), signals, replace(new, values=None))
    return replace(result, values=values)


def best_of(
    best: Outcome,
    who: Tensor,
    attempt: Callable[[Tensor, Outcome], Outcome],
    wins: Callable[[Outcome, Outcome], Tensor] | None = None,
) -> Outcome:
    """The only way to try again: make another attempt for the (B, 1) signals `who`.

    `attempt` receives their indices and their best so far. `wins` compares the new with the old,
    and without it the new always wins. The sweeps count either way.
    """
    if not len(signals := indices(who)):
        return best
    old = take(best, signals)
    new = attempt(signals, old)
    if wins is not None:
        new = replace(choose(wins(new, old), new, old), iterations=new.iterations)
    return put(unshare(best, len(who)), signals, new)
