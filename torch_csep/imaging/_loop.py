"""The sweeps for one picture, and the gradient of their fixed point."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from .. import ep
from ._forward import Picture
from ._gaussian import Gaussian, Site, Update
from ._noise import visible_noise

# Relative to the power of y: the least noise variance, and where a learned one starts.
LEAST_NOISE, FIRST_NOISE = 1e-6, 0.03
# A noise far below the error of a pixel changes nothing, but stalls conjugate gradients.
STIFFEST = 0.1
# Under a periodic F, what y says of a patch depends on its place in the grid. The sweeps take all
# places alike, and diverge unless that error counts as noise.
STIFFEST_IF_PERIODIC = 2.0
# A learned noise is a guess if the picture leaves it under this share of the measurements.
SPARE = 0.25
# So it is with fewer measurements than this.
FEWEST_MEASUREMENTS = 30
# It stays as it is after so many sweeps, which are enough to halve it down to the least noise.
# Later, the prior would slowly take the noise for texture.
NOISE_SWEEPS = 17
# A run has diverged once its step is so many times the least so far.
DIVERGED = 100.0
# The prior is learned on the way, so progress is slower than in `solve`.
PATIENCE = 40


class Prior(Protocol):
    """What the loop asks of the patches or of a denoiser."""

    def first_site(self) -> Site:
        """Where the sweeps start."""

    def update(self, site: Site, mean: Tensor, gaussian: Gaussian, learn: bool) -> Update:
        """The site that matches the prior, given what all else says. It may `learn` from that."""

    def field(self, site: Site, mean: Tensor) -> Tensor:
        """That site's field again, as a differentiable function of the last one and the mean."""

    def variance(self, site: Site, mean: Tensor, gaussian: Gaussian) -> Tensor:
        """Of each pixel, after the last update."""


@dataclass(frozen=True)
class Run:
    """The result for one picture, in the user's shape and units."""

    mean: Tensor
    variance: Tensor
    status: ep.Status
    noise_std: float
    sweeps: int
    vague_noise: bool


@dataclass(frozen=True)
class _Sweep:
    """What it takes to return to a sweep."""

    residual: float
    mean: Tensor
    site: Site
    own_var: float  # the noise's variance, as given or learned
    noise_var: float  # and as the Gaussian step took it


def reconstruct_one(
    picture: Picture,
    prior_for: Callable[[Picture], Prior],
    learn_noise: bool,
    tol: float,
    max_iter: int,
    tracer: ep.Tracer,
) -> Run:
    """Alternate between the Gaussian step and the prior until the mean stands still."""
    F = picture.F
    y = picture.y.detach()
    prior = prior_for(picture)
    power = max(float(y.square().sum()) / F.count, 0.1)
    one = y.new_ones(1, 1)
    own = FIRST_NOISE * power if learn_noise else picture.noise_var
    variance = 0.01
    spare = 1.0
    rule = ep.StepRule(first=0.5, patience=PATIENCE)
    pace = rule.start(tol * one, max_iter * one.long(), one.dtype)
    site = prior.first_site()
    mean = torch.zeros_like(F.like)
    residual = 0.0
    best = _Sweep(math.inf, mean, site, own, own)
    tracer.begin_block(1)
    with torch.no_grad():
        back = F.adjoint_times(y)
        visible, textured = visible_noise(F, back) if learn_noise else (0.0, False)
        # What F folds in from other frequencies looks just like noise.
        guessed = learn_noise and (F.scrambles or F.is_periodic or F.count < FEWEST_MEASUREMENTS)
        own = visible or own
        stiffest = STIFFEST_IF_PERIODIC if F.is_periodic else STIFFEST
        for number in range(1, max_iter + 1):
            noise_var = max(own, LEAST_NOISE * power, stiffest * F.mixing * variance)
            gaussian = Gaussian(F, noise_var, site.precision)
            step = gaussian.solve((back / noise_var + site.field)[None], mean[None])[0] - mean
            step = step - F.blind * step.mean((-2, -1), keepdim=True)
            mean = mean + step
            # The prior would learn the pattern of a periodic F, and draw it ever more strongly.
            update = prior.update(site, mean, gaussian, not F.is_periodic)
            rate = float(pace.size)
            variance = update.variance
            figures = {"free_energy": one * torch.nan}
            residual = max(float(step.square().mean() / variance) ** 0.5 / (2 * rate), residual / 2)
            if learn_noise and number < NOISE_SWEEPS:
                spare = max(1 - update.freedom / F.count, 1e-6)
                ratio = float((y - F.times(mean)).square().sum()) / (F.count * spare * noise_var)
                # MacKay's (1992) fixed point. Where texture passes for noise, too little noise
                # does far less harm than too much.
                ratio = min(max(ratio * (0.7 if guessed else 1), 0.5), 2.0)
                ratio = max(ratio, visible / noise_var)
                residual = max(residual, abs(ratio - 1) / 3 * (noise_var == own))
                own = noise_var * ratio
            if learn_noise:
                figures["noise_std"] = one * own**0.5 * picture.noise_unit
            pace, going = rule.judge(pace, one * residual, one * variance, number)
            tracer.report("tied", one[0].long() - 1, figures, one * residual, int(going))
            if residual <= best.residual:
                best = _Sweep(residual, mean, site, own, noise_var)
            if not going or residual > DIVERGED * best.residual:
                break
            if number > 1:  # the first step only leaves the start
                pace = rule.adapt(pace, step.reshape(1, -1) / rate)
            site = ep.map_tensors(partial(torch.lerp, weight=float(pace.size)), site, update.site)
        if best.mean is not mean:
            mean, site, own, noise_var = best.mean, best.site, best.own_var, best.noise_var
            gaussian = Gaussian(F, noise_var, site.precision)
            prior.update(site, mean, gaussian, learn=False)
        spread = picture.variance(prior.variance(site, mean, gaussian))
    if picture.y.requires_grad:
        mean = _FixedPoint.apply(picture.y, mean, site, gaussian, prior)
    status = ep.Status.CONVERGED if residual <= tol else ep.Status.UNCONVERGED
    noise_std = own**0.5 * picture.noise_unit
    if visible:  # where most of y looks like noise, so may all of the picture
        vague = textured or visible > power / 2
    else:
        vague = learn_noise and (spare < SPARE or guessed)
    return Run(picture.mean(mean), spread, status, noise_std, number, vague)


class _FixedPoint(torch.autograd.Function):
    """x = A^-1 (F'y / noise + h) and h = field(h, x), differentiated without the sweeps."""

    @staticmethod
    def forward(ctx: Any, y: Tensor, mean: Tensor, *fixed: Any) -> Tensor:
        ctx.fixed = mean, *fixed
        return mean.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        mean, site, gaussian, prior = ctx.fixed
        with torch.enable_grad(), torch.autocast(grad.device.type, enabled=False):
            leaves = [x.detach().requires_grad_() for x in (site.field, mean)]
            following = prior.field(replace(site, field=leaves[0]), leaves[1])

        def solve(x: Tensor) -> Tensor:
            return gaussian.solve(x[None], None, share=1e-6)[0]

        def pulled(weight: Tensor) -> tuple[Tensor, Tensor]:
            on_field, on_mean = torch.autograd.grad(following, leaves, weight, retain_graph=True)
            return on_field, solve(on_mean)

        def product(x: Tensor) -> Tensor:
            return x - sum(pulled(x.view_as(mean)), torch.zeros_like(mean)).view_as(x)

        direct = solve(grad)
        weight = ep.gmres(product, direct.reshape(1, -1), 0.01, 30, 2)[0].view_as(mean)
        total = direct + pulled(weight)[1]
        return gaussian.F.times(total) / gaussian.noise_var, None, None, None, None
