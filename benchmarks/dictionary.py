"""Learning a dictionary from data alone, beside SPAMS."""

from functools import partial

import numpy as np
import skimage
import torch
from torch import Tensor
from torch.nn.functional import normalize

import torch_csep as csep
from torch_csep.problems import nmse_db

from .harness import Rows, Run, main, short, timed
from .patches import patches_of, spams_atoms, training_patches
from .peers import omp

# The name, N, the non-zeros of a signal, the signal-to-noise ratio in dB, and whether it is uneven.
PLANTED = [
    ("6 of 128 atoms, 20 dB", 128, 6, 20, False),
    ("16 of 128 atoms, 20 dB", 128, 16, 20, False),
    ("6 of 128 atoms, 5 dB", 128, 6, 5, False),
    ("8 of 256 atoms, uneven and positive, 30 dB", 256, 8, 30, True),
]


def _share(F: Tensor, learned: Tensor) -> float:
    return float(((F.T @ learned).abs().amax(1) > 0.95).float().mean())


def planted(run: Run) -> Rows:
    """The share of planted atoms found to a cosine of 0.95, in 30,000 signals of 64 entries."""
    yield (
        "",
        "`learn_dictionary`",
        "Its noise over the truth",
        "SPAMS, at its best of three penalties",
    )
    for name, n, active, snr, uneven in [("small", 16, 2, 20, False)] if run.quick else PLANTED:
        torch.manual_seed(0)
        F, size = (
            normalize(torch.randn(64, n), dim=0),
            torch.randn(1000 if run.quick else 30_000, n),
        )
        rates = 1 / (torch.arange(n) + 5.0) if uneven else torch.ones(n)
        w = ((size / 2).exp() if uneven else size) * (
            torch.rand(size.shape) < active * rates / rates.sum()
        )
        noise_std = float((w @ F.T).std()) * 10 ** (-snr / 20)
        y = w @ F.T + noise_std * torch.randn(len(w), 64)
        slab, steps = "nonnegative" if uneven else "gaussian", 10 if run.quick else 600
        layer, seconds = timed(partial(csep.learn_dictionary, y, n, slab, progress=False), 1)
        runs = [
            timed(partial(spams_atoms, y, n, x * float(y.std()), steps, uneven), 1)
            for x in (0.5, 1, 2)
        ]
        atoms, theirs = max(runs, key=lambda x: _share(F, x[0]))
        ours = f"{_share(F, layer.F):.1%}, {short(seconds)} s"
        yield (
            name,
            ours,
            float(layer.noise_std) / noise_std,
            f"{_share(F, atoms):.1%}, {short(theirs)} s",
        )


def _coded(F: Tensor, y: Tensor, count: float) -> float:
    """The error of OMP at the stopping level that gives so many non-zeros on average."""
    low, high = 1e-3, 1.0
    for _ in range(12):
        level = (low * high) ** 0.5
        codes = omp(F.numpy(), y.numpy(), level).timed(1)[0]
        low, high = (level, high) if np.count_nonzero(codes) > count * len(y) else (low, level)
    return nmse_db(codes @ F.numpy().T, y)


def atoms_of_patches(run: Run) -> Rows:
    """128 atoms for patches: the error of OMP on a fourth photograph, at 5 non-zeros on average."""
    y, test = training_patches(), patches_of(skimage.data.camera(), 2000)
    steps = 10 if run.quick else 600
    yield "", "Error, dB", "Seconds"
    methods = {"`learn_dictionary`": lambda: csep.learn_dictionary(y, 128, max_steps=steps).F}
    for penalty in (0.03, 0.1, 0.3):
        methods[f"SPAMS, penalty {penalty}"] = partial(spams_atoms, y, 128, penalty, steps)
    for name, method in methods.items():
        F, seconds = timed(method, 1)
        yield name, f"{_coded(F, test, 5):.1f}", seconds


TABLES = [planted, atoms_of_patches]

if __name__ == "__main__":
    main(__doc__, TABLES)
