"""One parallel sweep: sites to cavities, cavities to tilted moments, moments back to sites."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..factors import Prior, Tilted
from ..factors.composite import Lifted
from ..factors.slabs import Gated
from ..gaussian import Direct, Form, Response
from ..linalg.batch import map_tensors, over_runs
from ..linalg.numerics import abs2, lerp, log_normal
from ..problem import FINE_SPAN, FLAT_CAVITY, SITE_CAP, WIDE_SPAN, Normals
from ..result import Answer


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
            fine = fine.minimum(FINE_SPAN * span)
            wide = wide.minimum(WIDE_SPAN * span)
        if isinstance(prior, Lifted):
            wide = wide * prior.room
        var = form.pool(wide)
        least = form.pool(fine) * form.floor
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
    """The variance of the sites that turn these cavities into this marginal."""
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
class Judged:
    """A sweep, and the figures by which it is judged."""

    last: Sweep
    # (B, 1) each. The step rule reads only these two, so signals that share them stop together.
    judged: Tensor
    mean_variance: Tensor

    def together(self, run: int) -> "Judged":
        """With the same figures for each run of so many signals."""
        figures = self.last.residual, self.judged, self.mean_variance
        residual, judged, variance = map_tensors(lambda x: over_runs(torch.amax, x, run), figures)
        return Judged(replace(self.last, residual=residual), judged, variance)


@dataclass(frozen=True)
class Match(Judged):
    """A sweep, together with the moments that it asks for."""

    present: Normals  # the marginals of the Gaussian approximation
    wanted: Normals  # the tilted moments, as far as sites can give them
    tilted: Tilted


def explains_y(form: Form, mean: Tensor) -> Tensor:
    """(B, 1) whether `mean` fits y about as well as zero does. A diverged signal's is far worse."""
    if not isinstance(form, Direct):
        return mean.isfinite().all(-1, keepdim=True)
    return form.misfit(mean) <= 2 * form.misfit(mean.new_zeros(1, mean.shape[-1]))


def sweep(
    model: Model,
    sites: Normals,
    *,
    hold: bool = False,
    judge: bool = True,
    response: Response | None = None,
) -> Match:
    """Evaluate the sites. With `next_sites`, this is one pass of the paper's Algorithm 1.

    With `hold`, only the means need to match. Without `judge`, nobody will read the residual.
    """
    response = response or model.form.respond(sites, model.noise_var)
    cavity = cavities(model, sites, response)
    tilted = model.tilt(cavity)
    present = marginals(sites, cavity)
    wanted = reachable(model, cavity, tilted)
    mean_variance = wanted.var if wanted.var.shape[-1] == 1 else wanted.var.mean(-1, keepdim=True)
    residual = mean_variance
    if judge:
        residual = largest(wanted.mean - present.mean, model.unit)
        if not hold:
            residual = torch.maximum(residual, largest(wanted.var - present.var, model.unit_var))
        if response.inexactness is not None:
            residual = torch.maximum(residual, response.inexactness)
    last = Sweep(sites, cavity, response.log_evidence, residual)
    return Match(last, residual, mean_variance, present, wanted, tilted)


def next_sites(model: Model, match: Match, size: Tensor | float, *, hold: bool = False) -> Normals:
    """The sites whose marginals have gone this share of the way to the wanted ones.

    The step is taken in the marginal's mean and variance. In the sites it is ten times slower,
    and in their natural parameters it locks in wrong supports.
    """
    present, wanted, last = match.present, match.wanted, match.last
    moved = Normals(lerp(present.mean, wanted.mean, size), lerp(present.var, wanted.var, size))
    return sites_for(model, last.cavity, moved, last.sites.var if hold else None)


def unrest(match: Match, columns: int, *, hold: bool) -> Tensor:
    """(B, 1) the move that a sweep asks of the means or of their error bars, over those error bars.

    Each of the `columns` of F counts in units of its cavity, so one that y says nothing about does
    not count. Sites on z do not count either.
    """
    wanted, present = match.wanted, match.present

    def pooled(var: Tensor) -> Tensor:
        return (var / match.last.cavity.var)[:, :columns].mean(-1, keepdim=True)

    spread = pooled(wanted.var)
    of_means = (pooled(abs2(wanted.mean - present.mean)) / spread).sqrt()
    if hold:
        return of_means
    return of_means.maximum((pooled(present.var) / spread - 1).abs() / 2)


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


def answer_from(prior: Prior, last: Sweep, evidence: bool, tilted: Tilted | None = None) -> Answer:
    """The tilted moments of a sweep, and on request its free energy."""
    mean, variance, inclusion = tilted or prior.tilt(last.cavity.mean, last.cavity.var)
    variance = variance.expand(mean.shape)
    inclusion = inclusion.expand(mean.shape)
    energy = free_energy(prior, last) if evidence else variance.new_zeros(len(mean), 1)
    return Answer(mean, variance, inclusion, energy, last.cavity)


def gaussian_where(lost: Tensor, answer: Answer, sites: Normals) -> Answer:
    """The answer, with the Gaussian's own moments for the (B, 1) `lost` signals.

    Away from a fixed point the tilted means can fit y worse than zero does. The Gaussian mean
    always fits it.
    """
    gaussian = marginals(sites, answer.cavity)
    mean = gaussian.mean.where(lost, answer.mean)
    variance = gaussian.var.where(lost, answer.variance)
    return replace(answer, mean=mean, variance=variance)
