"""Which Gaussian form serves a block of signals."""

from dataclasses import replace
from functools import cached_property

from torch import Tensor

from ..linalg.batch import Stack, chunks, take
from ..state import Task
from . import Form
from .full import CovarianceForm
from .lifted import FullLiftedForm, OperatorLiftedForm, TiedLiftedForm
from .matrix_free import OperatorForm, operator_form
from .system import System, build_system, leftover_of, whitening_of
from .tied import TiedForm
from .weighting import weighted
from .whitening import ColumnNorms, Whitening, WhiteningCache, normalising_profile


class Forms:
    """The Gaussian forms of one block, each prepared when it is first needed."""

    def __init__(self, task: Task, method: str, cache: WhiteningCache) -> None:
        task = weighted(task)
        self.task, self.method, self.cache = task, method, cache
        self.noiseless, self.dense = not task.is_noisy, isinstance(task.F, Tensor)

    def part(self, signals: Tensor) -> "Forms":
        """Those of some signals. No matrix is factorised again."""
        part = Forms(self.task.part(signals), self.method, self.cache)
        if "whitening" in vars(self):
            part.whitening = self.whitening
            if part.task.F is not self.task.F:
                used = self.task.matrices_of(signals)
                part.whitening = take(replace(self.whitening, prepared={}), used)
        return part

    @cached_property
    def noise_var(self) -> Tensor:
        """(B or 1, 1)."""
        return self.task.noise_std**2

    @cached_property
    def whitening(self) -> Whitening:
        """The factorisation of a dense F."""
        return whitening_of(self.task, self.cache, self.method)

    @cached_property
    def column_norms(self) -> ColumnNorms:
        """What is known of a dense F without it."""
        power = self._matrices.per_matrix(self.task.column_power())
        return ColumnNorms(normalising_profile(power), power)

    @property
    def norms(self) -> ColumnNorms:
        """The same. One matrix keeps them with its factors, and so from call to call."""
        return self.whitening if len(self.task.matrix) == 1 else self.column_norms

    @cached_property
    def leftover(self) -> Tensor | float:
        """(B, 1) the squared norm of a noisy y outside the range of a dense F."""
        if self.noiseless or self.whitening.full_rank:
            return 0.0
        return leftover_of(self.task, self.whitening)

    @property
    def unexplainable(self) -> Tensor | float:
        """The same, unless it would take a factorisation of a wide F to know."""
        m, n = self.task.size
        return self.leftover if "whitening" in vars(self) or m > n else 0.0

    def per_signal(self, x: Tensor) -> Tensor:
        """From one row for each matrix."""
        return x if len(x) == 1 else x[self.task.owner]

    @cached_property
    def system(self) -> System:
        """The whitened measurements of a dense F."""
        return build_system(self.task, self.whitening, self.method)

    @cached_property
    def direct(self) -> TiedForm | OperatorForm:
        """The tied form on y itself."""
        return TiedForm.of(self.system) if self.dense else operator_form(self.task)

    @cached_property
    def _matrices(self) -> Stack:
        return Stack.of(self.task.matrix, self.task.owner)

    @cached_property
    def tied(self) -> Form:
        """The form with one variance for each signal."""
        if not self.task.is_lifted:
            return self.direct
        if isinstance(self.direct, OperatorForm):
            return OperatorLiftedForm(self.task.size[1], self.direct)
        transform = self._matrices.holding(self.whitening.transform)
        return TiedLiftedForm(self.task.size[1], self.direct, self._matrices, transform)

    @cached_property
    def final(self) -> Form:
        """The form whose fixed point is the answer."""
        if self.task.is_lifted and self.method != "tied":
            return FullLiftedForm(self.task.size[1], self._matrices)
        return self.tied if self.method == "tied" else CovarianceForm(self.system)

    def chunks(self, signals: Tensor, vectors: int = 1) -> list[Tensor]:
        """Split `signals` so that the final form's work arrays, or so many vectors each, fit."""
        m, n = self.task.size
        work = 0 if self.method == "tied" else min(m, n) * n
        return list(chunks(signals, max(vectors * max(m, n), work), self.task.channels))
