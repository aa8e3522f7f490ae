"""What the engine is given: the signals, their model, and the options of the call."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import torch
from torch import Tensor

from .factors import Prior, Tilted
from .factors.composite import Lifted, SharedGate, innermost, slab_of, with_slab
from .factors.measurements import Interval, Unchanged
from .factors.slabs import Gated
from .linalg.batch import CHUNK_ELEMENTS, Stack, chunks, everyone, indices, take
from .linalg.linear_map import LinearMap
from .linalg.numerics import half_dof, squared_column_norms

# A cavity this much wider than the squared unit says nothing.
FLAT_CAVITY = 1e12
# The widest site, over the squared unit. A tilted marginal wider than its cavity asks for a
# negative site variance. The cap is the nearest proper answer, and the mean is still matched.
SITE_CAP = 5.0
# Tolerances and floors must resolve a large column, and its widest site must not swamp the others
# in C. So the squared unit is at most so many times the square that would make it as large as y.
FINE_SPAN, WIDE_SPAN = 10.0, 1e6
# A work array may have the elements of so many matrices F, up to so many.
CHUNK_MATRICES, LARGEST_CHUNK = 4, 2**25


def moments_of(prior: Prior) -> Tilted:
    """The prior's own mean, variance and inclusion."""
    flat = FLAT_CAVITY * prior.unit() ** 2
    return prior.tilt(torch.zeros_like(flat), flat)


class ConvergenceWarning(UserWarning):
    """Some signals ended as `Status.UNCONVERGED`, or a gradient could not be solved for."""


class Status(IntEnum):
    """How the solver ended for one signal. Compare with the tensor `Posterior.status`."""

    EXACT = 0
    """There is no noise, and a few columns of F reproduce y exactly."""
    CONVERGED = 1
    """The sweeps have come to rest, to within `tol`."""
    SETTLED = 2
    """Several different w explain y. The mean is usable, but the variances are rough."""
    UNCONVERGED = 3
    """The sweeps found no answer that fits y to within the noise. Do not use it."""
    SAMPLED = 4
    """The independent runs of `method="gibbs"` agree with each other."""


@dataclass(frozen=True)
class Settings:
    """The options of `torch_csep.solve`, with their defaults settled."""

    method: str
    tol: float
    max_iter: int
    damping: float
    adaptive: bool  # the user gave no `tol`, so each signal's follows its noise
    cheapest: bool  # the user leaves it to us whether to go on to the fixed point of full EP
    evidence: bool  # false if nobody will read the free energy, which may then be zero
    doubts: bool = True  # false if no status will be read but UNCONVERGED
    restarts: int = 0
    draws: int | None = None  # of each of the sampler's chains
    seed: int = 0


@dataclass(frozen=True)
class Task:
    """y = F w + noise for B signals, in double precision.

    If the prior is `Lifted`, it holds y, the noise and the mask, and those here are idle.
    """

    F: Tensor | LinearMap  # (G, M, N)
    owner: Tensor  # (B,) the matrix of each signal
    y: Tensor  # (B, M)
    noise_std: Tensor  # (B or 1, M or 1)
    prior: Prior
    rounding: float  # the relative precision that the data came in
    mask: Tensor | None = None  # (B or 1, M) false where nothing was measured, and y is zero
    # (B or 1, M) factors that y and a dense F already carry, and an operator's output needs.
    row_weights: Tensor | None = None
    norms: Tensor | None = None  # (B or 1, N) `column_power`, if it has been worked out
    room: Tensor | None = None  # (B or 1, 1) that of the moving set, if F is only a pool of columns
    numbers: Tensor | None = None  # (B,) by which a trace and an error know the signals

    @property
    def size(self) -> tuple[int, int]:
        """M and N."""
        return self.F.shape[-2], self.F.shape[-1]

    @property
    def matrix(self) -> Tensor:
        """F, for the steps that only take a dense one."""
        if not isinstance(self.F, Tensor):
            raise TypeError("This step needs F as a dense matrix.")
        return self.F

    @property
    def operator(self) -> LinearMap:
        """F, for the steps that only take one that is known by its products."""
        if isinstance(self.F, Tensor):
            raise TypeError("This step needs F as an operator.")
        return self.F

    @property
    def is_lifted(self) -> bool:
        """Whether there is a likelihood, and so M more coordinates."""
        return isinstance(self.prior, Lifted)

    @property
    def width(self) -> int:
        """The number of coordinates that have a site."""
        return sum(self.size) if self.is_lifted else self.size[1]

    @property
    def channels(self) -> int:
        """Each run of so many signals shares a support. They are swept and stopped together."""
        prior = self.prior.prior if isinstance(self.prior, Lifted) else self.prior
        return prior.channels if isinstance(prior, SharedGate) else 1

    @property
    def is_plain(self) -> bool:
        """Whether calculations on a support apply."""
        return innermost(self.prior) is self.prior

    @property
    def is_scale_free(self) -> bool:
        """Whether the likelihood tells no more than signs."""
        likelihood = self.prior.likelihood if isinstance(self.prior, Lifted) else None
        return isinstance(likelihood, Interval) and likelihood.is_scale_free

    @property
    def is_gaussian(self) -> bool:
        """Whether y is F w under Gaussian noise, even if that is written as a likelihood."""
        return not isinstance(self.prior, Lifted) or isinstance(self.prior.likelihood, Unchanged)

    def plain(self) -> "Task":
        """The nearest plain problem: separate channels, and Gaussian noise on a guess of F w."""
        task = replace(self, prior=innermost(self.prior))
        lifted = self.prior
        if not isinstance(lifted, Lifted):
            return task
        mask = None if lifted.mask.all() else lifted.mask
        return replace(task, y=lifted.guess, noise_std=lifted.noise_var.sqrt(), mask=mask)

    def with_values(self, prior: Prior, noise_std: Tensor | None) -> "Task":
        """This task under the slab of `prior`, and under another noise if one is given."""
        factor = with_slab(self.prior, slab_of(prior))
        if noise_std is None:
            return replace(self, prior=factor)
        if isinstance(factor, Lifted):
            return replace(self, prior=replace(factor, noise_var=noise_std**2))
        return replace(self, prior=factor, noise_std=noise_std)

    @property
    def noiseless(self) -> Tensor:
        """(B,) the signals whose measurements are all exact."""
        return (self.noise_std == 0).all(-1).expand(len(self.y))

    @cached_property
    def is_noisy(self) -> bool:
        """Whether any signal has noise. The answer is kept, since a GPU makes the host wait."""
        return bool(self.noise_std.any())

    def assumed_noisy(self) -> "Task":
        """A copy that says it has noise without looking, for a caller that will check later."""
        task = replace(self)
        vars(task)["is_noisy"] = True
        return task

    @property
    def is_sparse_linear(self) -> bool:
        """Whether F is a matrix, the prior is a built-in slab, and there is no likelihood."""
        return isinstance(self.F, Tensor) and isinstance(self.prior, Gated)

    @property
    def has_even_rows(self) -> bool:
        """Whether all rows of a signal are measured, and have the same noise."""
        return self.mask is None and self.noise_std.shape[-1] == 1

    def per_signal(self, x: Tensor) -> Tensor:
        """From one row for each matrix to one for each signal, unless they share it."""
        return x if x.shape[0] == 1 else x[self.owner]

    @property
    def count(self) -> Tensor:
        """(B or 1, 1) the number of measurements."""
        if self.mask is None:
            return self.y.real.new_full((1, 1), self.size[0])
        return self.mask.sum(-1, keepdim=True).to(self.y.real.dtype)

    @property
    def is_single(self) -> bool:
        """Whether the data came in single precision."""
        return self.rounding > torch.finfo(torch.float64).eps

    @property
    def has_own_rows(self) -> bool:
        """Whether signals weigh the rows of F differently, and so cannot share its factors."""
        return min(self.noise_std.shape) > 1 or (self.mask is not None and len(self.mask) > 1)

    @property
    def is_uniform(self) -> bool:
        """Whether there are signals, and all share one factorisation of F."""
        if not (isinstance(self.F, Tensor) and len(self.F) == 1 and len(self.y)):
            return False
        mixed = len(self.noise_std) > 1 and bool(self.noiseless.any() & ~self.noiseless.all())
        return not (self.has_own_rows or mixed)

    def log_jacobian(self) -> Tensor:
        """(B or 1, 1) from the density of the weighted y to that of y."""
        if self.row_weights is None:
            return self.y.real.new_zeros(1, 1)
        weights = self.row_weights.where(self.row_weights > 0, 1.0)
        return 2 * half_dof(self.y) * weights.log().sum(-1, keepdim=True)

    def column_power(self) -> Tensor:
        """(B or 1, N or 1) the squared norms of the columns. An operator's are estimates."""
        if isinstance(self.F, LinearMap):
            weights = self.row_weights
            share = 1.0 if weights is None else (weights * weights).mean(-1, keepdim=True)
            return share * self.F.column_power
        if self.norms is not None:
            return self.norms
        return self.per_signal(squared_column_norms(self.F.detach()))

    def reach(self) -> Tensor:
        """(B or 1, N or 1) the squared norm that one unit of each coordinate has in y."""
        return self.column_power() * self.prior.unit() ** 2

    def as_map(self) -> Stack | LinearMap:
        """F, with `times` and `adjoint_times` for the whole batch."""
        return Stack.of(self.F, self.owner) if isinstance(self.F, Tensor) else self.F

    def residual_of(self, w: Tensor) -> Tensor:
        """(B, M) y - F w, with the weights of the rows."""
        image = self.as_map().times(w.to(self.y.dtype))
        if isinstance(self.F, LinearMap) and self.row_weights is not None:
            image = image * self.row_weights
        return self.y - image

    def matrices_of(self, signals: Tensor) -> Tensor:
        """The matrices that `part` keeps."""
        return self.owner[signals].unique()

    def part(self, signals: Tensor) -> "Task":
        """These signals, with only the matrices that they use."""
        if len(signals) == len(self.y):
            return self
        part = take(replace(self, F=self.y[:1]), signals)
        if isinstance(self.F, LinearMap) or len(self.F) == 1:
            return replace(part, F=self.F)
        used = self.matrices_of(signals)
        return replace(part, F=self.F[used], owner=torch.searchsorted(used, part.owner))

    def beside_matrix(self, elements_each: int) -> int:
        """What to count for a signal's work arrays, so that a chunk's may grow with F.

        A shared F is read once for each chunk, which in small chunks would cost more than the work.
        """
        shared = isinstance(self.F, Tensor) and len(self.F) == 1 and not self.has_own_rows
        room = min(CHUNK_MATRICES * math.prod(self.size), LARGEST_CHUNK) if shared else 0
        return elements_each // max(1, room // CHUNK_ELEMENTS)

    def blocks(self, wanted: Tensor | None = None) -> Iterator[Tensor]:
        """Sets of signals that bound the work memory. Each is all noisy or all noiseless."""
        (m, n), count = self.size, len(self.y)
        # A sweep holds a few dozen vectors for each signal, but only a few copies of a matrix.
        each = 2 * max(m, n)
        if isinstance(self.F, Tensor) and count:
            matrices = count if self.has_own_rows else len(self.F)
            each = max(each, m * n * matrices // count // 4 if matrices > 1 else 0)
        run = self.channels
        order = self.owner.argsort(stable=True) if run == 1 else everyone(self.owner)
        order = order if wanted is None else order[indices(wanted[order])]
        if len(self.noise_std) == 1:
            yield from chunks(order, each, run)
            return
        for kind in (self.noiseless, ~self.noiseless):
            yield from chunks(order[indices(kind[order])], each, run)


@dataclass(frozen=True)
class Normals:
    """One Gaussian for each coordinate: the sites, the cavities or the marginals."""

    mean: Tensor  # (B, N)
    var: Tensor  # (B, N), or (B, 1) if tied
