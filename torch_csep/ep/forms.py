"""Which Gaussian form serves a block of signals."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .banded import BandedForm, relative_leverage
from .batch import chunks, take
from .full import CovarianceForm, cheapest_form
from .gaussian import Form, Invertible
from .matrix_free import LinearMap, OperatorForm
from .system import System, build_system, noise_level
from .task import Task
from .tied import TiedForm
from .whitening import WhiteningCache, normalising_profile

# From this M^2 N on, it pays to factorise a noiseless F in single precision first, or not at all.
LARGE_WORK = 2**26
# The factorisation saves sweeps, so it earns its cost once F has a signal for so many of its rows.
ROWS_PER_SIGNAL = 64


@dataclass(frozen=True)
class Options:
    """The settings of one call."""

    method: str
    tol: float
    max_iter: int
    damping: float
    cache: WhiteningCache


class Forms:
    """The Gaussian forms of one block, each prepared when it is first needed."""

    def __init__(self, task: Task, options: Options) -> None:
        self.task, self.options, self.tied_only = task, options, options.method == "tied"
        self.noiseless, self.dense = bool(task.noiseless.all()), isinstance(task.F, Tensor)
        self.noise_var = noise_level(task) ** 2
        m, n = task.size
        large = self.dense and min(m, n) * m * n >= LARGE_WORK
        self._shortcuts = large and self.noiseless and options.method != "full"

    @cached_property
    def system(self) -> System:
        """The whitened measurements of a dense F."""
        return build_system(self.task, self.options.cache, self.options.method)

    @cached_property
    def rough_system(self) -> System:
        """The same for single-precision sweeps. Without noise it is often the only one needed."""
        if not self._shortcuts:
            return self.system
        return build_system(self.task, self.options.cache, self.options.method, rough=True)

    def may_skip_factorising(self) -> bool:
        """Whether to try message passing first. Uneven columns show that it would fail."""
        task, (m, n) = self.task, self.task.size
        return (
            self._shortcuts
            and self.options.cache.is_empty()
            and m < n
            and ROWS_PER_SIGNAL * len(task.y) <= m * task.F.shape[0]
            and bool((task.power > 0).all())
            and normalising_profile(task.power).shape[-1] == 1
        )

    def tied(self, precision: torch.dtype = torch.float64) -> Invertible:
        """The form with one variance for each signal, good to this precision."""
        if isinstance(self.task.F, LinearMap):
            plain = self.task.F, self.task.y, self.noiseless
            leverage = self.task.F.once(relative_leverage)
            return OperatorForm(*plain) if leverage is None else BandedForm(*plain, leverage)
        return TiedForm.of(self.system if precision == torch.float64 else self.rough_system)

    def full(self, rows: Tensor) -> Form:
        """The cheapest form with one variance for each coordinate, for these signals."""
        return cheapest_form(take(self.system, rows))

    @cached_property
    def final(self) -> Invertible:
        """The form whose fixed point is the answer."""
        return self.tied() if self.tied_only else CovarianceForm(self.system)

    def chunks(self, rows: Tensor, copies: int = 1) -> list[Tensor]:
        """Split `rows` so that the final form's work arrays, or `copies` vectors each, fit."""
        m, n = self.task.size
        return list(chunks(rows, max(copies * max(m, n), 0 if self.tied_only else min(m, n) * n)))
