"""One parallel sweep: sites to cavities, cavities to tilted moments, moments back to sites."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..factors import Prior, Tilted
from ..factors.composite import Lifted
from ..factors.slabs import Gated
from ..gaussian import Direct, Form, Response
from ..gaussian.full import CovarianceForm
from ..gaussian.linearised import LinearisedForm
from ..linalg.batch import chunks, concatenate, everyone, indices, map_tensors, over_runs, put, take
from ..linalg.numerics import lerp, log_normal
from ..state import FINE_SPAN, FLAT_CAVITY, SITE_CAP, WIDE_SPAN, Answer, Normals, Status


@dataclass(frozen=True)
class Model:
    """All that a sweep reads, apart from the sites."""

    form: Form
    prior: Prior
    noise_var: Tensor  # (B, 1)
    unit: Tensor  # (B, N or 1) the typical size of a non-zero
    unit_var: Tensor  # (B, N or 1) its square, as the form can express it
    floor: Tensor  # the limits of a site variance
    cap: Tensor
    flat: Tensor  # the widest cavity
    redistribution: float = 0.0  # the share of the variance lost to the cap that others get

    @staticmethod
    def of(form: Form, prior: Prior, noise_var: Tensor) -> "Model":
        """Read the units from the prior, unless y shows that a column needs far smaller ones."""
        unit = prior.unit()
        unit = unit if unit.dim() else unit.view(1, 1)
        fine = wide = unit * unit
        if (span := form.span(noise_var)) is not None:
            span = span.where(span > 0, torch.inf)
            fine, wide = fine.minimum(FINE_SPAN * span), wide.minimum(WIDE_SPAN * span)
        if isinstance(prior, Lifted):
            wide = wide * prior.room
        var, least = form.pool(wide), form.pool(fine) * form.floor
        return Model(
            form, prior, noise_var, fine.sqrt(), var, least, var * SITE_CAP, var * FLAT_CAVITY
        )

    def tilt(self, cavity: Normals) -> Tilted:
        """The moments of the tilted distributions. Single precision needs no far tails."""
        prior, var = self.prior, self.form.expand(cavity.var)
        fast = isinstance(prior, Gated) and (self.form.branchless or var.dtype == torch.float32)
        return (prior.fast_tilt if fast else prior.tilt)(cavity.mean, var)  # type: ignore[attr-defined]


def cavities(model: Model, sites: Normals, response: Response) -> Normals:
    """What the measurements and all other sites say about each coordinate."""
    var = response.cavity_var.clamp(model.floor, model.flat)
    return Normals(torch.addcmul(sites.mean, response.score, var + sites.var), var)


def marginals(sites: Normals, cavity: Normals) -> Normals:
    """The marginals of the Gaussian approximation: site times cavity."""
    share = sites.var / (sites.var + cavity.var)
    return Normals(lerp(sites.mean, cavity.mean, share), share * cavity.var)


def reachable(model: Model, cavity: Normals, tilted: Tilted) -> Normals:
    """The tilted moments, with the nearest variance that a site within its limits can give."""
    widest = model.cap * (cavity.var / (model.cap + cavity.var))
    var = model.form.match(tilted.variance, cavity.var).clamp(model.floor / 2, widest)
    if share := model.redistribution:
        lost = ((tilted.variance - var) / cavity.var).sum(-1, keepdim=True)
        room = ((widest - var) / cavity.var).sum(-1, keepdim=True)
        var = var.lerp(widest, (share * lost / room).nan_to_num(0.0).clamp(0, share))
    return Normals(tilted.mean, var)


def site_variance(model: Model, cavity: Normals, marginal: Normals) -> Tensor:
    """That of the sites that turn these cavities into this marginal."""
    return marginal.var / torch.maximum(1 - marginal.var / cavity.var, marginal.var / model.cap)


def sites_for(
    model: Model, cavity: Normals, marginal: Normals, held_var: Tensor | None = None
) -> Normals:
    """The sites that turn these cavities into this marginal, or its mean if `held_var` is given."""
    var = site_variance(model, cavity, marginal) if held_var is None else held_var
    return Normals(lerp(marginal.mean, cavity.mean, -var / cavity.var), var)


def starting_sites(model: Model, cavity: Normals) -> Normals:
    """Sites that match these cavities. Flat ones give the prior's own moments."""
    cavity = Normals(cavity.mean, model.form.pool_cavity(cavity.var.clamp(model.floor, model.flat)))
    return sites_for(model, cavity, reachable(model, cavity, model.tilt(cavity)))


@dataclass(frozen=True)
class Sweep:
    """One evaluation of the sites."""

    sites: Normals
    cavity: Normals
    log_evidence: Tensor | None  # (B, 1) of the Gaussian approximation
    residual: Tensor  # (B, 1) the largest undamped mismatch of moments, in units


@dataclass(frozen=True)
class Step:
    """A sweep, and where it leads."""

    last: Sweep
    following: Normals  # the next sites
    mean: Tensor  # (B, N) of the tilted distributions
    mean_variance: Tensor  # (B, 1) likewise
    judged: Tensor | None = None  # (B, 1) what the stopping rule reads in place of the residual

    def together(self, run: int) -> "Step":
        """With the same figures for each run of so many signals, which so stop together."""
        figures = self.last.residual, self.mean_variance, self.judged
        residual, variance, judged = map_tensors(lambda x: over_runs(torch.amax, x, run), figures)
        last = replace(self.last, residual=residual)
        return replace(self, last=last, mean_variance=variance, judged=judged)


def explains_y(form: Form, mean: Tensor) -> Tensor:
    """(B, 1) whether `mean` fits y about as well as zero does. A diverged signal's is far worse."""
    if not isinstance(form, Direct):
        return mean.isfinite().all(-1, keepdim=True)
    return form.misfit(mean) <= 2 * form.misfit(mean.new_zeros(1, mean.shape[-1]))


def sweep(
    model: Model,
    sites: Normals,
    damping: Tensor | float,
    *,
    hold: bool = False,
    judge: bool = True,
    response: Response | None = None,
) -> Step:
    """Evaluate the sites and update them: one pass of the paper's Algorithm 1.

    With `hold`, their variances stay. Only `judge` gives the step a residual. Damping acts on the
    marginal's mean and variance. On the sites it is ten times slower, and on their natural
    parameters it locks in wrong supports.
    """
    response = response or model.form.respond(sites, model.noise_var)
    cavity = cavities(model, sites, response)
    old, new = marginals(sites, cavity), reachable(model, cavity, model.tilt(cavity))
    residual = mean_variance = new.var if new.var.shape[-1] == 1 else new.var.mean(-1, keepdim=True)
    if judge:
        residual = largest(new.mean - old.mean, model.unit)
        if not hold:
            residual = torch.maximum(residual, largest(new.var - old.var, model.unit_var))
        if response.inexactness is not None:
            residual = torch.maximum(residual, response.inexactness)
    damped = Normals(lerp(new.mean, old.mean, damping), lerp(new.var, old.var, damping))
    following = sites_for(model, cavity, damped, sites.var if hold else None)
    last = Sweep(sites, cavity, response.log_evidence, residual)
    return Step(last, following, new.mean, mean_variance)


@dataclass(frozen=True)
class LinearisedSweep:
    """An exact sweep, followed by cheap ones on its first-order expansion."""

    count: int
    least_damping: float  # with less, they amplify the error of the expansion
    below: float  # the largest residual at which they are made
    patience: int  # a signal has stalled after so many factorisations without progress

    @staticmethod
    def pays_for(form: Form) -> bool:
        """Not if a factorisation costs little, or if the N x N matrices of a wide F cost more."""
        if not isinstance(form, CovarianceForm):
            return False
        m, n = form.system.basis.data.shape[-2:]
        return m * m * n >= 64**3 and n <= 6 * m

    def __call__(self, model: Model, sites: Normals, damping: float, tol: Tensor) -> Step:
        """Signals that have met `tol` get no cheap sweeps."""
        parts = chunks(everyone(sites.mean), sites.mean.shape[-1] ** 2 // 2)
        return concatenate([self._at_once(*take((model, sites, tol), x), damping) for x in parts])

    def _at_once(self, model: Model, sites: Normals, tol: Tensor, damping: float) -> Step:
        assert isinstance(model.form, CovarianceForm)
        base, projected = model.form.respond_with_projection(sites, model.noise_var)
        step = sweep(model, sites, damping, response=base)
        moving = indices((step.last.residual > tol) & (step.last.residual < self.below))
        if not len(moving):
            return step
        form = LinearisedForm.of(*take((model.form.system, sites, base, projected), moving))
        model, following = take((model, step.following), moving)
        model = replace(model, form=form)
        for _ in range(self.count):
            following = sweep(model, following, max(damping, self.least_damping)).following
        return replace(step, following=put(step.following, moving, following))


def largest(step: Tensor, unit: Tensor) -> Tensor:
    """(B, 1) the largest entry of a step, in units."""
    if step.shape[-1] == unit.shape[-1] == 1:
        return step.abs() / unit
    if unit.shape[-1] == 1:
        return step.abs().amax(-1, keepdim=True) / unit
    return (step.abs() / unit).amax(-1, keepdim=True)


def free_energy(prior: Prior, last: Sweep) -> Tensor:
    """(B, 1) EP's estimate of -log p(y), with all its constants."""
    assert last.log_evidence is not None
    sites, cavity = last.sites, last.cavity
    tilted = prior.log_normalizer(cavity.mean, cavity.var)
    gaussian = log_normal(cavity.mean - sites.mean, cavity.var + sites.var)
    return -last.log_evidence - (tilted - gaussian).sum(-1, keepdim=True)


def answer_from(
    prior: Prior, last: Sweep, status: Tensor, evidence: bool, tilted: Tilted | None = None
) -> Answer:
    """The answer of signals that are not EXACT.

    Away from a fixed point the tilted means can fit y worse than zero does. The Gaussian mean
    always fits it, so an unconverged signal gets that.
    """
    mean, variance, inclusion = tilted or prior.tilt(last.cavity.mean, last.cavity.var)
    lost = status == Status.UNCONVERGED
    if lost.any():
        gaussian = marginals(last.sites, last.cavity)
        mean, variance = gaussian.mean.where(lost, mean), gaussian.var.where(lost, variance)
    variance, inclusion = variance.expand(mean.shape), inclusion.expand(mean.shape)
    energy = free_energy(prior, last) if evidence else variance.new_zeros(len(mean), 1)
    return Answer(mean, variance, inclusion, energy, last.cavity)
