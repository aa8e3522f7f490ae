"""Weighted tempered Gibbs (Zanella and Roberts, 2019) in continuous time.

With p_i the probability of a non-zero given the rest of the support, coordinate i flips at the rate
(p_i + EXPLORE / N) / P(its present value). So each member of the support keeps being taken out,
and it or a near twin is put back at once. The state at a fixed time is a draw from the posterior.

Tensors are (B, C, ...) for C chains. A support sits in K slots. Column N is a column of zeros, to
which the empty slots point.
"""

import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, logsigmoid, pad

from ..linalg.batch import Stack, cast
from ..linalg.numerics import (
    abs2,
    add_inner,
    half_dof,
    has_exact_products,
    inner,
    log_gaussian,
    squared_norm,
)
from ..linalg.triangles import diagonal, inverse_cholesky
from ..state import Task

EXPLORE = 5.0
# The host looks at the chains after so many flips, and keeps as many slots free.
STRIDE = 4
# F' F is formed if it has no more elements than this.
MOST_GRAM_ELEMENTS = 2**24
# Flips run in single precision while no non-zero is expected to have this many times the power of
# the noise. The odds are then good to about 0.1%.
SINGLE_RANGE = 1e4


@dataclass(frozen=True)
class Design:
    """What the chains need of F and y. Each tensor is (B, 1, N + 1) unless it says otherwise."""

    vectors: Stack  # (N + 1, M) the columns
    gram: Stack | None  # (N + 1, N + 1)
    single_gram: Stack | None  # the same in single precision
    y: Tensor  # (B, 1, M)
    count: Tensor  # (B, 1, 1) of measurements
    power: Tensor  # the squared norms of the columns
    overlap: Tensor  # F' y

    @staticmethod
    def of(task: Task, *, gram: bool) -> "Design":
        """From a weighted task with a dense F."""
        assert isinstance(task.F, Tensor)
        vectors, y = Stack.of(pad(task.F.mT, (0, 0, 0, 1)), task.owner), task.y[:, None]
        fits = len(task.F) * task.size[1] ** 2 <= MOST_GRAM_ELEMENTS and not y.is_complex()
        products = vectors.holding(vectors.data @ vectors.data.mT) if gram and fits else None
        return Design(
            vectors,
            products,
            cast(products, torch.float32),
            y,
            task.count[:, None],
            pad(task.column_power(), (0, 1))[:, None],
            vectors.times(y.conj()).conj().resolve_conj(),
        )

    def columns(self, index: Tensor) -> Tensor:
        """(B, C, K, M) for (B, C, K) indices."""
        return self.vectors.data[self.vectors.owner[:, None, None], index]

    def rows(self, index: Tensor) -> Tensor:
        """(B, C, K, N + 1) those rows of F' F."""
        if self.gram is None:
            return self.vectors.times(self.columns(index).conj())
        return self.gram.data[self.gram.owner[:, None, None], index]

    def entries(self, index: Tensor, column: Tensor) -> Tensor:
        """(B, C, K) those rows of F' F, at one column each."""
        if self.gram is None:
            return _times(self.columns(index).conj(), self.columns(column)[..., 0, :])
        size = self.gram.data.shape[-1]
        return self.gram.data.take((self.gram.owner[:, None, None] * size + column) * size + index)

    def combination(self, index: Tensor, weights: Tensor) -> Tensor:
        """(B, C, N + 1) the weighted sum of those rows."""
        if self.gram is None:
            return self.vectors.times(_times_from_left(weights, self.columns(index).conj()))
        rows = self.gram.data.flatten(0, 1)
        index = torch.add(index, self.gram.owner[:, None, None], alpha=rows.shape[-1]).flatten(0, 1)
        sums = embedding_bag(index, rows, mode="sum", per_sample_weights=weights.flatten(0, 1))
        return sums.unflatten(0, weights.shape[:2])


@dataclass(frozen=True)
class Values:
    """The prior and the noise of each chain. Each broadcasts to (B, C, N)."""

    logits: Tensor
    loc: Tensor
    slab_var: Tensor
    noise_var: Tensor


def slots_of(support: Tensor, spare: int) -> Tensor:
    """The columns of each support, followed by at least so many empty slots."""
    n, size = support.shape[-1], int(support.sum(-1).max())
    used, index = support.to(torch.uint8).topk(size)
    return pad(index.masked_fill(used == 0, n), (0, spare), value=n)


def inverse_root(gram: Tensor, ridge: Tensor, used: Tensor) -> Tensor:
    """R with R' R the inverse of gram + diag(ridge), and with zeros for the empty slots."""
    matrix = gram + torch.diag_embed(ridge.where(used, 1.0))
    return inverse_cholesky(matrix.flatten(0, 1)).view(matrix.shape) * used[..., None]


def _times(matrix: Tensor, x: Tensor) -> Tensor:
    return (matrix @ x[..., None])[..., 0]


def _times_from_left(x: Tensor, matrix: Tensor) -> Tensor:
    return (x[..., None, :] @ matrix)[..., 0, :]


class Chains:
    """Chains at fixed `Values`. A flip is a rank-one update of a factor, at K N operations."""

    def __init__(self, design: Design, values: Values, support: Tensor) -> None:
        def padded(x: Tensor, value: float) -> Tensor:
            return pad(x.expand(support.shape), (0, 1), value=value)

        self.design, self.values, self.n = design, values, support.shape[-1]
        self.half, noise_var = half_dof(design.y), values.noise_var
        ridge = noise_var / values.slab_var
        self.ridge = padded(ridge, 1.0)
        self.field = design.overlap + padded(ridge * values.loc, 0.0)
        base = values.logits + self.half * (ridge.log() - abs2(values.loc) / values.slab_var)
        self.power = design.power.expand(self.field.shape)
        self.base = padded(base, -torch.inf)
        self.free = self.base.isfinite().to(ridge.dtype)

        self.index = slots_of(support, STRIDE)
        rows = design.rows(self.index)
        gram = rows.take_along_dim(self.index[..., None, :], -1)
        self.root = inverse_root(gram, self.ridge.gather(-1, self.index), self.index < self.n)
        white = _times(self.root, self.field.gather(-1, self.index))
        projected = self.root @ rows
        # For a column outside the support: its precision and its mean times that, were it added.
        self.precision = design.power + self.ridge - abs2(projected).sum(-2)
        self.pull = self.field - _times_from_left(white.conj(), projected).conj()
        self.mean = _times(self.root.mH, white)  # of the slots
        self.spread = abs2(self.root).sum(-2)  # and their variance, over the noise's

    @property
    def support(self) -> Tensor:
        """(B, C, N)."""
        empty = torch.zeros_like(self.base, dtype=torch.bool)
        return empty.scatter_(-1, self.index, True)[..., :-1]

    def draw(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """(B, C, N) a draw of w on each support, and (B, C, 1) the squared norm of y - F w."""
        noise = torch.empty_like(self.mean).normal_(generator=generator)
        w = self.mean + _times(self.root.mH, noise) * self.values.noise_var.sqrt()
        return torch.zeros_like(self.field).scatter_(-1, self.index, w)[..., :-1], self._misfit(w)

    def _misfit(self, w: Tensor) -> Tensor:
        return squared_norm(self.design.y - _times_from_left(w, self.design.columns(self.index)))

    def log_joint(self) -> Tensor:
        """(B, C, 1) log p(y, support). It is valid before `run`, while the factor is a triangle."""
        values, used, count = self.values, self.index < self.n, self.design.count
        ridge = self.ridge.gather(-1, self.index)
        offset = self.mean - (self.field - self.design.overlap).gather(-1, self.index) / ridge
        distance = (self._misfit(self.mean) + inner(ridge, abs2(offset))) / values.noise_var
        shrink = (ridge * abs2(diagonal(self.root))).where(used, 1.0).log().sum(-1, keepdim=True)
        log_det = count * values.noise_var.log() - shrink
        log_prior = logsigmoid(values.logits.where(self.support, -values.logits))
        return log_gaussian(distance, log_det, count, self.half) + log_prior.sum(-1, keepdim=True)

    def run(self, duration: Tensor, generator: torch.Generator, sums: Tensor | None) -> Tensor:
        """Go on for this time, and return the (B, C, 1) flips made.

        `sums` (4, B, C, N + 1) gathers the integrals over time of the conditional inclusion, mean
        and mean square, and of the support's own mean. The empty column holds the time itself.
        """
        design = self.design
        wide = (self.power > SINGLE_RANGE * self.ridge).any()
        if design.gram is None or wide or not has_exact_products():
            return self._run(duration, generator, sums)
        single = copy.copy(self)
        for name, value in vars(self).items():
            if name != "design":
                setattr(single, name, cast(value, torch.float32))
        single.design, part = replace(design, gram=design.single_gram), cast(sums, torch.float32)
        part = None if part is None else torch.zeros_like(part)
        flips = single._run(duration.float(), generator, part)
        if sums is not None and part is not None:
            sums += part
        self.index, (self.mean, self.root) = (
            single.index,
            cast((single.mean, single.root), torch.float64),
        )
        return flips.double()

    def _run(self, duration: Tensor, generator: torch.Generator, sums: Tensor | None) -> Tensor:
        left = duration.expand(*self.index.shape[:2], 1)
        flips, explore = torch.zeros_like(left), EXPLORE / self.n
        while True:
            lots = left.new_empty(STRIDE, 2, *left.shape).uniform_(generator=generator)
            for place, wait in lots:
                odds, mean, precision = self._conditionals()
                inside = -odds.gather(-1, self.index).nan_to_num(posinf=torch.inf, neginf=torch.inf)
                # The rates are over exp(top), which may be far beyond the range of a float.
                against = odds.scatter(-1, self.index, inside)
                top = against.amax(-1, keepdim=True).clamp_min(0)
                one = (-top).exp()
                rates = against.sub_(top).clamp_min_(-60.0).exp_()
                own = torch.add((1 + explore) * one, rates.gather(-1, self.index), alpha=explore)
                rates = rates.mul_(1 + explore).add_(explore * one).scatter_(-1, self.index, own)
                rates = _running_sum(rates.mul_(self.free))
                stay = (one / rates[..., -1:]).clamp(1e-30, 1e30)
                if sums is not None:
                    self._gather(sums, -stay * (-left / stay).expm1(), odds, mean, precision)
                left = (left + stay * (-wait).log1p()).clamp_min(0)
                column = torch.searchsorted(rates, place * rates[..., -1:], right=True)
                going = (left > 0) & (column < self.n)
                self._flip(column.clamp_max(self.n), going)
                flips += going
            if not (left > 0).any():
                return flips
            if (self.index == self.n).sum(-1).min() < STRIDE:
                self._widen()

    def _conditionals(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each coordinate's log-odds given the others' gates, and its moments as a non-zero."""
        own = (self.spread + (self.index == self.n)).reciprocal_()
        precision = torch.maximum(self.precision, self.ridge).scatter_(-1, self.index, own)
        mean = (self.pull / precision).scatter_(-1, self.index, self.mean)
        odds = torch.add(self.base, precision.log(), alpha=-self.half)
        precision = precision.div_(self.values.noise_var)
        return add_inner(odds, mean * precision, mean, self.half), mean, precision

    def _gather(
        self, sums: Tensor, time: Tensor, odds: Tensor, mean: Tensor, precision: Tensor
    ) -> None:
        sums[3].scatter_add_(-1, self.index, time * self.mean)
        weight = odds.sigmoid_().mul_(time * (time > 1e-20))  # smaller numbers are slow
        weight[..., -1:] = time
        sums[0].add_(weight)
        sums[1].addcmul_(weight, mean)
        sums[2].addcmul_(weight, add_inner(precision.reciprocal_(), mean, mean, 1))

    def _flip(self, column: Tensor, going: Tensor) -> None:
        """Add this column to a support that lacks it, or else take it out."""
        index, root = self.index, self.root
        holds = index == column
        leaves = holds.any(-1, keepdim=True)
        enters, leaves = going & ~leaves, going & leaves
        slot = holds.where(leaves, index == self.n).max(-1, keepdim=True).indices
        unit = torch.zeros_like(self.mean).scatter_(-1, slot, 1.0)

        # Either way the inverse changes by plus or minus change' change.
        image = _times(root, self.design.entries(index, column).where(enters, unit))
        size, ridge = squared_norm(image), self.ridge.gather(-1, column)
        pivot = (self.power.gather(-1, column) - size).clamp_min(0) + ridge
        scale = size.where(leaves, pivot).rsqrt() * going
        change = (unit * enters - _times_from_left(image.conj(), root)) * scale
        sign = torch.where(enters, 1.0, -1.0).to(size.dtype)

        index.scatter_(-1, slot, column.where(going, self.n))
        along = self.design.combination(index, change)
        share = (change * self.field.gather(-1, index)).sum(-1, keepdim=True) * sign
        self.precision.addcmul_(abs2(along), sign, value=-1)
        self.pull.addcmul_(along.conj(), share, value=-1)
        used = index.scatter_(-1, slot, column.where(enters, self.n)) < self.n
        self.mean = self.mean.addcmul_(change.conj(), share).mul_(used)
        self.spread = self.spread.addcmul_(abs2(change), sign).abs_().mul_(used)

        # A new column gets a new row. For one that leaves, a reflection frees its row.
        image, row = image * scale, slot[..., None].expand(-1, -1, -1, index.shape[-1])
        corner = image.gather(-1, slot)
        phase = corner.sgn() + (corner == 0)
        left = (image * (leaves / (1 + corner.abs())))[..., None]
        root.addcmul_(left, change[..., None, :] - phase.conj()[..., None] * root.gather(-2, row))
        root.scatter_(-2, row, (change * enters)[..., None, :])

    def _widen(self) -> None:
        self.index = pad(self.index, (0, STRIDE), value=self.n)
        self.mean, self.spread = pad(self.mean, (0, STRIDE)), pad(self.spread, (0, STRIDE))
        self.root = pad(self.root, (0, STRIDE) * 2)


def _running_sum(x: Tensor) -> Tensor:
    """In place. In deterministic mode CUDA has none for floats, so there the CPU makes it."""
    refused = x.is_cuda and torch.are_deterministic_algorithms_enabled()
    return x.copy_(x.cpu().cumsum_(-1)) if refused else x.cumsum_(-1)
