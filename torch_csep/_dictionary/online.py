"""One step of online EM (Cappe and Moulines, 2009) on the atoms, their priors and the noise."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.functional import normalize, pad

from .. import ep
from ..layer import EPLayer
from .batches import Batch
from .shear import sheared

SWEEPS = 8
# The share of a batch in the running means of the sums.
MEMORY = 0.2
# At a low noise the codes adapt to any atoms, which then hardly move. So for the first steps the
# noise is kept from falling fast: its target is at least this share of its present variance.
WARM_STEPS, COOLING = 30, 0.85
# A signal whose code has gone astray pulls on the atoms with at most so many times the mean force.
HARDEST_PULL = 3.0
# Atoms are looked over every so many steps, and a new one is left alone for three times as many.
REVIEW = 10
# Two atoms are twins above this cosine, unless the choice between them moves a signal by so many
# noise variances. One is idle below this share of the median atom's power.
TWINS, TOLD_APART, IDLE = 0.9, 5.0, 0.1
# A row is scaled down to so many times the norm that this share of its batch stays within.
LOUDEST, MOST_ROWS = 3.0, 0.95
# The least noise variance, over the power of y.
LEAST_NOISE = 1e-6
# A slab narrower than this many times the noise, in variance, would switch its atom on everywhere.
FAINTEST_SLAB = 2.0
# No atom's probability falls below this share of the mean.
RAREST = 0.01
MOST_BATCHES = 8
COMPONENTS = {"gaussian": [1.0], "nonnegative": [1.0], "mixture": [0.3, 1.0, 2.0]}


def excess_of(y: Tensor) -> Tensor:
    """(B, 1) by what factor each row is too loud, or one. A few such rows would rule all sums."""
    norms = y.norm(dim=1, keepdim=True)
    most = LOUDEST * norms.flatten().sort().values[int(MOST_ROWS * (len(y) - 1))]
    return (norms / most).clamp_min(1).nan_to_num(1.0, 1.0)


@dataclass(eq=False)
class OnlineEM:
    """The state of a run, in units in which y has a mean square of one. N atoms, K components."""

    slab: str
    unit: float
    F: Tensor  # (M, N) with columns of unit norm
    offset: Tensor | None  # (M,)
    rates: Tensor  # (K, N) the probability of each component
    powers: Tensor  # (K, N) and its part of the mean square
    noise_var: float  # with the error of the atoms
    given_var: float | None  # the user's
    nonzeros: float | None
    second: Tensor  # (N + 1, N + 1) the mean of w w', with a one appended for the offset
    born: Tensor  # (N,) the step at which each atom was last replaced
    steps: int = 0
    loudest: float = 1.0  # the largest factor by which a row has been scaled down
    figures: dict[str, float] = field(default_factory=dict)  # of the last step

    @staticmethod
    def start(
        batch: Batch,
        atoms: int,
        slab: str,
        noise_std: float | None,
        nonzeros: float | None,
        offset: bool,
        F: Tensor | None,
        seed: int,
    ) -> "OnlineEM":
        """The atoms are rows of the data, and half of its power is noise."""
        y = batch[0].double()
        seen = torch.ones_like(batch[0]) if batch[1] is None else batch[1]
        usual = excess_of((y - ep.median(y.mT).mT * offset) * seen)[:, 0] == 1
        y, seen = y[usual], seen[usual]
        centre = y.sum(0) / seen.sum(0).clamp_min(1) * offset
        y, m = (y - centre) * seen, y.shape[1]
        unit = float((y.square().sum() / seen.sum()).sqrt()) or float(centre.abs().max()) or 1.0
        if F is None:
            generator = torch.Generator().manual_seed(seed)
            rows = torch.randperm(len(y), generator=generator, device="cpu")[:atoms]
            jitter = torch.randn(atoms, m, generator=generator, device="cpu").to(y) / m**0.5
            F = (
                pad(normalize(y[rows] / unit, dim=1), (0, 0, 0, atoms - len(rows))) + 0.1 * jitter
            ).mT
        widths = y.new_tensor(COMPONENTS[slab])[:, None].expand(-1, atoms)
        rates = (
            min(0.5, (nonzeros or max(1, m * 0.1)) / atoms) / len(widths) * torch.ones_like(widths)
        )
        powers = rates * widths**2 * (m / 2) / (rates * widths**2).sum()
        given = None if noise_std is None else max((noise_std / unit) ** 2, LEAST_NOISE)
        return OnlineEM(
            slab,
            unit,
            normalize(F.to(y) / F.abs().amax(0).to(y), dim=0),
            centre / unit if offset else None,
            rates,
            powers,
            max(0.5, given or 0),
            given,
            nonzeros,
            torch.diag(pad(powers.sum(0), (0, 1), value=1.0)).float(),
            torch.zeros(atoms, dtype=torch.long, device=y.device),
        )

    @staticmethod
    def of_layer(
        layer: EPLayer, noise_std: float | None, nonzeros: float | None, steps: int
    ) -> "OnlineEM":
        """The inverse of `values`, for a run that has made so many steps."""
        state = ep.cast(tuple(layer.state_dict().values()), torch.float64)
        stored = dict(zip(layer.state_dict(), state, strict=True))
        F, noise_var = stored["F"], float(layer.noise_std) ** 2
        shares = stored.get("weight_logits", F.new_zeros(1, 1)).softmax(-1)
        rates = (stored["rho_logit"].sigmoid()[:, None] * shares).mT
        powers = rates * (stored["log_scale"].exp().view(F.shape[1], -1).mT * F.norm(dim=0)) ** 2
        power = float(powers.sum()) / len(F) + noise_var
        return OnlineEM(
            layer._slab,
            power**0.5,
            normalize(F, dim=0),
            stored["offset"] / power**0.5 if "offset" in stored else None,
            rates,
            powers / power,
            noise_var / power,
            None if noise_std is None else noise_var / power,
            nonzeros,
            torch.diag(pad(powers.sum(0) / power, (0, 1), value=1.0)).float(),
            torch.zeros(F.shape[1], dtype=torch.long, device=F.device),
            steps,
        )

    def values(self) -> dict[str, Any]:
        """The arguments of an `EPLayer`, in the user's units."""
        scale = (self.powers / self.rates).sqrt().mT * self.unit
        rho = self.rates.sum(0)
        mixture = (
            {"scale": scale, "weights": (self.rates / rho).mT} if self.slab == "mixture" else {}
        )
        offset = None if self.offset is None else self.offset * self.unit
        noise_std = (self.given_var or self.noise_var) ** 0.5 * self.unit
        known = {"rho": rho, "scale": scale[:, 0], "noise_std": noise_std}
        return {"F": self.F, "slab": self.slab, "offset": offset} | known | mixture

    def _prior(self) -> ep.Gated:
        logits = self.rates.sum(0, keepdim=True).logit()
        scale = (self.powers / self.rates).sqrt()
        zero = logits.new_zeros(1, 1)
        if self.slab == "mixture":
            return ep.MixtureSlab(logits, self.rates.split(1), (zero,) * len(scale), scale.split(1))
        return (ep.GaussianSlab if self.slab == "gaussian" else ep.NonNegativeSlab)(
            logits, zero, scale
        )

    def _centred(self, batch: Batch) -> Tensor:
        """The rows in the run's units, without the offset, and with zeros for what is missing."""
        y, mask = batch
        y = y.double() / self.unit - (0 if self.offset is None else self.offset)
        return y if mask is None else y * mask

    def _sums(self, batch: Batch) -> tuple[list[Tensor], Tensor, Tensor]:
        """The E step. Returns the sums over the batch, its residuals, and its sparse codes."""
        y = self._centred(batch)
        mask = batch[1]
        prior = self._prior()
        F = self.F.float()
        excess = excess_of(y)
        y = y / excess
        self.loudest = max(self.loudest, float(excess.max()))
        noise = y.new_full((1, 1), self.noise_var**0.5)
        owner = torch.zeros(len(y), dtype=torch.long, device=y.device)
        task = ep.Task(self.F[None], owner, y, noise, prior, torch.finfo(torch.float32).eps, mask)
        found = ep.cast(ep.codes(task, SWEEPS), torch.float32)
        y = y.float()
        seen = torch.ones_like(y) if mask is None else mask.float()
        residual = (y - found.mean @ F.mT) * seen
        sane = ep.squared_norm(residual) <= 2 * ep.squared_norm(y) + y.shape[1] * self.noise_var
        if len(kept := (sane & found.free_energy.isfinite())[:, 0].nonzero()[:, 0]) < len(y):
            found, seen, residual = ep.map_tensors(lambda x: x[kept], (found, seen, residual))
        mean = found.mean
        variance = found.variance.sum(0)
        cavity = found.cavity
        if self.slab == "mixture":
            rates, powers = (
                x.sum(1) for x in ep.cast(prior, torch.float32).occupancy(cavity.mean, cavity.var)
            )
        else:
            rates = found.inclusion.sum(0)[None]
            powers = (variance + mean.square().sum(0))[None]
        codes = mean * (found.inclusion > 0.5)
        force = residual.norm(dim=1) * mean.norm(dim=1)
        weight = (HARDEST_PULL * force.mean() / force).nan_to_num(1.0).clamp_max(1)
        mean = pad(mean * (mean.abs() > 1e-10), (0, 1), value=1.0)  # tiny numbers are slow
        second = mean.mT @ mean
        pull = (weight[:, None] * residual).mT @ mean
        second.diagonal()[:-1] += variance
        pull[:, :-1] -= F * variance * seen.mean(0)[:, None].nan_to_num()
        totals = [
            residual.square().sum(),
            (found.variance / cavity.var).sum(),
            found.free_energy.sum(),
            (found.inclusion > 0.5).sum().float(),
        ]
        return [second, pull, rates, powers, seen.sum(0), torch.stack(totals)], residual, codes

    def free_energy(self, batch: Batch) -> float:
        """The mean over these rows, in the user's units. Nothing is learned from them."""
        second, *_, seen, totals = self._sums(batch)[0]
        count = float(second[-1, -1])
        if count <= len(batch[0]) / 2:
            return math.inf
        return self._in_users_units(float(totals[2]), seen) / count

    def _in_users_units(self, energy: float, seen: Tensor) -> float:
        """A total free energy, given the (M,) counts of the entries that it is for."""
        return energy + float(seen.sum()) * math.log(self.unit)

    def step(self, batch: Batch | None, rate: float, *, revive: bool, pooled: bool) -> bool:
        """Move by this share of the way. Returns false if no rank had any rows."""
        m, n = self.F.shape
        if batch is None:
            shapes = (n + 1, n + 1), (m, n + 1), self.rates.shape, self.rates.shape, (m,), (4,)
            sums = [self.second.new_zeros(x) for x in shapes]
            residual = self.second.new_zeros(0, m)
            codes = residual.new_zeros(0, n)
        else:
            sums, residual, codes = self._sums(batch)
        sums.append(residual.new_full((), batch is not None))
        if pooled:
            flat = torch.cat([x.flatten() for x in sums])
            dist.all_reduce(flat)
            sums = [
                x.view_as(y)
                for x, y in zip(flat.split([x.numel() for x in sums]), sums, strict=True)
            ]
        second, pull, rates, powers, seen, totals, fed = sums
        if not (count := float(second[-1, -1])):
            self.noise_var *= 2 if fed else 1  # every signal has diverged
            self.steps += bool(fed)
            return bool(fed)
        self.steps, share = self.steps + 1, MEMORY * rate
        self.second.lerp_(second / count, 0.1)
        self.rates = self.rates.lerp(rates.double() / count, share / 2)
        self.powers = self.powers.lerp(powers.double() / count, share / 2)
        misfit, freedom, energy, likely = totals.tolist()
        misfit /= max(float(seen.sum()) - freedom, 0.05 * float(seen.sum()))
        active = likely / count
        aimed = self.nonzeros if self.given_var is None else None
        ratio = (active / aimed) ** 4 if aimed else misfit / self.noise_var
        ratio = min(max(ratio, COOLING if self.steps < WARM_STEPS else 0.5), 2.0)
        self.noise_var = max(min(self.noise_var * ratio**share, 1.0), self.given_var or LEAST_NOISE)
        self._move(pull / seen.clamp_min(1)[:, None], rate)
        power = self.powers.sum(0)
        idle = power < IDLE * ep.median(power)
        self.figures = {
            "free_energy": self._in_users_units(energy, seen) / count,
            "nonzeros": active,
            "noise_std": self.noise_var**0.5 * self.unit,
            "idle": float(idle.double().mean()),
        }
        if self.steps % REVIEW == 0:
            F = sheared(self.F, codes).contiguous()
            if pooled:
                dist.broadcast(F, 0)
            self.F, self.powers = normalize(F, dim=0), self.powers * F.square().sum(0)
            idle = idle & (self.steps >= self.born + 3 * REVIEW) & revive
            self.replace(idle | self.twins(), residual, pooled)
        return True

    def _move(self, pull: Tensor, rate: float) -> None:
        """Newton's step on the atoms, which are then normalised, and bounds on their priors."""
        size = self.F.shape[1] + (self.offset is not None)
        second = self.second[:size, :size].clone()
        second.diagonal().mul_(1.01).add_(0.02 * ep.median(second.diagonal()))
        step = torch.cholesky_solve(
            pull.mT[:size], torch.linalg.cholesky_ex(second).L
        ).mT.nan_to_num(0.0, 0.0, 0.0)
        step = rate * step.double()
        if self.offset is not None:
            self.offset, step = self.offset + step[:, -1], step[:, :-1]
        self.F = normalize(self.F + step / step.norm(dim=0).clamp_min(1), dim=0)
        rates = self.rates.minimum(self.powers / (FAINTEST_SLAB * self.noise_var))
        if self.nonzeros is not None and self.given_var is not None:
            rates = rates * (self.nonzeros / rates.sum())
        rates = rates.clamp_min(RAREST * float(rates.mean()))
        self.rates = rates / (rates.sum(0) / 0.9).clamp_min(1)
        self.powers = self.powers.maximum(FAINTEST_SLAB * self.noise_var * self.rates)

    def batches_needed(self, batch: Batch) -> int:
        """So many batches like this weigh as much as one of equally loud rows would.

        In real data a few rows hold most of the energy, and their pull makes the atoms jitter.
        """
        energy = ep.squared_norm(self._centred(batch))
        unevenness = (energy.square().mean() / energy.mean() ** 2).nan_to_num(1.0)
        return int(unevenness.clamp(1, MOST_BATCHES))

    def spare(self) -> int:
        """The number of atoms that the data have no use for."""
        return int((self.rates.sum(0) < 2 * RAREST * self.rates.sum(0).mean()).sum())

    def twins(self) -> Tensor:
        """(N,) the weaker of each two atoms that point the same way."""
        F = self.F.float()
        order = self.powers.sum(0).argsort(stable=True).argsort()
        cosines = F.mT @ F if self.slab == "nonnegative" else (F.mT @ F).abs()
        slab_var = (self.powers.sum(0) / self.rates.sum(0))[:, None]
        confused = (1 - cosines**2) * slab_var < TOLD_APART * self.noise_var
        return ((cosines > TWINS) & confused & (order[:, None] < order)).any(-1)

    def replace(self, atoms: Tensor, residual: Tensor, pooled: bool) -> None:
        """Give these atoms the largest residuals, and the prior of a modest atom."""
        if not len(index := atoms.nonzero()[:, 0]):
            return
        generator = torch.Generator().manual_seed(self.steps)
        fresh = torch.randn(len(index), len(self.F), generator=generator, device="cpu").to(self.F)
        largest = residual[residual.norm(dim=1).argsort(descending=True)[: len(index)]]
        fresh = normalize(fresh, dim=1) / 10
        fresh[: len(largest)] += normalize(largest, dim=1)
        if pooled:
            dist.broadcast(fresh, 0)
        self.F[:, index], self.born[index] = normalize(fresh, dim=1).mT, self.steps
        for x in (self.rates, self.powers):
            x[:, index] = ep.median(x) / 2
        self.second[index], self.second[:, index] = 0.0, 0.0
        self.second[index, index] = self.powers.sum(0)[index].float()
