"""What each option costs, at several sizes."""

from collections.abc import Callable
from functools import partial

import torch

import torch_csep as csep

from .harness import Rows, Run, main, timed

RHO, NOISE = 0.1, 0.05
PRIOR = csep.SpikeAndSlab(RHO)
# The count of signals, and that for the slow methods.
MANY, FEW = 256, 8


def _calls(run: Run, m: int, many: int, few: int) -> dict[str, tuple[Callable[[], object], int]]:
    """Each option on signals of m x 2m, with their count."""
    F, y, w = (x.float() for x in run.draw(m, 2 * m, RHO, NOISE, batch=many))
    mask = torch.rand(y.shape, generator=torch.Generator().manual_seed(1)).to(y) > 0.2
    solve = partial(csep.solve, F, prior=PRIOR, noise_std=NOISE)
    layer = csep.EPLayer(F, RHO, noise_std=NOISE, learn="rho")

    def density(smooth: bool, count: int) -> None:
        model = csep.SparseLinearModel(F, layer.prior, NOISE, smooth=smooth)
        model.log_prob(y[:count]).sum().backward()

    return {
        "`solve`": (partial(solve, y), many),
        "with `tol=0.01`": (partial(solve, y, tol=0.01), many),
        "with a mask for each signal": (partial(solve, y, mask=mask), many),
        'with `"full"`': (partial(solve, y[:few], method="full"), few),
        'with `"gibbs"`': (partial(solve, y[:few], method="gibbs"), few),
        "`fit`": (partial(csep.fit, F, y), many),
        "`EPLayer`, a training step": (lambda: (layer(y) - w).square().sum().backward(), many),
        "`EPLayer`, one signal alone": (partial(torch.no_grad()(layer), y[0]), 1),
        "`log_prob` and its gradient": (partial(density, True, few), few),
        "with `smooth=False`": (partial(density, False, many), many),
    }


def speed(run: Run) -> Rows:
    """Milliseconds for each signal, on random matrices in float32, at rho 0.1 and noise 0.05."""
    sizes, counts = ([8], (2, 2)) if run.quick else ([16, 64, 256], (MANY, FEW))
    times: dict[str, list[float]] = {}
    for m in sizes:
        for name, (call, count) in _calls(run, m, *counts).items():
            call()  # a layer factorises F in its first call
            times.setdefault(name, []).append(1e3 * timed(call)[1] / count)
    yield "", *(f"{m} x {2 * m}" for m in sizes)
    for name, each in times.items():
        yield name, *each


TABLES = [speed]

if __name__ == "__main__":
    main(__doc__, TABLES)
