"""Which Gaussian form serves a block of signals."""

from functools import cached_property

import torch
from torch import Tensor

from ..factors.composite import innermost
from ..factors.slabs import Gated
from ..linalg.batch import Stack, cast, chunks, take
from ..linalg.numerics import has_exact_products
from ..state import SMALL_WORK, Task, moments_of
from . import Form
from .full import CovarianceForm, NullSpaceForm
from .lifted import FullLiftedForm, OperatorLiftedForm, TiedLiftedForm
from .matrix_free import OperatorForm, operator_form
from .system import System, build_system, whitening_of
from .tied import TiedForm
from .weighting import weighted
from .whitening import Recipe, Whitening, WhiteningCache, whiten

# From this M^2 N on, it pays to factorise a noiseless F in single precision first.
LARGE_WORK = 2**26
# Above this M / N the null space is small enough to repay the cost of finding it.
NULL_SPACE_RATE = 0.6
# Up to this coherence tied EP comes close to full EP: see `benchmarks.scaling`.
COHERENT = 0.1
# On correlated columns, it falls behind if fewer non-zeros than this are expected.
FEW = 15


def is_coherent(F: Tensor) -> bool:
    """Whether the columns of one (M, N) matrix resemble each other more than by chance."""
    recipe = Recipe(0.0, spectral=True, equalise=True)
    large = min(F.shape) ** 2 * F.shape[1] >= SMALL_WORK
    return large and bool(whiten(cast(F[None].cpu(), torch.float64), recipe).coherence > COHERENT)


class Forms:
    """The Gaussian forms of one block, each prepared when it is first needed."""

    def __init__(self, task: Task, method: str, cache: WhiteningCache) -> None:
        task = weighted(task)
        self.task, self.method, self.cache = task, method, cache
        self.noiseless, self.dense = not task.noise_std.any(), isinstance(task.F, Tensor)
        m, n = task.size
        large = self.dense and min(m, n) * m * n >= LARGE_WORK
        large = large and has_exact_products()
        self.shortcuts = large and self.noiseless and method != "full" and task.is_plain

    def part(self, signals: Tensor) -> "Forms":
        """Those of some signals."""
        return Forms(self.task.part(signals), self.method, self.cache)

    @cached_property
    def noise_var(self) -> Tensor:
        """(B or 1, 1)."""
        return self.task.noise_std**2

    def whitening(self, precision: torch.dtype = torch.float64) -> Whitening:
        """The factorisation of a dense F, good to this precision."""
        return self._coarse if self.shortcuts and precision != torch.float64 else self._whitening

    @cached_property
    def _whitening(self) -> Whitening:
        return whitening_of(self.task, self.cache, self.method)

    @cached_property
    def _coarse(self) -> Whitening:
        return whitening_of(self.task, self.cache, self.method, coarse=True)

    def _per_signal(self, x: Tensor) -> Tensor:
        return x if len(x) == 1 else x[self.task.owner]

    @property
    def profile(self) -> Tensor:
        """(B or 1, N or 1) the variances of tied sites, over their tie."""
        return self._per_signal(self.whitening(torch.float32).profile)

    @cached_property
    def system(self) -> System:
        """The whitened measurements of a dense F."""
        return build_system(self.task, self._whitening, self.method)

    @cached_property
    def single_system(self) -> System:
        """The same for single-precision sweeps. Without noise it is often the only one needed."""
        return build_system(self.task, self._coarse, self.method) if self.shortcuts else self.system

    @cached_property
    def coherent(self) -> Tensor:
        """(B or 1, 1) the signals whose dense F needs a variance for each coordinate.

        Factors that many columns share do no harm, unless the non-zeros are few.
        """
        coherent = self._per_signal(self._whitening.coherence > COHERENT)
        if self.method == "tied" or not self.correlated.any():
            return coherent
        prior = innermost(self.task.prior)
        rho = prior.logits.sigmoid() if isinstance(prior, Gated) else moments_of(prior).inclusion
        return coherent | (self.correlated & (rho.mean(-1, keepdim=True) * self.task.size[1] < FEW))

    @cached_property
    def correlated(self) -> Tensor:
        """(B or 1, 1) whether a dense F has under half the effective rank of a random one."""
        m, n = self.task.size
        count = m if self.task.mask is None else self.task.count
        return self._per_signal(self._whitening.effective_rank) < 0.5 / (1 / count + 1 / n)

    @cached_property
    def direct(self) -> TiedForm | OperatorForm:
        """The tied form on y itself."""
        return TiedForm.of(self.system) if self.dense else operator_form(self.task)

    @cached_property
    def _matrices(self) -> Stack:
        assert isinstance(self.task.F, Tensor)
        return Stack.of(self.task.F, self.task.owner)

    def tied(self, precision: torch.dtype = torch.float64) -> Form:
        """The form with one variance for each signal, good to this precision."""
        if self.task.is_lifted:
            if isinstance(self.direct, OperatorForm):
                return OperatorLiftedForm(self.task.size[1], self.direct)
            transform = self._matrices.holding(self._whitening.transform)
            return TiedLiftedForm(self.task.size[1], self.direct, self._matrices, transform)
        return (
            TiedForm.of(self.single_system)
            if self.shortcuts and precision != torch.float64
            else self.direct
        )

    def full(self, signals: Tensor) -> Form:
        """The cheapest form with one variance for each coordinate, for these signals."""
        if self.task.is_lifted:
            return take(self.final, signals)
        system = take(self.system, signals)
        rank, n = system.basis.data.shape[-2:]
        if self.noiseless and NULL_SPACE_RATE * n < rank < n and (system.rank == rank).all():
            return NullSpaceForm.of(system)
        return CovarianceForm(system)

    @cached_property
    def final(self) -> Form:
        """The form whose fixed point is the answer."""
        if self.task.is_lifted and self.method != "tied":
            return FullLiftedForm(self.task.size[1], self._matrices)
        return self.tied() if self.method == "tied" else CovarianceForm(self.system)

    def chunks(self, signals: Tensor, vectors: int = 1) -> list[Tensor]:
        """Split `signals` so that the final form's work arrays, or so many vectors each, fit."""
        m, n = self.task.size
        work = 0 if self.method == "tied" else min(m, n) * n
        return list(chunks(signals, max(vectors * max(m, n), work), self.task.channels))
