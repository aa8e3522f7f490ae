"""The adjoint of a tied sweep on a real matrix, written out: two products and a few sums a step.

In coordinates where the basis Q has orthonormal rows, a sweep from sites N(a, t) is

    mu = a + Q' (g * (target - Q a))     g = (s + t) / (t + row noise), which fixes the width s
    t' = v s / (s - v)                   m, v: the tilted means, and their mean variance
    a' = m + (m - mu) t' / s

A vector here holds the cotangents of a, and last that of t times sqrt(s), which evens their sizes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..factors import Tilted
from ..gaussian.tied import TiedForm
from ..linalg.batch import Stack
from ..linalg.krylov import Product
from ..linalg.numerics import inner, squared_norm
from ..loop.rule import StepRule
from ..loop.sweep import Model, Sweep

# It solves a linear system to a tolerance, and also returns (B, 1) the share left unsolved.
Solver = Callable[[Product, Tensor, Tensor], tuple[Tensor, Tensor]]

# A rough backward pass makes about as many steps as the forward pass does, under the same rule. A
# signal stops once its move is so many times its first.
RULE, FEW_STEPS, DIVERGED = StepRule(first=0.6, largest=0.9), 12, 3.0


@dataclass(frozen=True)
class TiedJacobian:
    """The coefficients of the transposed sweep. Each is (B, N) unless it says otherwise."""

    direct: Tensor  # from a' to mu
    offset: Tensor  # from a' to t'
    through_tie: Tensor  # from t' to mu
    through_width: Tensor  # from a' to t, by way of s
    feedback: Tensor  # (B, 1) from t' to t, by way of s
    gains: Tensor  # (B, R) g
    curvature: Tensor  # (B, R) from Q mu to t

    @staticmethod
    @torch.no_grad()
    def of(
        form: TiedForm, model: Model, last: Sweep, tilted: Tilted, free: Tensor
    ) -> "TiedJacobian":
        """At a sweep whose `tilted` has a graph. Signals that are not `free` hold their tie."""
        cavity = last.cavity
        n = cavity.mean.shape[-1]
        with torch.enable_grad():
            pooled = form.tie(tilted.variance)
            by_mean, by_var = torch.autograd.grad(
                pooled.sum(), (cavity.mean, cavity.var), retain_graph=True, materialize_grads=True
            )
        system = form.system
        width = form.tie(cavity.var)
        tie = form.tie(last.sites.var)
        size = system.profile.sqrt()
        both = width + tie
        root = width.sqrt()
        ratio = tie / width
        free = free & (pooled / (1 - pooled / width) < form.tie(model.cap)) & (pooled < width)
        of_variance = free * (1 + ratio) ** 2
        inverse = (1 - system.padding) / (system.row_noise(model.noise_var) + tie)
        growth = both * both * squared_norm(inverse) / n  # of s + t with t
        offset = (tilted.mean - cavity.mean) * (1 / (size * root))
        # For any prior, dm/dmu is v / s, and the heat equation gives dm/ds.
        direct = torch.addcmul(-ratio, tilted.variance, (1 + ratio) / cavity.var)
        by_width = torch.addcmul(direct * offset, by_mean, (1 + ratio) * (n / 2) * size / root)
        return TiedJacobian(
            direct=direct,
            offset=offset,
            through_tie=by_mean * (of_variance * size / root),
            through_width=by_width * (growth - 1),
            feedback=(of_variance * inner(by_var, system.profile) - free * ratio**2) * (growth - 1),
            gains=both * inverse,
            curvature=form.error(last.sites.mean) * inverse * (root * (growth - both * inverse)),
        )

    def times(self, basis: Stack, vector: Tensor) -> Tensor:
        """J' vector, for an orthonormal `basis`."""
        mean = vector[:, :-1]
        tie = vector[:, -1:] + inner(mean, self.offset)
        cavity = torch.addcmul(self.direct * mean, tie, self.through_tie)
        image = basis.times(cavity)
        tie = self.feedback * tie + inner(mean, self.through_width) + inner(image, self.curvature)
        return torch.cat([cavity - basis.adjoint_times(self.gains * image), tie], -1)


def damped_steps(product: Product, rhs: Tensor, tol: Tensor) -> tuple[Tensor, Tensor]:
    """A `Solver` that takes a few steps of plain iteration, and never waits for a device.

    A signal at rest may sit near an unstable fixed point, whose derivative is huge or has the wrong
    sign. These steps give that of a few sweeps instead, which is what the forward pass has made.
    """
    first = squared_norm(rhs)
    least, most = tol**2 * first, DIVERGED**2 * first
    pace = RULE.start(tol, first, rhs.dtype)
    x, move, square = torch.zeros_like(rhs), rhs, first
    for number in range(FEW_STEPS):
        if number:
            move = rhs - product(x)
            square = squared_norm(move)
        pace = RULE.adapt(pace, move)
        x = x.addcmul(move, pace.size * ((square > least) & (square < most)))
    return x, (square / first).sqrt()


@torch.no_grad()
def solve_tied(
    form: TiedForm,
    jacobian: TiedJacobian,
    cavity_var: Tensor,
    slopes: tuple[Tensor, ...],
    tol: Tensor,
    solver: Solver,
) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """The multipliers of the site means and the tie, and (B, 1) the share left unsolved."""
    basis = form.system.basis
    size = form.system.profile.sqrt()
    root = form.tie(cavity_var).sqrt()
    slope = torch.cat([slopes[0] * size, slopes[1] * root], -1)
    length = slope.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(slope.dtype).tiny)
    rows = basis.holding(basis.data * basis.per_matrix(size)[:, None])
    multiplier, left = solver(lambda v: v - jacobian.times(rows, v), slope / length, tol)
    return (multiplier[:, :-1] * (length / size), multiplier[:, -1:] * (length / root)), left
