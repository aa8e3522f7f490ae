"""The records that the engine passes around: what goes in, and what comes out."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from .factors import Prior, Tilted
from .factors.composite import Lifted, SharedGate, innermost, slab_of, with_slab
from .factors.measurements import Interval, Unchanged
from .linalg.batch import CHUNK_ELEMENTS, Stack, chunks, everyone, indices, named_tensors, take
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
        """The same problem under the slab of `prior`, and under another noise if one is given."""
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

    @property
    def is_alike(self) -> bool:
        """Whether the signals differ in nothing but y, and all rows count the same."""
        shared = all(len(x) == 1 for x in named_tensors((self.F, self.prior)).values())
        return shared and self.noise_std.numel() == 1 and self.mask is None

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
        power = squared_column_norms(self.F.detach())
        return power if len(power) == 1 else power[self.owner]

    def reach(self) -> Tensor:
        """(B or 1, N or 1) the squared norm that one unit of each coordinate has in y."""
        return self.column_power() * self.prior.unit() ** 2

    def as_map(self) -> Stack | LinearMap:
        """F, with `times` and `adjoint_times` for the whole batch."""
        return Stack.of(self.F, self.owner) if isinstance(self.F, Tensor) else self.F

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

    def blocks(self, wanted: Tensor | None = None, how_many: int | None = None) -> Iterator[Tensor]:
        """Sets of signals that bound the work memory. Each is all noisy or all noiseless."""
        (m, n), count = self.size, len(self.y)
        # A sweep holds a few dozen vectors for each signal, but only a few copies of a matrix.
        each = 2 * max(m, n)
        if isinstance(self.F, Tensor) and count:
            matrices = count if self.has_own_rows else len(self.F)
            each = max(each, m * n * matrices // count // 4 if matrices > 1 else 0)
        run = self.channels
        order = self.owner.argsort(stable=True) if run == 1 else everyone(self.owner)
        order = order if wanted is None else order[indices(wanted[order], how_many)]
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
        """With so many slots in each draw."""
        more = 0, slots - self.index.shape[-1]
        return Draws(
            pad(self.index, more, value=n), pad(self.slab_var, more, value=1), self.noise_var
        )


class Source(IntEnum):
    """The kind of step that last wrote a signal's answer. Its gradient goes back the same way."""

    NONE = 0
    TIED = 1
    FULL = 2
    WORKING_SET = 3


@dataclass(frozen=True)
class State:
    """Where B signals stand. Every step, in torch or in C++, reads this record and writes to it.

    A signal whose residual is infinite has not been started, and its wide rows hold anything.
    At EXACT, the sites are the solution with no variance.
    """

    answer: Answer
    sites: Normals
    residual: Tensor  # (B, 1) the mismatch of moments that the last sweep found
    status: Tensor  # (B, 1)
    iterations: Tensor  # (B, 1)
    source: Tensor  # (B, 1)
    misfit: Tensor  # (B, 1) the mean's, over the most that the noise accounts for; zero if no noise
    draws: Draws | None = None  # from the sampler
    diagnostics: tuple[Tensor, Tensor] | None = None  # (B, 1) its R-hat and effective sample size

    @staticmethod
    def blank(y: Tensor, width: int, dtype: torch.dtype, var_width: int = 1) -> "State":
        """For the signals of y, with means in `dtype`. Every tensor has memory of its own."""
        count, real = len(y), y.real

        def means() -> Tensor:
            return y.new_empty(count, width, dtype=dtype.to_complex() if y.is_complex() else dtype)

        def filled(value: float, columns: int = 1, dtype: torch.dtype = torch.float64) -> Tensor:
            return real.new_full((count, columns), value, dtype=dtype)

        with torch.inference_mode(False):  # so that the user can be given these very tensors
            variance = real.new_empty(count, width, dtype=dtype)
            cavity = Normals(means(), filled(0, var_width))
            return State(
                Answer(means(), variance, torch.empty_like(variance), filled(0), cavity),
                sites=Normals(means(), filled(0, var_width)),
                residual=filled(torch.inf),
                status=filled(Status.UNCONVERGED, dtype=torch.long),
                iterations=filled(0, dtype=torch.long),
                source=filled(Source.NONE, dtype=torch.long),
                misfit=filled(0),
            )

    @property
    def tied(self) -> Tensor:
        """(B, 1) true where the sites are tied."""
        return self.source == Source.TIED
