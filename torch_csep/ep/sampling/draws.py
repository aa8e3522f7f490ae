"""What the sampler's stored supports say: joint draws, variances and credible sets."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ..factors.composite import slab_of
from ..gaussian.weighting import weighted
from ..linalg.batch import chunks, everyone, take
from ..linalg.numerics import abs2
from ..linalg.triangles import inverse_cholesky
from ..problem import Task
from ..result import Draws
from ..support.gram import Gram

# All columns of a credible set correlate at least this much.
PURITY = 0.5


@dataclass(frozen=True)
class SupportMixture:
    """The posterior as a mixture of Gaussians, one on each stored support."""

    task: Task
    draws: Draws

    def _components(self, vectors: int) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor, Tensor]]:
        """Signals, some of their draws, and those draws' columns, means and covariance roots."""
        (m, n), (_, count, size) = self.task.size, self.draws.index.shape
        each = size * max(m, size, vectors)
        for signals in (x for block in self.task.blocks() for x in chunks(block, count * each)):
            task = weighted(self.task.part(signals))
            draws = take(self.draws, signals)
            gram = Gram.of(pad(task.matrix, (0, 1)), task.owner, task.y, uses=0)
            loc = pad(slab_of(task.prior).as_normal()[0].expand(-1, n), (0, 1))
            for part in chunks(everyone(draws.index[0]), len(signals) * each):
                index = draws.index[:, part].long()
                noise_var = draws.noise_var[:, part]
                chosen = gram.columns(index.flatten(1)).view(*index.shape, m)
                ridge = noise_var / draws.slab_var[:, part]
                used = index < n
                precision = chosen.conj() @ chosen.mT + torch.diag_embed(ridge.where(used, 1.0))
                root = (
                    inverse_cholesky(precision.flatten(0, 1)).view_as(precision) * used[..., None]
                )
                overlap, shift = (x[:, None].take_along_dim(index, -1) for x in (gram.overlap, loc))
                field = overlap + ridge * shift
                mean = (root.mH @ (root @ field[..., None]))[..., 0]
                yield signals, part, index, mean, root * noise_var.sqrt()[..., None]

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(B, count, N) draws. The supports recur once all have been used."""
        y, stored = self.task.y, self.draws.index.shape[1]
        rounds = -(-count // stored)
        order = torch.randperm(stored, generator=generator, device=y.device)[:count]
        fields = {name: x[:, order] for name, x in vars(self.draws).items()}
        result = y.new_zeros(len(y), rounds, len(order), self.task.size[1] + 1)
        components = SupportMixture(self.task, Draws(**fields))._components(rounds)
        for signals, part, index, mean, root in components:
            noise = y.new_empty(*index.shape[:2], rounds, index.shape[-1])
            w = mean[..., None, :] + noise.normal_(generator=generator) @ root.conj()
            places = signals[:, None, None, None], everyone(w[0, 0])[:, None], part[:, None, None]
            result[(*places, index[..., None, :])] = w
        return result.flatten(1, 2)[:, :count, :-1]

    def variance_along(self, directions: Tensor, centre: Tensor) -> Tensor:
        """(B, S) the mean of |directions @ w - centre|^2, for (B or 1, S, N) directions."""
        total = torch.zeros_like(centre.real)
        columns = pad(directions, (0, 1)).mT
        for signals, _, index, mean, root in self._components(centre.shape[-1]):
            along = columns[(signals * (len(columns) > 1))[:, None, None], index]
            offset = (mean[..., None, :] @ along)[..., 0, :] - centre[signals, None]
            total[signals] += (abs2(offset) + abs2(root @ along.conj()).sum(-2)).sum(1)
        return total / self.draws.index.shape[1]

    def credible_sets(self, signal: int, inclusion: Tensor, coverage: float) -> list[Tensor]:
        """Disjoint sets of similar columns, each grown from the likeliest column that is left."""
        task = weighted(self.task.part(everyone(self.task.y)[signal : signal + 1]))
        columns = normalize(task.matrix[0].mT, dim=-1)
        index = self.draws.index[signal].long()
        present = index.new_zeros(len(index), len(columns) + 1, dtype=torch.bool)
        present = present.scatter_(1, index, True)[:, :-1].mT
        order = inclusion.argsort(descending=True, stable=True)
        found = []
        unused = torch.ones_like(inclusion, dtype=torch.bool)
        for lead in order[inclusion[order] > 1 / len(order) / 2].tolist():
            near = unused & ((columns @ columns[lead].conj()).abs() >= PURITY)
            if not near[lead] or inclusion[near].sum() < coverage:
                continue
            members = order[near[order] & (inclusion[order] <= inclusion[lead])]
            chosen = _grown(columns[members], inclusion[members], present[members], coverage)
            if chosen:
                found.append(members[chosen])
                unused[members[chosen]] = False
        return found


def _grown(columns: Tensor, inclusion: Tensor, present: Tensor, coverage: float) -> list[int]:
    """Take columns in order until one of them is non-zero with this probability, or give up.

    That probability is the sum of their inclusions, which are precise, less their overlap in the
    draws. A column that mostly occurs beside the others stands for another effect.
    """
    allowed = torch.ones_like(inclusion, dtype=torch.bool)
    covered = torch.zeros_like(present[0])
    chosen: list[int] = []
    total = 0.0
    for k, share in enumerate(inclusion.tolist()):
        if not allowed[k]:
            continue
        beside = float((present[k] & covered).sum() / present[k].sum().clamp_min(1))
        if beside > 0.5 * max(total, 0.5) + 0.25:
            continue
        chosen = [*chosen, k]
        total = total + share * (1 - beside)
        if total >= coverage:
            return chosen
        covered |= present[k]
        allowed &= (columns @ columns[k].conj()).abs() >= PURITY
    return []
