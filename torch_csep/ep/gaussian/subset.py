"""Full EP on a few columns, with all others held at zero, under a noise of variance one."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.batch import Tree, chunks_by_size, map_tensors, take
from ..linalg.numerics import inner
from ..linalg.triangles import apply, diagonal, inverse_of_definite
from ..state import Normals
from . import Form, Response

Group = tuple[Tensor, "SubsetForm"]


@dataclass(frozen=True)
class SubsetForm(Form):
    """It inverts a K x K matrix. Its formulas keep their digits in float32."""

    gram: Tensor  # (B, K, K) the products of the columns with each other
    overlap: Tensor  # (B, K) and with y
    energy: Tensor  # (B, 1) the squared norm of y, plus that of the noise
    used: Tensor  # (B, K) the columns fill the first slots

    def groups(self, elements_each: int) -> list[Group]:
        """Sets of signals with about as many columns, and their forms without the idle slots."""
        found = []
        for signals in chunks_by_size(self.used.sum(-1), elements_each):
            slots = max(1, int(self.used[signals].sum(-1).max()))
            gram = self.gram[:, :slots, :slots]
            overlap = self.overlap
            used = self.used
            narrow = SubsetForm(gram, overlap[:, :slots], self.energy, used[:, :slots])
            found.append((signals, take(narrow, signals)))
        return found

    def span(self, noise_var: Tensor) -> Tensor:
        return self.energy

    def _coupling(self, site_var: Tensor) -> Tensor:
        root = site_var.sqrt()
        return (self.gram * root[:, None]).mul_(root[..., None])

    def shrinkage(self, site_var: Tensor) -> Tensor:
        """(B, K, K) the Gaussian's covariance, in units of the sites' standard deviations."""
        coupling = self._coupling(site_var)
        diagonal(coupling).add_(1)
        return inverse_of_definite(coupling)

    def respond(self, sites: Normals, noise_var: Tensor) -> Response:
        root = sites.var.sqrt()
        shrinkage = self.shrinkage(sites.var)
        pull = self.overlap - apply(self.gram, sites.mean)
        shift = root * apply(shrinkage, root * pull)
        # The share of a site's variance that y removes is 1 - kept, which may cancel.
        kept = diagonal(shrinkage)
        removed = (1 - kept).where(kept < 0.5, root * apply(shrinkage * self.gram, root))
        cavity_var = sites.var * kept / removed.clamp_min(self.floor**2)
        offset = shift + cavity_var * (pull - apply(self.gram, shift))
        return Response(offset / (cavity_var + sites.var), cavity_var, None)

    def log_ratio(self, sites: Normals, mean: Tensor, shrinkage: Tensor) -> Tensor:
        """(B, 1) the log evidence, less that of noise alone. `mean` is the Gaussian's."""
        offset = mean - sites.mean
        fit = inner(2 * self.overlap - apply(self.gram, mean), mean)
        volume = torch.linalg.slogdet(shrinkage)[1][:, None]
        return (fit - inner(offset, offset / sites.var) + volume) / 2


def of_group(tree: Tree, group: Group) -> Tree:
    """The signals and the slots of this group, from (B, K) tensors."""
    signals, form = group
    return take(map_tensors(lambda x: x[:, : form.used.shape[-1]], tree), signals)


def respond_in_groups(groups: list[Group], sites: Normals) -> Response:
    """The response of the whole form. Each group inverts matrices of only its own size."""
    score = torch.zeros_like(sites.var)
    cavity_var = torch.ones_like(sites.var)
    unit_noise = cavity_var.new_ones(1, 1)
    for group in groups:
        signals, form = group
        own = form.respond(of_group(sites, group), unit_noise)
        slots = form.used.shape[-1]
        score[:, :slots].index_copy_(0, signals, own.score)
        cavity_var[:, :slots].index_copy_(0, signals, own.cavity_var)
    return Response(score, cavity_var, None)
