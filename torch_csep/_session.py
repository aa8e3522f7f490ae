"""One call to the solver, from its checked options to the Posterior and its warnings."""

import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import Path

import torch
from torch import Tensor

from ._checks import ArrayLike, as_tensor, broadcasts_to
from ._inputs import AnyPrior, Inputs
from ._operator import Operator
from .ep import schedule
from .ep.adjoint import attach_gradients
from .ep.batch import map_tensors
from .ep.fitting import Learned
from .ep.forms import Options
from .ep.gaussian import Normals
from .ep.joint import Joint
from .ep.matrix_free import LinearMap
from .ep.numerics import energy
from .ep.outcome import ConvergenceWarning, Outcome, Status
from .ep.task import Task
from .ep.trace import Callback, Tracer
from .ep.whitening import WhiteningCache
from .posterior import Posterior, _Internals

METHODS = ("auto", "full", "tied")
MAX_ITER = 2000
DAMPING = 0.2
# The paper's tolerance, and one that float32 outputs can show.
DEFAULT_TOL = {torch.float64: 1e-6, torch.float32: 1e-5}
# Tied EP differs from full EP by a good part of the noise level, so by default it stops at this
# share of that level, but within these bounds.
TIED_TOL_SHARE, TIED_TOL_BOUNDS = 0.2, (1e-5, 1e-2)
# y this many times larger than a dense draw from the slab would make it gets a warning.
SURPRISING_SIZE = 30.0


class ScaleWarning(UserWarning):
    """y is far larger than the prior and the noise can explain."""


@dataclass(frozen=True)
class Settings:
    """The keyword options that `solve`, `fit`, the layer and the Pyro model share."""

    method: str
    tol: float | None
    max_iter: int
    damping: float
    real_signal: bool

    def __post_init__(self) -> None:
        tol, damping = self.tol, self.damping
        for name, holds, rule in (
            ("method", self.method in METHODS, f"one of {', '.join(map(repr, METHODS))}"),
            ("tol", tol is None or (isinstance(tol, Real) and 0 < tol < 1), "between 0 and 1"),
            (
                "max_iter",
                isinstance(self.max_iter, Integral) and self.max_iter > 0,
                "a positive integer",
            ),
            ("damping", isinstance(damping, Real) and 0 <= damping < 1, "at least 0 and below 1"),
        ):
            if not holds:
                raise ValueError(f"{name} must be {rule}, but it is {getattr(self, name)!r}.")


@contextmanager
def plain_arithmetic() -> Iterator[None]:
    """Leave autocast, and inference mode, whose tensors could not be cached for training."""
    grad = torch.is_grad_enabled()
    with (
        torch.inference_mode(False),
        torch.set_grad_enabled(grad),
        torch.autocast("cpu", enabled=False),
        torch.autocast("cuda", enabled=False),
    ):
        yield


class Session:
    """The state of one call. `fit` runs a learning pass on it before `solve`."""

    def __init__(
        self,
        F: ArrayLike | Operator,
        y: ArrayLike,
        settings: Settings,
        callback: Callback | None,
        cache: WhiteningCache | None = None,
    ) -> None:
        self.inputs = Inputs(F, y, settings.method, settings.real_signal)
        method = "tied" if isinstance(self.inputs.F, LinearMap) else settings.method
        tol = settings.tol or DEFAULT_TOL[self.inputs.dtype]
        self._tol_follows_noise = settings.tol is None and method == "tied"
        self.options = Options(
            method, tol, settings.max_iter, settings.damping, cache or WhiteningCache()
        )
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, but it is a {type(callback).__name__}.")
        skipped = hasattr(callback, "start") and callback.start() is False  # type: ignore[union-attr]
        self._callback = None if skipped else callback
        self.tracer = None if self._callback is None else Tracer(self._callback)

    def task(self, prior: AnyPrior, noise_std: ArrayLike) -> Task:
        """The flat problem, with any graph that its inputs carry."""
        task = self.inputs.task(prior, noise_std)
        if isinstance(task.F, LinearMap) and task.noise_std.shape[-1] > 1:
            raise ValueError(
                "An operator takes one noise_std for each signal, not for each measurement. "
                "Divide y and the operator's output by those levels, and pass noise_std=1."
            )
        return task

    def start_from(self, init: Posterior | None) -> Normals | None:
        """The cavities of an earlier posterior, broadcast to this batch."""
        if init is None:
            return None
        if not isinstance(init, Posterior):
            raise TypeError(
                f"init must be an earlier Posterior, but it is a {type(init).__name__}."
            )
        inputs, old = self.inputs, init.mean.shape
        new = torch.Size([*inputs.batch, inputs.n])
        fits = broadcasts_to(old, new)
        if not fits or old[-1] != inputs.n or init.mean.is_complex() != inputs.complex_signal:
            raise ValueError(
                f"init is for a {init.mean.dtype} w of shape {tuple(old)}, which does not fit this "
                f"problem's w of shape {tuple(new)}. Pass a posterior of the same problem, or none."
            )
        return map_tensors(
            lambda x: inputs.flatten(x.detach().to(inputs.device).view(old)), init._internals.cavity
        )

    def solve(
        self,
        task: Task,
        prior: AnyPrior,
        noise_std: ArrayLike,
        start: Normals | None,
        learned: Learned | None = None,
    ) -> Posterior:
        """Run the engine without a graph, then attach the gradients and restore the shapes."""
        inputs, fixed = self.inputs, map_tensors(Tensor.detach, task)
        outcome = self._run(fixed, start, learned)
        result = attach_gradients(task, self.options, outcome)
        joint = Joint(fixed, self.options, outcome.last.sites.var)
        posterior = Posterior(
            mean=inputs.restore(result.answer.mean),
            variance=inputs.restore(result.answer.variance),
            inclusion=inputs.restore(result.answer.inclusion),
            free_energy=inputs.restore(result.answer.free_energy[:, 0]),
            status=inputs.restore(outcome.status),
            iterations=inputs.restore(outcome.iterations),
            residual=inputs.restore(outcome.last.residual[:, 0]),
            prior=prior,
            noise_std=as_tensor("noise_std", noise_std).to(inputs.device, inputs.dtype, copy=True),
            _internals=_Internals(inputs, joint, task.prior, result.cavity),
        )
        if hasattr(self._callback, "finish"):
            self._callback.finish(posterior)  # type: ignore[union-attr]
        self._warn_of_failures(outcome.status, outcome.iterations)
        return posterior

    @torch.no_grad()
    def _run(self, task: Task, start: Normals | None, learned: Learned | None) -> Outcome:
        # The energy that one typical non-zero adds to y.
        reach = (task.power * task.prior.unit() ** 2).mean(-1, keepdim=True)
        if learned is None:
            self._warn_of_scale(task, reach)
        if self._tol_follows_noise and len(task.y):
            level = (task.noise_std / reach.sqrt()).nan_to_num(0.0).min()
            self.options = replace(
                self.options, tol=float((TIED_TOL_SHARE * level).clamp(*TIED_TOL_BOUNDS))
            )
        start, spent = (start, None) if learned is None else (learned.cavity, learned.sweeps)
        try:
            outcome = schedule.solve(task, self.options, start, spent, self.tracer)
        except schedule.Contradiction as error:
            raise ValueError(
                f"No w reproduces y{self._index(error.args[0])} exactly: F has dependent rows, "
                "and y contradicts them. If the measurements are noisy, pass a positive "
                "noise_std, or let torch_csep.fit learn it."
            ) from None
        if learned is not None:
            outcome.status[learned.failed & (outcome.status != Status.EXACT)] = Status.UNCONVERGED
        return outcome

    def _index(self, flat: int) -> str:
        batch = self.inputs.batch
        index = [flat // math.prod(batch[k + 1 :]) % size for k, size in enumerate(batch)]
        return str(index) if index else ""

    def _warn_of_scale(self, task: Task, reach: Tensor) -> None:
        (m, n), noise = task.size, task.noise_std
        ratio = (energy(task.y) / (n * reach + m * (noise * noise).mean(-1, keepdim=True))).sqrt()
        if (ratio > SURPRISING_SIZE).any():
            worst = int(ratio.nan_to_num(0.0).argmax())
            _warn(
                f"y{self._index(worst)} is {float(ratio[worst]):.2g} times larger than "
                "the prior and noise_std can explain. Rescale them, or let torch_csep.fit "
                "learn them.",
                ScaleWarning,
            )

    def _warn_of_failures(self, status: Tensor, iterations: Tensor) -> None:
        failed = status == Status.UNCONVERGED
        if failed.any():
            if (iterations[failed] >= self.options.max_iter).any():
                advice = "Raise max_iter."
            else:
                advice = "Take more measurements, check the prior and noise_std, or raise damping."
            _warn(
                f"EP did not converge for some signals: Posterior.status says which. {advice}",
                ConvergenceWarning,
            )


def _warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside this package and torch."""
    libraries = tuple(f"{Path(file).parent}{Path('/')}" for file in (__file__, torch.__file__))
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(libraries):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
