"""Summaries of each sweep for a callback. Nothing here runs without one."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Progress:
    """What a callback receives after each sweep.

    A large batch is solved in blocks, one after another. The figures describe the current one.

    Attributes:
        phase: The kind of sweep. "tied", "full" and "gibbs" are as for the `method` of `solve`.
            "held" sweeps keep the variances fixed, to calm a signal that swings. Under "gibbs" a
            sweep is one draw of each chain, `residual` is `Posterior.r_hat` less one, and
            `free_energy` is the mean of -log p(y, the drawn set of non-zeros).
        sweep: The number of sweeps so far in this call, from 1.
        residual: The largest change that this sweep asked of any signal. Compare it with `tol`.
        free_energy: The mean of -log p(y) in nats, each signal at its latest sweep.
        finished: The share of signals that are done with this phase.
        learned: The mean of each of "rho", "scale" and "noise_std" that is being learned.
    """

    phase: str
    sweep: int
    residual: float
    free_energy: float
    finished: float
    learned: dict[str, float]


Callback = Callable[[Progress], object]


class Tracer:
    """Keeps each signal's latest figures, so that a mean does not jump when a signal leaves."""

    def __init__(self, callback: Callback) -> None:
        self._callback = callback
        self._sweeps = 0
        self._latest: dict[str, Tensor] = {}
        self._signals = 0

    def begin_block(self, signals: int) -> None:
        """Forget the previous block."""
        self._latest, self._signals = {}, signals

    def report(
        self, phase: str, signals: Tensor, figures: dict[str, Tensor], residual: Tensor, going: int
    ) -> None:
        """Report one sweep of these signals. `figures` has the free energy and what is learned."""
        means = {}
        for name, value in figures.items():
            if name not in self._latest:
                self._latest[name] = value.new_full(
                    (self._signals,), torch.nan, dtype=torch.float64
                )
            self._latest[name][signals] = value.mean(-1).double()
            means[name] = float(self._latest[name].nanmean())
        self._sweeps += 1
        worst = float(residual.max())
        finished = 1 - going / self._signals
        self._callback(
            Progress(phase, self._sweeps, worst, means.pop("free_energy"), finished, means)
        )
