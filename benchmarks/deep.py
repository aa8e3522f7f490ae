"""Error against time, beside FISTA and LISTA. Everything is float32, with its set-up done."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import matplotlib.pyplot as plt
import skimage
import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

import torch_csep as csep
from torch_csep import problems

from .harness import Rows, Run, main, short, timed
from .networks import FISTA, LISTA
from .patches import learned_atoms, patches_of, training_patches

Decoder = Callable[[Tensor], Tensor]
METHODS = ("EPLayer", "UnrolledEPLayer", "FISTA", "LISTA")


@dataclass(frozen=True)
class Case:
    """A matrix, data to train and to test on, and the prior that EP is given."""

    name: str
    F: Tensor
    train: Callable[[int], tuple[Tensor, Tensor]]  # so many fresh y, and their targets
    test: tuple[Tensor, Tensor]
    prior: tuple[float, float, float]  # rho, scale and noise_std
    positive: bool = False
    denoising: bool = False  # the target is F w, and not w
    large: bool = False  # FISTA gets fewer steps, and LISTA learns only its scalars

    def read(self, w: Tensor) -> Tensor:
        return w @ self.F.T if self.denoising else w

    def error(self, decode: Decoder, y: Tensor, target: Tensor) -> Tensor:
        return (self.read(decode(y)) - target).square().sum() / target.square().sum()


def _drawn(name: str, F: Tensor, rho: float, noise_std: float, count: int, **options: bool) -> Case:
    def draw(count: int) -> tuple[Tensor, Tensor]:
        w = F.new_empty(count, F.shape[1])
        w = torch.randn_like(w) * (torch.rand_like(w) < rho)
        w = w.abs() if options.get("positive") else w
        return w @ F.T + noise_std * torch.randn_like(w[:, : len(F)]), w

    return Case(name, F, draw, draw(count), (rho, 1.0, noise_std), **options)


def _conditioned(run: Run, condition: int) -> Case:
    """The setting of Borgerding, Schniter and Rangan (2017), whose condition 1 means i.i.d."""
    m, n = (10, 20) if run.quick else (250, 500)
    F = problems.matrix(m, n)
    if condition > 1:
        left, _, right = torch.linalg.svd(F, full_matrices=False)
        values = torch.logspace(0, -math.log10(condition), m).double()
        F = left * (values * n**0.5 / values.norm()) @ right
    noise_std = (0.1 * n / m) ** 0.5 / 100  # 40 dB
    return _drawn(
        f"250 x 500, condition {condition}", F.float().to(run.device), 0.1, noise_std, 500
    )


def _wide(run: Run) -> Case:
    F = problems.matrix(768, 12288).float().to(run.device)
    return _drawn("768 x 12288, non-negative", F, 32 / 12288, 0.02, 64, positive=True, large=True)


def _patches(run: Run) -> Case:
    """Noise of 0.1 on 8 x 8 patches, and 256 atoms learned from three other photographs."""

    def noisy(clean: Tensor) -> tuple[Tensor, Tensor]:
        return clean + 0.1 * torch.randn_like(clean), clean

    def train(count: int) -> tuple[Tensor, Tensor]:
        return noisy(pool[torch.randint(len(pool), (count,))])

    pool, F = training_patches().to(run.device), learned_atoms(256).to(run.device)
    prior = csep.fit(F, train(256)[0], noise_std=0.1, shared=True).prior
    values = float(prior.rho.mean()), float(prior.scale.mean()), 0.1
    return Case(
        "Patches, 64 x 256",
        F,
        train,
        noisy(patches_of(skimage.data.camera(), 1000).to(run.device)),
        values,
        denoising=True,
    )


def _decoders(case: Case, quick: bool) -> Iterator[tuple[str, Decoder]]:
    """Each method at rising cost. FISTA's penalty and whitening are chosen against the truth."""
    slab = "nonnegative" if case.positive else "gaussian"
    yield "EPLayer", csep.EPLayer(case.F, *case.prior, slab=slab)
    for sweeps in (4, 8, 12, 20, 32):
        yield "UnrolledEPLayer", csep.UnrolledEPLayer(case.F, *case.prior, slab=slab, sweeps=sweeps)
    solvers = [FISTA(case.F, case.positive, whiten) for whiten in (False, True)]
    for steps in (10, 30, 100, 300)[: 2 if quick else 3 if case.large else 4]:
        yield "FISTA", min((_tuned(case, x, steps) for x in solvers), key=lambda x: x[0])[1]
    batch, steps = (16, 100) if case.large else (64, 30 if quick else 1000)
    for depth in (8,) if quick else (4, 8, 16):
        network = LISTA(case.F, case.positive, case.train(batch)[0], depth)
        network.back.requires_grad_(not case.large)
        with torch.enable_grad():
            network.fit(lambda x: case.error(x, *case.train(batch)), steps)
        yield "LISTA", network


def _tuned(case: Case, solver: FISTA, steps: int) -> tuple[float, Decoder]:
    few = [x[: 16 if case.large else 200] for x in case.test]

    def decoder(power: float) -> Decoder:
        return partial(solver, penalty=10**power, steps=steps)

    best = minimize_scalar(
        lambda x: float(case.error(decoder(x), *few).log()), bounds=(-4, 0), options={"xatol": 0.1}
    )
    return best.fun, decoder(best.x)


def _oracle(case: Case) -> float | None:
    """The error of the Gaussian posterior mean on the true support."""
    if case.denoising:
        return None
    (y, w), found = case.test, torch.zeros_like(case.test[1])
    for k, support in enumerate(w != 0):
        columns = case.F[:, support].double()
        gram = columns.T @ columns + case.prior[2] ** 2 * torch.eye(columns.shape[1]).to(columns)
        found[k, support] = torch.linalg.solve(gram, y[k].double() @ columns).float()
    return problems.nmse_db(found, w)


def deep(run: Run) -> Rows:
    """The error and the time for a signal, at the cheapest setting within 0.1 dB of the best."""
    builders = [*(partial(_conditioned, condition=x) for x in (1, 15, 100)), _wide, _patches]
    figure, axes = plt.subplots(3, 2, figsize=(8, 8.5), layout="constrained")
    yield "", *METHODS, "Support oracle"
    for build, axis in zip(builders[: 1 if run.quick else None], axes.flat, strict=False):
        torch.manual_seed(0)
        case, curves = build(run), {name: [] for name in METHODS}
        y, target = case.test
        with torch.no_grad():
            for name, decode in _decoders(case, run.quick):
                decode(y[:2])
                w, seconds = timed(partial(decode, y), 1 if run.quick else 5)
                curves[name].append(
                    (1e3 * seconds / len(y), problems.nmse_db(case.read(w), target))
                )
        cells = []
        for (name, curve), style in zip(curves.items(), ("*", "o-", "s-", "^-"), strict=True):
            axis.plot(
                *zip(*curve, strict=True), style, markersize=14 if style == "*" else 4, label=name
            )
            ms, db = next(x for x in curve if x[1] < min(db for _, db in curve) + 0.1)
            cells.append(f"{db:.1f} dB, {short(ms)} ms")
        if (oracle := _oracle(case)) is not None:
            axis.axhline(oracle, color="k", linestyle=":", label="support oracle")
        axis.set(title=case.name, xscale="log", xlabel="ms for each signal", ylabel="error, dB")
        axis.tick_params(which="minor", labelbottom=False)
        yield case.name, *cells, "" if oracle is None else f"{oracle:.1f} dB"
    axes[-1, -1].legend(*axes[0, 0].get_legend_handles_labels(), loc="center", frameon=False)
    axes[-1, -1].set_axis_off()
    figure.savefig(run.out / "deep.png", dpi=100)
    plt.close(figure)


TABLES = [deep]

if __name__ == "__main__":
    main(__doc__, TABLES)
