"""The prior: a mixture of Gaussians on every overlapping patch, learned from the picture itself.

A patch's mean level is free. The channels share each patch's component, and so their edges.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.utils.checkpoint import checkpoint

from .. import ep
from ._forward import Picture
from ._gaussian import Gaussian, Site, Update, filtered

SIDE, DIRECTIONS = 4, 8
# The first components, by their size in units of the picture's contrast: fields without a
# direction, and in each direction streaks, and sharp steps at three places.
FIELDS, STREAKS, STEPS = (0.005, 0.03, 0.15, 0.6), (0.15, 0.8), (0.4, 1.5)
# EM pulls each component towards its start by so many patches.
PSEUDO_PATCHES = 3.0
# A patch takes about so many elements of a work array while it is tilted.
PATCH_WORK = 1024
# EM needs about so many patches. In a larger picture it reads one strip in up to so many.
ENOUGH_PATCHES, WIDEST_STRIDE = 2**16, 4
# A site keeps this precision on the mean level, in case F does not see it.
LEAST_PRECISION = 1e-4


@dataclass(frozen=True)
class _Cavity:
    """What the measurements and the rest of the picture say of any patch, in D directions."""

    posterior: Tensor  # (C, D, D) the precision of a patch
    prior: Tensor  # (C, D, D) the same under the site alone
    covariances: Tensor  # (C, K, D, D) of the tilted components
    # These three have the picture's dtype. P entries stand for a symmetric D x D matrix.
    logits: Tensor  # (K, 1) their log weights, for a field of zero
    slopes: Tensor  # (K, C P) of those, in the products of a field's entries
    packed: Tensor  # (C, P, K) the covariances


class PatchPrior:
    """Turns the Gaussian's mean and spectrum into the next site."""

    def __init__(self, picture: Picture) -> None:
        like = picture.F.like
        self._solved: Tensor | None = None
        self.like, (channels, height, width) = like, like.shape
        self.size = min(SIDE, height), min(SIDE, width)
        sides = (torch.arange(x, device=like.device) for x in self.size)
        offsets = torch.cartesian_prod(*sides)
        lags = offsets[:, None] - offsets
        self._lags = (lags[..., 0] % height) * width + lags[..., 1] % width
        count = len(offsets)
        centring = torch.eye(count, dtype=torch.float64, device=like.device) - 1 / count
        self.basis = torch.linalg.eigh(centring).eigenvectors[:, 1:]
        # The entries of a symmetric matrix that are kept, and the place of every entry among them.
        rows, columns = self._pairs = torch.triu_indices(count - 1, count - 1, device=like.device)
        self._places = rows.new_zeros(count - 1, count - 1)
        places = torch.arange(len(rows), device=like.device)
        self._places[rows, columns] = self._places[columns, rows] = places
        self.start = (self.basis.mT @ _first_components(lags.double()) @ self.basis).expand(
            channels, -1, -1, -1
        )
        self.components, self.weights = self.start, torch.ones_like(self.start[0, :, 0, 0])
        self.weights /= len(self.weights)

    def first_site(self) -> Site:
        """The Gaussian with the mixture's covariance."""
        precision = torch.linalg.inv(torch.einsum("k,ckij->cij", self.weights, self.components))
        return Site(self._spread(precision), torch.zeros_like(self.like))

    def _spread(self, precision: Tensor) -> Tensor:
        """The mean of one patch's precision over all positions, at each frequency."""
        whole = (self.basis @ precision @ self.basis.mT).flatten(1) / len(self.basis)
        kernel = (
            whole.new_zeros(self.like.shape).flatten(1).index_add_(1, self._lags.flatten(), whole)
        )
        return (rfft2(kernel.view(self.like.shape)).real.clamp_min(0) + LEAST_PRECISION).to(
            self.like.dtype
        )

    def _covariance(self, spectrum: Tensor) -> Tensor:
        lagged = irfft2(spectrum.double(), self.like.shape[-2:]).flatten(1)
        return self.basis.mT @ lagged[:, self._lags] @ self.basis

    def update(self, site: Site, mean: Tensor, gaussian: Gaussian, learn: bool) -> Update:
        """Tilt every patch, take a step of EM if asked to, and match the moments."""
        spectrum, self._solved = gaussian.spectrum(self._solved)
        prior = torch.linalg.inv(self._covariance(1 / site.precision))
        root = torch.linalg.cholesky(prior)
        # In units of the site alone, the posterior's variances are between 0 and 1.
        shares, axes = torch.linalg.eigh(root.mT @ self._covariance(spectrum) @ root)
        axes = root @ axes
        posterior = (axes / shares.clamp(1e-9, 1 - 1e-4)[:, None]) @ axes.mT
        precision = posterior - prior
        inverse = torch.linalg.inv(self.components) + precision[:, None]
        volume = (torch.logdet(inverse) + torch.logdet(self.components)).sum(0)
        logits = self.weights.log() - volume / 2
        covariances = torch.linalg.inv(inverse)
        rows, columns = self._pairs
        packed = covariances[..., rows, columns]
        # What all components have in common would only cost digits.
        slopes = (packed - packed[:, -1:]) / (1 + (rows == columns))
        quick = logits[:, None], slopes.transpose(0, 1).flatten(1), packed.mT.contiguous()
        self._cavity = _Cavity(posterior, prior, covariances, *ep.cast(quick, mean.dtype))
        strips, covariance = self._tilt_all(site, mean, learn)
        # The patch's next precision is kept within a factor of the present one.
        whiten = torch.linalg.inv(root)
        values, axes = torch.linalg.eigh(
            whiten @ (torch.linalg.inv(covariance) - precision) @ whiten.mT
        )
        following = (root @ axes * values.clamp(0.5, 2.0)[:, None]) @ (root @ axes).mT
        self._tilted = following + precision
        self._variance = irfft2(spectrum, mean.shape[-2:])[:, 0, 0].clamp_min(0)
        field = self._gathered((top, self._matched(*x)) for top, *x in strips)
        left = irfft2(spectrum * site.precision, mean.shape[-2:])[:, 0, 0].mean()
        variance = self._variance.mean()
        return Update(
            Site(self._spread(following), field), float(variance), float(1 - left) * mean.numel()
        )

    def _fields(self, site: Site, mean: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Strips of rows: the first row, and (C, D, patches) the cavities' fields."""
        cavity, (tall, wide), (_, height, width) = self._cavity, self.size, mean.shape
        both = torch.stack([mean, filtered(site.field, 1 / site.precision)], 1)
        both = torch.cat([both, both[..., : wide - 1]], -1)
        both = torch.cat([both, both[..., : tall - 1, :]], -2)
        maps = torch.cat([self.basis @ cavity.posterior, -self.basis @ cavity.prior], 1).to(
            mean.dtype
        )
        rows = max(1, ep.chunk_elements(mean.device) // (PATCH_WORK * width))
        for top in range(0, height, rows):
            strip = both[..., top : top + rows + tall - 1, :].unfold(2, tall, 1).unfold(3, wide, 1)
            yield top, maps.mT @ strip.permute(0, 1, 4, 5, 2, 3).flatten(4).flatten(1, 3)

    def _tilt(self, field: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The (K, patches) shares of the components, the tilted means, and the fields' products."""
        cavity, (rows, columns) = self._cavity, self._pairs
        squares = field.index_select(1, rows) * field.index_select(1, columns)
        logits = torch.addmm(cavity.logits, cavity.slopes, squares.flatten(0, 1))
        odds = (logits - logits.detach().amax(0)).clamp_min(-30).exp()
        shares = odds / odds.sum(0)
        mixed = (cavity.packed @ shares).index_select(1, self._places.flatten())
        return shares, (mixed.unflatten(1, self._places.shape) * field[:, None]).sum(2), squares

    def _tilt_all(
        self, site: Site, mean: Tensor, learn: bool
    ) -> tuple[list[tuple[int, Tensor, Tensor]], Tensor]:
        """Refit the mixture. Returns the strips with their means, and their mean covariance."""
        covariances, strips = self._cavity.covariances, []
        counts = torch.zeros_like(self.weights)
        moments = torch.zeros_like(self._cavity.packed).double()
        outer = torch.zeros_like(covariances[:, 0])
        # One block of memory: thousands of small ones would leave holes that are never reused.
        store = mean.new_empty(2, *outer.shape[:2], mean[0].numel())
        width = mean.shape[-1]
        stride = min(WIDEST_STRIDE, -(-mean[0].numel() // ENOUGH_PATCHES))
        for number, (top, field) in enumerate(self._fields(site, mean)):
            shares, centre, squares = self._tilt(field)
            if number % stride == 0:
                moments += squares @ shares.mT
                counts = counts + shares.sum(-1)
                outer = outer + centre @ centre.mT
            kept = store[..., top * width :][..., : field.shape[-1]]
            strips.append((top, kept[0].copy_(field), kept[1].copy_(centre)))
        moments = covariances @ moments.mT[..., self._places] @ covariances
        values, axes = torch.linalg.eigh(moments)  # rounding can leave some below zero
        moments = (axes * values.clamp_min(0)[..., None, :]) @ axes.mT
        spread = torch.linalg.eigh(moments.sum(1) - outer)
        between = (
            spread.eigenvectors * spread.eigenvalues.clamp_min(0)[:, None]
        ) @ spread.eigenvectors.mT
        within = counts[:, None, None] * covariances
        total = counts + PSEUDO_PATCHES
        if learn:
            self.components = (moments + within + PSEUDO_PATCHES * self.start) / total[
                :, None, None
            ]
            self.weights = total / total.sum()
        return strips, (within.sum(1) + between) / counts.sum()

    def _matched(self, field: Tensor, centre: Tensor) -> Tensor:
        """Each patch's part of the next field, on its pixels."""
        return self.basis.to(field.dtype) @ (self._tilted.to(field.dtype) @ centre - field)

    def _gathered(self, values: Iterator[tuple[int, Tensor]]) -> Tensor:
        """(C, H, W) the mean over the patches that hold each pixel, from strips of their values."""
        (channels, height, width), (tall, wide) = self.like.shape, self.size
        total = self.like.new_zeros(channels, height + tall - 1, width + wide - 1)
        for top, x in values:
            rows = x.shape[-1] // width + tall - 1
            total[:, top : top + rows] += torch.nn.functional.fold(
                x, (rows, width + wide - 1), self.size
            )[:, 0]
        total[:, : tall - 1] += total[:, height:]
        total[:, :height, : wide - 1] += total[:, :height, width:]
        return total[:, :height, :width] / (tall * wide)

    def field(self, site: Site, mean: Tensor) -> Tensor:
        """The next site's field, with the variances and the mixture as they are."""

        def matched(field: Tensor) -> Tensor:
            return self._matched(field, self._tilt(field)[1])

        def lean(x: Tensor) -> Tensor:
            return checkpoint(matched, x, use_reentrant=False) if x.requires_grad else matched(x)

        return self._gathered((top, lean(x)) for top, x in self._fields(site, mean))

    def variance(self, site: Site, mean: Tensor, gaussian: Gaussian) -> Tensor:
        """The Gaussian's, shared out as the tilted patches have it, and a tenth more."""
        pixels = self.basis @ self._cavity.covariances
        own = (pixels * self.basis).sum(-1).to(mean.dtype)
        pixels = pixels.to(mean.dtype).flatten(1, 2)

        def tilted(field: Tensor) -> Tensor:
            shares, centre, _ = self._tilt(field)
            means = (pixels @ field).unflatten(1, own.shape[1:])
            offsets = means.sub_((self.basis.to(field.dtype) @ centre)[:, None]).square_()
            return own.mT @ shares + offsets.mul_(shares[:, None]).sum(1)

        found = self._gathered((top, tilted(x)) for top, x in self._fields(site, mean))
        # The site suits the typical patch. Where F sees far less than elsewhere, smooth patches
        # may be only our own guess, and the whole mixture applies.
        wide = Gaussian(gaussian.F, gaussian.noise_var, self.first_site().precision).variance()
        usual = ep.median(wide.flatten(1))[..., None]
        share = (found / found.mean((-2, -1), keepdim=True) + 0.1) * (wide / usual).clamp_max(2)
        return self._variance[:, None, None] * share + (wide - 3 * usual).clamp_min(0)


def _first_components(lags: Tensor) -> Tensor:
    """(K, pixels, pixels) covariances."""
    found = [size**2 * (-lags.norm(dim=-1) / 3).exp() for size in FIELDS]
    for k in range(DIRECTIONS):
        cos = math.cos(math.pi * k / DIRECTIONS)
        sin = math.sin(math.pi * k / DIRECTIONS)
        stretched = lags @ lags.new_tensor([[cos / 3, -sin / 100], [sin / 3, cos / 100]])
        streak = (-stretched.norm(dim=-1)).exp()
        across = (lags[:, 0] - lags[:, 0].mean(0)) @ lags.new_tensor([cos, sin])
        steps = [((across - place) / 0.3).tanh() / 2 for place in (-1, 0, 1)]
        found += [size**2 * streak for size in STREAKS]
        found += [size**2 * (x[:, None] * x + streak / 20) for size in STEPS for x in steps]
    return torch.stack(found)
