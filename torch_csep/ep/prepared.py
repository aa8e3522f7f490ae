"""All that depends on F alone. Each part is worked out when it is first needed, and then kept."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from .gaussian import Form
from .gaussian.full import CovarianceForm
from .gaussian.lifted import FullLiftedForm, OperatorLiftedForm, TiedLiftedForm
from .gaussian.matrix_free import OperatorForm, operator_form
from .gaussian.system import System, build_system, leftover_of
from .gaussian.tied import TiedForm
from .gaussian.whitening import Recipe, Whitening, whiten
from .kernels.cpu.factors import whiten_in_cpp
from .linalg.batch import Stack, cast, detached, take
from .linalg.linear_map import LinearMap
from .linalg.numerics import has_exact_products, squared_column_norms
from .problem import Task
from .verdict import Verdict

Derived = TypeVar("Derived")


class Prepared:
    """The factors of G matrices, their Gram matrices, and the verdict on them.

    F has no graph, already carries the weights of its rows, and is never written to. An operator
    keeps what is known of it by itself.
    """

    def __init__(self, F: Tensor | LinearMap, recipe: Recipe) -> None:
        self.source, self.recipe = F, recipe
        self._derived: dict[object, Any] = {}

    @property
    def F(self) -> Tensor:
        """(G, M, N), for what only a dense F has."""
        assert isinstance(self.source, Tensor)
        return self.source

    def derived(self, function: Callable[..., Derived], *arguments: Any) -> Derived:
        """`function(self, *arguments)`, such as a copy of F in the layout of a kernel."""
        key = function, arguments
        if key not in self._derived:
            self._derived[key] = function(self, *arguments)
        return self._derived[key]

    def for_signals(self, task: Task, signals: Tensor) -> "Prepared":
        """What is prepared for `task.part(signals)`. No matrix is factorised again."""
        if not isinstance(task.F, Tensor) or len(task.F) == 1 or len(signals) == len(task.y):
            return self
        matrices = task.matrices_of(signals)
        part = Prepared(self.F[matrices], self.recipe)
        for name in vars(self).keys() & {"power", "whitening"}:
            vars(part)[name] = take(vars(self)[name], matrices)
        return part

    @cached_property
    def power(self) -> Tensor:
        """(G, N) the squared norms of the columns."""
        return squared_column_norms(self.F)

    @cached_property
    def per_power(self) -> Tensor:
        """(G, N) one over those, or one for a column of zeros."""
        return self.power.where(self.power > 0, 1.0).reciprocal()

    @cached_property
    def all_seen(self) -> bool:
        """Whether there is no column of zeros."""
        return bool(self.power.all())

    @cached_property
    def whitening(self) -> Whitening:
        """The factors."""
        given = self.F, self.power, self.recipe
        return whiten_in_cpp(*given) or whiten(*given)

    @cached_property
    def verdict(self) -> Verdict:
        """Whether tied EP suits F. It needs the factors that are made for noisy signals."""
        return Verdict.of(self.whitening, self.power > 0)

    def gram(self, dtype: torch.dtype) -> Tensor:
        """(G, N, N) F' F, once the columns of F are scaled to a norm of one."""
        return self.derived(_gram, dtype)

    def leftover(self, task: Task) -> Tensor | None:
        """(B, 1) the squared norm of y outside the range of F, or None if F spans everything."""
        return None if self.whitening.full_rank else leftover_of(task, self.whitening)

    def system(self, task: Task, tied: bool = True) -> System:
        """The whitened measurements of a weighted task with this F."""
        return build_system(task, self.whitening, self.power > 0, tied)

    def direct_form(self, task: Task) -> TiedForm | OperatorForm:
        """The tied form on y itself."""
        return TiedForm.of(self.system(task)) if isinstance(task.F, Tensor) else operator_form(task)

    def form(self, task: Task, tied: bool) -> Form:
        """The Gaussian half of a sweep, with one variance for each signal or each coordinate."""
        if not task.is_lifted:
            return self.direct_form(task) if tied else CovarianceForm(self.system(task, tied))
        n = task.size[1]
        if not tied:
            return FullLiftedForm(n, Stack.of(task.matrix, task.owner))
        direct = self.direct_form(task)
        if isinstance(direct, OperatorForm):
            return OperatorLiftedForm(n, direct)
        F = Stack.of(task.matrix, task.owner)
        return TiedLiftedForm(n, direct, F, F.holding(self.whitening.transform))


def _gram(prepared: Prepared, dtype: torch.dtype) -> Tensor:
    F = prepared.F
    unit = cast(F * prepared.per_power.sqrt()[:, None], dtype)
    exact = unit if has_exact_products(F.device) else cast(unit, torch.float64)
    return cast(exact.mH @ exact, dtype)


class Cache:
    """Keeps what has been prepared for the last F. It compares values, so it is never stale."""

    def __init__(self) -> None:
        self._entry: tuple[Tensor, dict[Recipe, Prepared]] | None = None
        self.slots = 0  # the room that the sets of the last call needed, which a launch assumes

    def prepared(self, task: Task, method: str) -> Prepared:
        """What is prepared for the F of a weighted task. It is kept while that F stays equal."""
        F, recipe, entry = detached(task.F), _recipe(task, method), self._entry
        if not isinstance(F, Tensor):
            return Prepared(F, recipe)
        if entry is None or not (entry[0] is F or (_are_alike(entry[0], F) and entry[0].equal(F))):
            entry = self._entry = F, {}
        return entry[1].setdefault(recipe, Prepared(entry[0], recipe))

    def unweighted(self, task: Task, method: str) -> Prepared:
        """What is prepared for F as the user gave it, without the weights of its rows."""
        return (self if task.has_even_rows else Cache()).prepared(task, method)

    def latest(self, task: Task, method: str) -> Prepared | None:
        """What `prepared` returns if F has not changed. Its values are not looked at."""
        entry = self._entry
        if entry is None or not _are_alike(entry[0], task.matrix):
            return None
        return entry[1].get(_recipe(task, method))

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Copies and pickles start empty."""
        return Cache, ()


def _are_alike(old: Tensor, new: Tensor) -> bool:
    return (old.shape, old.dtype, old.device) == (new.shape, new.dtype, new.device)


def _recipe(task: Task, method: str) -> Recipe:
    # Noise makes a weak direction harmless, so only exact data need F's rank at its precision.
    rounding = 0.0 if task.is_noisy else task.rounding
    return Recipe(rounding, task.is_noisy, equalise=method != "full", single=task.is_single)
