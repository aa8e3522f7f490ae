"""What each method costs, and how time and memory grow."""

from functools import partial

import torch

import torch_csep as csep
from torch_csep import problems

from .harness import Rows, Run, in_fresh_process, main, short, timed


def _coherent(run: Run, m: int, n: int, rho: float, batch: int) -> problems.Problem:
    F, _, w = run.draw(m, n, rho, batch=batch)
    for j in range(1, n):
        F[:, j] = 0.9 * F[:, j - 1] + 0.19**0.5 * F[:, j]
    return problems.Problem(F, w @ F.T, w)


def methods(run: Run) -> Rows:
    """Noise 0.05: the error, and the time for each of 32 signals."""
    names = ("auto", "full", "tied", "gibbs")
    yield "", *(f'`"{name}"`' for name in names)
    cases = [
        ("coherent", 256, 0.1),
        ("coherent", 1024, 0.01),
        ("iid", 256, 0.1),
        ("iid", 1024, 0.01),
    ]
    for kind, n, rho in [("coherent", 16, 0.1)] if run.quick else cases:
        m, batch = (8, 2) if run.quick else (128, 32)
        F, y, w = (
            _coherent(run, m, n, rho, batch)
            if kind == "coherent"
            else run.draw(m, n, rho, batch=batch)
        )
        y = y + 0.05 * torch.randn(y.shape, generator=torch.Generator().manual_seed(1)).to(y)
        solve = partial(csep.solve, F, y, csep.SpikeAndSlab(rho), 0.05)
        results = [timed(partial(solve, method=name), 1 if run.quick else 3) for name in names]
        cells = [
            f"{problems.nmse_db(x.mean, w):.1f} dB, {short(1e3 * t / batch)} ms" for x, t in results
        ]
        yield f"{kind}, {m} x {n}, rho {rho}", *cells


def _dense(run: Run, batch: int, n: int, noise_std: float, method: str) -> float:
    F, y, _ = run.draw(n // 2, n, 0.15, noise_std, batch=batch)
    return timed(lambda: csep.solve(F, y, csep.SpikeAndSlab(0.15), noise_std, method=method), 3)[1]


def dense(run: Run) -> Rows:
    """M = N / 2 and rho 0.15. Memory is the peak above the imports, inputs and outputs included."""
    yield "Signals", "N", "Noise", "Method", "Seconds", "MB"
    sizes = [(1000, 256), (10_000, 256), (4, 256), (4, 2560)]
    cases = [(*size, noise_std, "auto") for noise_std in (0, 0.05) for size in sizes]
    cases += [(batch, 256, 0.05, "full") for batch in (100, 1000)]
    for case in [(4, 16, 0, "auto")] if run.quick else cases:
        yield *case, *in_fresh_process(_dense, run, *case)


def _operator(run: Run, n: int) -> tuple[int, str, float]:
    F, w = csep.operators.RandomHartley(n // 2, n), problems.signal(n, 0.15).float()
    y = F(w) + 0.03 * torch.randn(n // 2, generator=torch.Generator().manual_seed(0))
    F, y = F.to(run.device), y.to(run.device)
    post, seconds = timed(lambda: csep.solve(F, y, csep.SpikeAndSlab(0.15), 0.03), 3)
    return int(post.iterations), f"{problems.nmse_db(post.mean.cpu(), w):.1f}", seconds


def operators(run: Run) -> Rows:
    """One float32 signal under `RandomHartley`, M = N / 2, rho 0.15, noise 0.03."""
    yield "N", "Sweeps", "Error, dB", "Seconds", "MB"
    for power in (8,) if run.quick else (14, 17, 20):
        result, megabytes = in_fresh_process(_operator, run, 2**power)
        yield f"2^{power}", *result, megabytes


def _training_step(run: Run, name: str, learn: str, options: dict[str, str]) -> tuple[float, float]:
    F, y, w = (x.float() for x in run.draw(128, 256, 0.15, 0.05, batch=2 if run.quick else 256))
    layer = getattr(csep, name)(F, 0.15, 1.0, 0.05, learn=learn.split(", "), **options)
    layer(y[:2]).sum().backward()  # the first one imports parts of torch
    mean, forward = timed(lambda: layer(y))
    loss = (mean - w).square().sum()
    return 1e3 * forward, 1e3 * timed(lambda: loss.backward(retain_graph=True))[1]


def backward(run: Run) -> Rows:
    """A training step on 256 float32 signals of 128 x 256, rho 0.15, noise 0.05."""
    yield "Layer", "Learned", "Forward, ms", "Backward, ms", "MB"
    layers = [("EPLayer", {}), ("EPLayer", {"method": "full"}), ("UnrolledEPLayer", {})]
    cases = [(name, learn, options) for name, options in layers for learn in ("rho", "rho, F")]
    for name, learn, options in cases[: 1 if run.quick else None]:
        result, megabytes = in_fresh_process(_training_step, run, name, learn, options)
        yield ", ".join([f"`{name}`", *options.values()]), learn, *result, megabytes


TABLES = [methods, dense, operators, backward]

if __name__ == "__main__":
    main(__doc__, TABLES)
