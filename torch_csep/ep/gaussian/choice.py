"""Which Gaussian form serves a block of signals."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.batch import Stack, chunks, take
from ..linalg.numerics import has_exact_products, squared_column_norms
from ..state import Task
from . import Form
from .full import CovarianceForm
from .lifted import FullLiftedForm, OperatorLiftedForm, TiedLiftedForm
from .matrix_free import OperatorForm, operator_form
from .system import System, build_system, leftover_of, whitening_of
from .tied import TiedForm
from .weighting import weighted
from .whitening import ColumnNorms, Whitening, WhiteningCache, normalising_profile

# From this M^2 N on, it pays to factorise a noiseless F in single precision first.
LARGE_WORK = 2**26


class Forms:
    """The Gaussian forms of one block, each prepared when it is first needed."""

    def __init__(self, task: Task, method: str, cache: WhiteningCache) -> None:
        task = weighted(task)
        self.task, self.method, self.cache = task, method, cache
        self.noiseless, self.dense = not task.is_noisy, isinstance(task.F, Tensor)
        m, n = task.size
        large = self.dense and min(m, n) * m * n >= LARGE_WORK
        large = large and has_exact_products()
        self.shortcuts = large and self.noiseless and method != "full" and task.is_plain

    def part(self, signals: Tensor) -> "Forms":
        """Those of some signals. No matrix is factorised again."""
        part = Forms(self.task.part(signals), self.method, self.cache)
        if part.task.F is not self.task.F:
            used = self.task.matrices_of(signals)
            for name in {"_whitening", "_coarse"} & vars(self).keys():
                vars(part)[name] = take(replace(vars(self)[name], prepared={}), used)
        return part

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

    @cached_property
    def norms(self) -> ColumnNorms:
        """Those of a dense F. Matrices that signals do not share are not factorised for them."""
        if len(self.task.matrix) == 1:
            return self._whitening
        power = squared_column_norms(self.task.matrix)
        return ColumnNorms(normalising_profile(power), power)

    @cached_property
    def leftover(self) -> Tensor | float:
        """(B, 1) the squared norm of a noisy y outside the range of a dense F."""
        if self.noiseless or self._whitening.full_rank:
            return 0.0
        return leftover_of(self.task, self._whitening)

    @property
    def unexplainable(self) -> Tensor | float:
        """The same, unless it would take a factorisation of many wide matrices to know."""
        m, n = self.task.size
        shared = len(self.task.matrix) == 1
        return self.leftover if shared or m > n else 0.0

    def per_signal(self, x: Tensor) -> Tensor:
        """From one row for each matrix."""
        return x if len(x) == 1 else x[self.task.owner]

    @cached_property
    def system(self) -> System:
        """The whitened measurements of a dense F."""
        return build_system(self.task, self._whitening, self.method)

    @cached_property
    def single_system(self) -> System:
        """The same for single-precision sweeps. Without noise it is often the only one needed."""
        return build_system(self.task, self._coarse, self.method) if self.shortcuts else self.system

    @cached_property
    def direct(self) -> TiedForm | OperatorForm:
        """The tied form on y itself."""
        return TiedForm.of(self.system) if self.dense else operator_form(self.task)

    @cached_property
    def _matrices(self) -> Stack:
        return Stack.of(self.task.matrix, self.task.owner)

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
