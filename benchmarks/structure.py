"""Matrices with structure, beside the exact sampler, OMP and Lasso."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

import torch_csep as csep

from .harness import Rows, Run, main, short, timed
from .matrices import STRUCTURED, planted
from .peers import lars, omp


def _error(mean: Tensor, w: Tensor) -> float:
    """In dB, without the worst 3% of the signals, which would decide it by chance."""
    errors = (mean.cpu() - w).square().sum(-1).sort().values
    typical = errors[: round(0.97 * len(errors))].mean()
    return float(10 * (typical / w.square().sum(-1).mean()).log10())


def structure(run: Run) -> Rows:
    """The error without the worst 3% of 256 signals, and the time for each. N is 256."""
    yield "Matrix, rho, noise", "Default", "Far off", '`"gibbs"`', "SPAMS's OMP", "SPAMS's Lasso"
    batch = 4 if run.quick else 256
    for kind, (rho, noise_std) in list(STRUCTURED.items())[: 1 if run.quick else None]:
        F, y, w = planted(kind, batch)
        given = F.to(run.device), y.to(run.device), csep.SpikeAndSlab(rho), noise_std
        ours = [timed(partial(csep.solve, *given, method=x), 1) for x in ("auto", "gibbs")]
        found = [(_error(post.mean, w), seconds) for post, seconds in ours]
        arrays = F.double().numpy(), y.double().numpy()
        for peer, factors in ((omp, np.linspace(0.8, 1.6, 9)), (lars, np.geomspace(0.2, 5, 9))):
            runs = [peer(*arrays, noise_std * x).timed(1) for x in factors]
            found.append(min((_error(torch.as_tensor(x), w), seconds) for x, seconds in runs))
        cells = [f"{error:.1f} dB, {short(1e3 * seconds / batch)} ms" for error, seconds in found]
        post = ours[0][0]
        errors = (post.mean.cpu() - w).square().sum(-1)
        far = (errors > 10 * post.variance.cpu().sum(-1)) & (errors > 0.01 * w.square().sum(-1))
        yield f"{kind}, {rho}, {noise_std}", cells[0], f"{far.double().mean():.1%}", *cells[1:]


TABLES = [structure]

if __name__ == "__main__":
    main(__doc__, TABLES)
