"""Walk across sizes and options, so that a sudden jump in the time for a signal shows."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import matplotlib.pyplot as plt
import torch

import torch_csep as csep

from .harness import Rows, Run, in_fresh_process, main, short, timed

RHO, NOISE = 0.1, 0.05
PRIOR = csep.SpikeAndSlab(RHO)
# Each count of rows is about 1.2 times the one before.
ROWS = [round(8 * 2 ** (k / 4)) for k in range(21)]


def _calls(run: Run, m: int, batch: int) -> dict[str, Callable[[], object]]:
    """Each option on the same signals of m x 2m. F is factorised anew in every call."""
    exact = run.draw(m, 2 * m, RHO, NOISE, batch=batch)
    F, y, w = (x.float() for x in exact)
    lots = torch.rand(y.shape, generator=torch.Generator().manual_seed(1)).to(y)
    factors = 10 ** (lots - 0.5)
    uneven = w @ F.T + factors * (y - w @ F.T)

    def training_step() -> None:
        layer = csep.EPLayer(F, RHO, noise_std=NOISE, learn="rho")
        (layer(y) - w).square().sum().backward()

    return {
        "plain": partial(csep.solve, F, y, PRIOR, NOISE),
        "float64": partial(csep.solve, exact.F, exact.y, PRIOR, NOISE),
        "tol=0.1": partial(csep.solve, F, y, PRIOR, NOISE, tol=0.1),
        "mask": partial(csep.solve, F, y, PRIOR, NOISE, mask=lots > 0.2),
        "noise for each entry": partial(csep.solve, F, uneven, PRIOR, NOISE * factors),
        "fit": partial(csep.fit, F, y),
        "training step": training_step,
    }


def sizes(run: Run) -> Rows:
    """Microseconds for each of 256 signals of M x 2M, and the largest jump to the next M."""
    rows, batch = (ROWS[:2], 2) if run.quick else (ROWS, 256)
    times: dict[str, list[float]] = {}
    _calls(run, rows[0], 2)["training step"]()  # the first backward pass imports much of torch
    for m in rows:
        for name, call in _calls(run, m, batch).items():
            times.setdefault(name, []).append(1e6 * timed(call, 1 if run.quick else 3)[1] / batch)
    figure, axis = plt.subplots(figsize=(8, 4), layout="constrained")
    yield "", *(f"M = {m}" for m in rows[::4]), "Largest jump, up or down"
    for name, each in times.items():
        axis.loglog(rows, each, ".-", label=name)
        jumps = [max(pair) / min(pair) for pair in pairwise(each)]
        jump, m = max(zip(jumps, rows[1:], strict=True))
        yield name, *each[::4], f"{short(jump)} times, at {m}"
    axis.set(xlabel="M, the count of measurements", ylabel="microseconds for each signal")
    figure.legend(loc="outside right center")
    figure.savefig(run.out / "sizes.png", dpi=100)
    plt.close(figure)


def _seconds(run: Run, name: str, batch: int) -> float:
    call = _calls(run, 16 if run.quick else 128, batch)[name]
    call()  # or a call too long to be repeated would alone pay for the first touch of its memory
    return timed(call, 2)[1]


def batches(run: Run) -> Rows:
    """Time and peak memory at 128 x 256, for a batch and for one ten times as large."""
    counts = (2,) if run.quick else (1000, 10_000)
    yield "", *(f"{count} signals" for count in counts)
    for name in ["mask"] if run.quick else ["plain", "mask", "noise for each entry", "fit"]:
        results = [in_fresh_process(_seconds, run, name, count) for count in counts]
        yield name, *(f"{short(seconds)} s, {short(peak)} MB" for seconds, peak in results)


def densities(run: Run) -> Rows:
    """`log_prob` and its gradient in rho, for 128 signals of 128 x 256: the value, and the time."""
    m, batch = (16, 2) if run.quick else (128, 128)
    yield "", "`smooth=True`", "`smooth=False`"
    for kind in ("iid", "correlated"):
        F, y, _ = (x.float() for x in run.draw(m, 2 * m, RHO, NOISE, kind, batch=batch))
        results = [timed(partial(_density, F, y, smooth), 2) for smooth in (True, False)]
        yield kind, *(f"{value:.2f} nats, {short(1e3 * t)} ms" for value, t in results)


def _density(F: torch.Tensor, y: torch.Tensor, smooth: bool) -> float:
    prior = csep.SpikeAndSlab(torch.tensor(RHO, requires_grad=True))
    mean = csep.SparseLinearModel(F, prior, NOISE, smooth=smooth).log_prob(y).mean()
    mean.backward()
    return mean.item()


TABLES = [sizes, batches, densities]

if __name__ == "__main__":
    main(__doc__, TABLES)
