"""What a prior that fits the signal gains."""

import numpy as np
import skimage
import torch
from scipy.fft import dctn

import torch_csep as csep
from torch_csep import problems

from .harness import Rows, Run, main
from .peers import best_penalty, lasso


def non_negative(run: Run) -> Rows:
    """The share of 100 non-negative signals recovered exactly, at N = 200 and rho 0.3."""
    counts = (90,) if run.quick else (70, 80, 90, 100, 110, 120)
    yield "M", *counts
    for family in (csep.SpikeAndSlab, csep.NonNegativeSpikeAndSlab):
        shares = []
        for m in counts:
            F, _, w = run.draw(m, 200, 0.3, batch=2 if run.quick else 100, seed=m)
            post = csep.solve(F, w.abs() @ F.T, family(0.3))
            shares.append(f"{(problems.mse(post.mean, w.abs()) < 1e-8).double().mean():.0%}")
        yield family.__name__, *shares


def patches(run: Run) -> Rows:
    """The error in dB on 16 x 16 DCT patches less their means, from 96 of 256 measurements."""
    photographs = {
        "camera": skimage.data.camera(),
        "brick": skimage.data.brick(),
        "moon": skimage.data.moon(),
    }
    octaves = (torch.arange(16)[:, None] + torch.arange(16) + 1).flatten().log2().long()
    fits = {
        "Gaussian": {},
        "Mixture": {"slab": "mixture"},
        "Mixture, noise_std=0": {"slab": "mixture", "noise_std": 0.0},
        "Mixture, groups": {"slab": "mixture", "groups": octaves},
    }
    F = problems.matrix(96, 256)
    yield "", "Best Lasso", *fits
    for name, pixels in list(photographs.items())[: 1 if run.quick else None]:
        blocks = skimage.util.view_as_blocks(pixels / 255, (16, 16)).reshape(-1, 16, 16)
        blocks = blocks[:: 700 if run.quick else 13]
        w = dctn(blocks - blocks.mean((1, 2), keepdims=True), axes=(1, 2), norm="ortho").reshape(
            -1, 256
        )
        y = w @ F.numpy().T
        found = [lasso(F.numpy(), y, best_penalty(F.numpy(), y, w, np.arange(0.5, 4.1, 0.25)))]
        found += [
            csep.fit(F.to(run.device), y, **options, max_iter=20 if run.quick else 2000).mean.cpu()
            for options in fits.values()
        ]
        yield name, *(f"{problems.nmse_db(x, w):.1f}" for x in found)


TABLES = [non_negative, patches]

if __name__ == "__main__":
    main(__doc__, TABLES)
