"""How time and memory grow, and what the backward pass and a full sweep cost."""

from collections.abc import Iterable, Iterator

import torch

import torch_csep as csep
from torch_csep import problems

from .harness import in_fresh_process, main, timed


def _dense(batch: int, n: int, noise_std: float, method: str) -> float:
    F, y, _ = problems.draw(n // 2, n, 0.15, noise_std, batch=batch)
    return timed(lambda: csep.solve(F, y, csep.SpikeAndSlab(0.15), noise_std, method=method))[1]


def dense(quick: bool) -> Iterator[Iterable[object]]:
    """M = N / 2 and rho 0.15. Memory is the peak above the imports, inputs and outputs included."""
    yield "Signals", "N", "Noise", "Method", "Seconds", "MB"
    sizes = [(4, 16)] if quick else [(1000, 256), (10_000, 256), (4, 256), (4, 2560)]
    for noise_std, method in [(0.0, "auto"), (0.05, "auto"), (0.05, "tied")][
        : 1 if quick else None
    ]:
        for batch, n in sizes:
            yield (
                batch,
                n,
                noise_std,
                method,
                *in_fresh_process(_dense, batch, n, noise_std, method),
            )


def _operator(n: int) -> tuple[int, float, float]:
    F, w = csep.operators.RandomHartley(n // 2, n), problems.signal(n, 0.15).float()
    y = F(w) + 0.03 * torch.randn(n // 2, generator=torch.Generator().manual_seed(0))
    post, seconds = timed(lambda: csep.solve(F, y, csep.SpikeAndSlab(0.15), 0.03))
    return int(post.iterations), problems.nmse_db(post.mean, w), seconds


def operators(quick: bool) -> Iterator[Iterable[object]]:
    """One float32 signal under RandomHartley, M = N / 2, rho 0.15, noise 0.03."""
    yield "N", "Sweeps", "Error, dB", "Seconds", "ns / (N log2 N)", "MB"
    for power in (8,) if quick else (14, 17, 20):
        result, megabytes = in_fresh_process(_operator, 2**power)
        yield f"2^{power}", *result, 1e9 * result[-1] / (power * 2**power), megabytes


def _training_step(batch: int, learn: str, method: str, damping: float) -> tuple[float, ...]:
    F, y, w = problems.draw(64, 128, 0.15, 0.05, batch=batch)
    layer = csep.EPLayer(
        F, 0.15, 1.0, 0.05, learn=learn.split(", "), method=method, damping=damping
    )
    post, forward = timed(lambda: layer(y, return_posterior=True))
    loss = (post.mean - w).square().sum() + post.free_energy.sum()
    backward = timed(lambda: loss.backward(retain_graph=True))[1]
    return post.iterations.double().mean().item(), 1e3 * forward, 1e3 * backward, backward / forward


def backward(quick: bool) -> Iterator[Iterable[object]]:
    """EPLayer on 64 signals of 64 x 128, rho 0.15, noise 0.05. Damping multiplies the sweeps."""
    yield "Learned", "Method", "Damping", "Sweeps", "Forward, ms", "Backward, ms", "Ratio", "MB"
    everything = "rho, scale, noise_std, F"
    cases = [
        ("rho", "auto", 0.2),
        (everything, "auto", 0.2),
        (everything, "auto", 0.9),
        (everything, "tied", 0.2),
    ]
    for case in cases[: 1 if quick else None]:
        result, megabytes = in_fresh_process(_training_step, 2 if quick else 64, *case)
        yield *case, *result, megabytes


def _sweep_rate(batch: int, n: int) -> float:
    """One call that makes a single full sweep, on a layer that has factorised F already."""
    m = n // 2
    F, y, _ = problems.draw(m, n, 0.15, 0.05, batch=batch)
    layer = csep.EPLayer(F, 0.15, 1.0, 0.05, method="full", max_iter=1)
    seconds = timed(lambda: layer(y), 5)[1]
    return batch * (3 * m * m * n + m**3 / 3) / seconds / 1e9


def flops(quick: bool) -> Iterator[Iterable[object]]:
    """float64 arithmetic in GFLOP/s. A full sweep counts as 3 M^2 N + M^3 / 3."""
    yield "Work", "GFLOP/s"
    for batch, n in [(2, 16)] if quick else [(128, 256), (8, 1024)]:
        yield f"A full sweep of {batch} signals, {n // 2} x {n}", _sweep_rate(batch, n)
    size = 64 if quick else 1024
    square = problems.matrix(size, size)
    seconds = timed(lambda: square @ square, 5)[1]
    yield f"A matrix product, {size} x {size}", 2 * size**3 / seconds / 1e9


TABLES = [dense, operators, backward, flops]

if __name__ == "__main__":
    main(__doc__, TABLES)
