"""One call to the solver, from its checked options to the Posterior and its warnings."""

import sys
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, TypedDict

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .. import ep
from .._input.checks import ArrayLike, as_tensor, broadcasts_to, moved
from .._input.flatten import Inputs, map_prior, refuse_large, tensors_of
from .._input.likelihood import checked_likelihood, is_scale_free
from .._input.refusals import refuse_faint_noise, refuse_unsupported
from .._interop.torch import is_recording, is_transforming, refuse_other_derivatives
from ..likelihoods import Outliers
from ..operators import Operator
from ..posterior import Posterior, _Internals
from .status import named
from .warnings import (
    MISSES_Y,
    distrusted,
    index_of,
    warn,
    warn_of_failures,
    warn_of_scale,
    warn_of_uneven_misfit,
)

METHODS = ("auto", "full", "tied", "gibbs")
MAX_ITER = 2000
DAMPING = 0.1
# The most sweeps that the start of the sampler may take.
START_SWEEPS = 60
# The paper's tolerance, and one that float32 outputs can show.
DEFAULT_TOL = {torch.float64: 1e-6, torch.float32: 1e-5}

NOT_CAPTURED = (
    "This call cannot be captured in a CUDA graph, since it must wait for the device. Capture "
    "needs an EPLayer or a SparseLinearModel(smooth=False) that has been called before, with one "
    "real F in float32 that is not learned, a built-in slab, noise, the default method and tol, "
    "and no mask, likelihood, init or callback. F must be larger than about 40 x 80, and have at "
    'most 1024 columns if it has structure. torch_csep.kernels("cuda") must be "triton".'
)


class Options(TypedDict):
    """The keywords that `solve`, `fit`, the layer and the Pyro model share. It is a plain dict."""

    method: str
    tol: float | None
    max_iter: int
    damping: float
    real_signal: bool


@dataclass(frozen=True)
class Request:
    """What one call asks for beyond its `Options`."""

    callback: ep.Callback | None = None
    mask: ArrayLike | None = None
    restarts: int = 0
    draws: int | None = None
    seed: int = 0
    progress: bool = False
    likelihood: ep.Likelihood | None = None
    joint: bool = False
    cache: ep.Cache | None = None
    cheapest: bool = True  # as in `ep.Settings`
    evidence: bool = True
    mean_only: bool = False  # nothing else will be read, so no `Posterior` is needed
    density: bool = False  # only the free energy will be read, which holds under any values
    proposed: bool = False  # a sampler tries these values, and needs no advice on them
    trains: bool | None = None  # for a caller that is called again and again: whether it trains
    may_overflow: bool = False  # a y that is not finite gets NaN, and is no error

    def __post_init__(self) -> None:
        draws = 2 if self.draws is None else self.draws
        for name, value, least in (
            ("restarts", self.restarts, 0),
            ("seed", self.seed, 0),
            ("draws", draws, 2),
        ):
            if not (isinstance(value, Integral) and int(value) >= least):
                raise ValueError(f"{name} must be an integer from {least} up, but it is {value!r}.")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(
                f"callback must be callable, but it is a {type(self.callback).__name__}."
            )


def checked_options(
    method: str,
    tol: float | None,
    max_iter: int,
    damping: float,
    real_signal: bool,
    *,
    sampler: bool = False,
) -> Options:
    """Refuse the first option that is out of range. Only some callers offer the `sampler`."""
    if method == "gibbs" and not sampler:
        raise ValueError(
            'method="gibbs" has no gradients and no free energy, which layers and Pyro models '
            "need. Use it with torch_csep.solve or torch_csep.fit."
        )
    for name, value, holds, rule in (
        ("method", method, method in METHODS, f"one of {', '.join(map(repr, METHODS))}"),
        ("tol", tol, tol is None or (isinstance(tol, Real) and 0 < tol < 1), "between 0 and 1"),
        (
            "max_iter",
            max_iter,
            isinstance(max_iter, Integral) and max_iter > 0,
            "a positive integer",
        ),
        (
            "damping",
            damping,
            isinstance(damping, Real) and 0 <= damping < 1,
            "at least 0 and below 1",
        ),
    ):
        if not holds:
            raise ValueError(f"{name} must be {rule}, but it is {value!r}.")
    return Options(
        method=method, tol=tol, max_iter=max_iter, damping=damping, real_signal=real_signal
    )


class Session:
    """The state of one call. `fit` runs a learning pass on it before `solve`."""

    def __init__(
        self,
        F: ArrayLike | Operator,
        y: ArrayLike,
        noise_std: ArrayLike,
        options: Options,
        request: Request,
    ) -> None:
        self.sampling, callback = options["method"] == "gibbs", request.callback
        if request.draws is not None and not self.sampling:
            raise ValueError('draws is the length of a run of method="gibbs". Pass that too.')
        self.likelihood, self.joint = checked_likelihood(request.likelihood), bool(request.joint)
        method = "tied" if self.sampling else options["method"]  # tied EP starts the chains
        dense = self.sampling or bool(request.restarts)
        self.inputs = Inputs(F, y, method, options["real_signal"], request.mask, dense, noise_std)
        self.inputs.may_overflow = request.may_overflow
        method = "tied" if isinstance(self.inputs.F, ep.LinearMap) else method
        if request.draws is not None:
            y = self.inputs.y
            cause = f"draws is {request.draws} for a y of shape {tuple(y.shape)}"
            refuse_large(int(request.draws) * y.numel(), torch.float32, y.device, cause)
        if request.trains is not None and hasattr(callback, "_expect"):
            callback._expect(request.trains)  # type: ignore[union-attr]
        skipped = hasattr(callback, "start") and callback.start() is False  # type: ignore[union-attr]
        self._callback = callback = None if skipped else callback
        adaptive = options["tol"] is None
        loose = options["tol"] is None or options["tol"] >= ep.HANDOVER_TOL
        settings = ep.Settings(
            method=method,
            tol=options["tol"] or DEFAULT_TOL[self.inputs.dtype],
            max_iter=min(options["max_iter"], START_SWEEPS if self.sampling else sys.maxsize),
            damping=options["damping"],
            adaptive=adaptive,
            cheapest=request.cheapest and loose and method == "auto",
            evidence=request.evidence or request.progress or callback is not None,
            doubts=not request.mean_only,
            restarts=int(request.restarts),
            draws=request.draws and int(request.draws),
            seed=int(request.seed),
        )
        self._density, self._mean_only = request.density, request.mean_only and callback is None
        self._proposed, self._learner = request.proposed, ep.Learner()
        self._bar = tqdm(unit=" sweeps") if request.progress else None
        watched = request.progress or getattr(callback, "_wants_sweeps", callback is not None)
        tracer = ep.Tracer(self._report) if watched else None
        cache = None if is_transforming() else request.cache  # its tensors must not outlive it
        self._reuses_F = cache is not None
        self.context = ep.Context(settings, cache or ep.Cache(), tracer, dtype=self.inputs.dtype)

    def __enter__(self) -> "Session":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
        del self.context  # it refers back to the session, which would keep F until a collection

    def _report(self, progress: ep.Progress) -> None:
        if self._bar is not None:
            done = f"{progress.finished:.0%}"
            residual = f"{progress.residual:.1e}"
            self._bar.set_postfix(phase=progress.phase, done=done, residual=residual, refresh=False)
            self._bar.update()
        if self._callback is not None:
            self._callback(progress)

    def task(self, prior: ep.Prior, noise_std: ArrayLike, *, checked: bool = True) -> ep.Task:
        """The flat problem, with any graph that its inputs carry.

        To be `checked`, its values must be read, for which a GPU makes the host wait.
        """
        task = self.inputs.task(prior, noise_std, self.likelihood, self.joint, checked)
        refuse_other_derivatives(lambda: ep.named_tensors(task).values())
        refuse_unsupported(task, self.context.settings, self.sampling)
        if task.y.is_cuda and task.is_sparse_linear and not is_recording(task.y):
            ep.is_trusted(task.y.device, type(task.prior))
        return task

    def answer(
        self, prior: ep.Prior, noise_std: ArrayLike, init: Posterior | None
    ) -> Posterior | Tensor:
        """Solve under known values. If F has been seen before, a GPU is waited for only once."""
        task, launch = self._launch(prior, noise_std) if init is None else (None, None)
        if is_recording(self.inputs.y):
            if launch is None or self._callback is not None:
                raise RuntimeError(NOT_CAPTURED)
            launch = launch.with_faults_shown()
        elif launch is None or not launch.done.all():
            task = self.task(prior, noise_std)
            launched = launch.result if launch is not None and launch.valid.all() else None
            return self.solve(task, prior, noise_std, self.start_from(init), None, launched)
        assert task is not None
        fixed, result = launch.task, launch.result
        answer = ep.attach_gradients(
            task, fixed, self.context, result, launch.source, self._mean_only
        )
        return self._finished(self._output(prior, noise_std, task, fixed, result, answer))

    def _finished(self, output: Any) -> Any:
        if hasattr(self._callback, "finish"):
            self._callback.finish(output)  # type: ignore[union-attr]
        return output

    def _launch(
        self, prior: ep.Prior, noise_std: ArrayLike
    ) -> tuple[ep.Task | None, ep.Launch | None]:
        context, F = self.context, self.inputs.F
        plain = self.likelihood is None and not (self.joint or self.inputs.is_masked)
        # An F that is being learned has changed since the last call.
        fixed = self._reuses_F and isinstance(F, Tensor) and not F.requires_grad
        if not (plain and fixed and context.tracer is None and self.inputs.y.numel()):
            return None, None
        task = self.task(prior, noise_std, checked=False)
        with torch.no_grad():
            return task, ep.launch(ep.detached(task), context)

    def start_from(self, init: Posterior | None) -> ep.Normals | None:
        """The cavities of an earlier posterior, broadcast to this batch."""
        if init is None:
            return None
        if not isinstance(init, Posterior):
            raise TypeError(
                f"init must be an earlier Posterior, but it is a {type(init).__name__}."
            )
        inputs, old = self.inputs, init.mean.shape
        new = torch.Size([*inputs.layout.batch, inputs.n])
        fits = broadcasts_to(old, new)
        if not fits or old[-1] != inputs.n or init.mean.is_complex() != inputs.complex_signal:
            raise ValueError(
                f"init is for a {init.mean.dtype} w of shape {tuple(old)}, which does not fit this "
                f"problem's w of shape {tuple(new)}. Pass a posterior of the same problem, or none."
            )
        return ep.map_tensors(
            lambda x: inputs.layout.flatten(
                ep.cast(x.detach(), torch.float64).to(inputs.device).view(*old[:-1], x.shape[-1])
            ),
            init._internals.cavity,
        )

    def learn(
        self, task: ep.Task, learner: ep.Learner, start: ep.Normals | None
    ) -> ep.Learned | ep.Sampled:
        """The values that `learner` leaves free."""
        fixed = ep.map_tensors(Tensor.detach, task)
        self._learner = learner
        if self.sampling and not learner.noise:
            refuse_faint_noise(fixed)
        with torch.no_grad():
            learned = ep.learn(fixed, self.context, learner, start)
            return (
                ep.sample(fixed, self.context, None, learner, learned) if self.sampling else learned
            )

    def solve(
        self,
        task: ep.Task,
        prior: ep.Prior,
        noise_std: ArrayLike,
        start: ep.Normals | None,
        learned: ep.Learned | ep.Sampled | None = None,
        launched: ep.Result | None = None,
    ) -> Any:
        """Run the engine without a graph, attach the gradients, and warn of what has gone wrong."""
        fixed = ep.detached(task)
        known = replace(fixed, norms=fixed.column_power()) if isinstance(task.F, Tensor) else fixed
        with torch.no_grad():
            result = self._run(known, start, learned, launched)
        answer = ep.attach_gradients(task, fixed, self.context, result, None, self._mean_only)
        result, astray = self._checked(known, result)
        fixed, result = ep.gaussian_on_w(fixed, result)
        given = learned is None and not (is_scale_free(self.likelihood) or self._proposed)
        explained = given and warn_of_scale(known.plain(), result, self.inputs.layout.batch)
        if self._learner.noise and task.is_plain:
            warn_of_uneven_misfit(known, result.answer.mean)
        astray = astray & (result.status != ep.Status.UNCONVERGED)
        status = result.status.masked_fill(astray, ep.Status.UNCONVERGED)
        output = self._output(prior, noise_std, task, fixed, replace(result, status=status), answer)
        self._finished(output)
        if (status == ep.Status.UNCONVERGED).any():
            warn_of_failures(fixed, result, self.context.settings, learned is not None)
            if astray.any() and not explained:
                warn(MISSES_Y, ep.ConvergenceWarning)
        return output

    @torch.no_grad()
    def _checked(self, task: ep.Task, result: ep.Result) -> tuple[ep.Result, Tensor]:
        """The result with its doubts, and (B, 1) the signals whose mean misses y."""
        if not self.sampling:
            result = distrusted(task, self.context, result, self._learner)
        if self._density:
            return result, torch.zeros_like(result.tied)
        astray = ~ep.fits_y(task, result.answer, self.context.settings.tol)
        return result, astray

    def _output(
        self,
        prior: ep.Prior,
        noise_std: ArrayLike,
        live: ep.Task,
        task: ep.Task,
        result: ep.Result,
        answer: ep.Answer,
    ) -> Posterior | Tensor:
        """The posterior or its mean, in the user's shapes. `live` and `answer` have the graph."""
        inputs = self.inputs
        if (overflowed := inputs.overflowed) is not None:
            answer, result = _spoiled(answer, result, overflowed, task.channels)
        if self._mean_only:
            return inputs.layout.restore(
                answer.mean[:, : inputs.n] if live.is_lifted else answer.mean, copy=False
            )
        answer, gate, outliers = ep.answer_on_w(live, answer)
        covariance = ep.Covariance(
            task,
            self.context.settings.method,
            result.sites.var,
            self.context.cache,
            result.answer.cavity,
            result.tied,
            result.answer.variance,
        )
        restore = inputs.layout.restore
        # An optimiser's next step must not change the result.
        trained = any(x.requires_grad for x in tensors_of(prior))
        r_hat, ess = [restore(x[:, 0]) for x in result.diagnostics or ()] or (None, None)
        return Posterior(
            mean=restore(answer.mean, copy=False),
            variance=restore(answer.variance, copy=False),
            inclusion=restore(answer.inclusion, copy=False),
            free_energy=restore(answer.free_energy[:, 0]),
            status=named(restore(result.status[:, 0])),
            iterations=restore(result.iterations[:, 0]),
            residual=restore(result.residual[:, 0]),
            prior=map_prior(lambda _, x: x.clone(), prior) if trained else prior,
            noise_std=moved(as_tensor("noise_std", noise_std), inputs.device, inputs.dtype),
            _internals=_Internals(
                covariance,
                gate,
                answer.cavity,
                inputs.operator,
                inputs.stacked,
                result.draws,
                live if live.is_plain and answer.mean.requires_grad else None,
                (result.source == ep.Source.SET)
                | (result.tied & (result.status == ep.Status.SETTLED)),
            ),
            route=tuple(self.context.route),
            r_hat=r_hat,
            ess=ess,
            likelihood=ep.map_tensors(Tensor.clone, self.likelihood),
            outliers=restore(outliers)
            if outliers is not None and isinstance(self.likelihood, Outliers)
            else None,
        )

    def _run(
        self,
        task: ep.Task,
        start: ep.Normals | None,
        learned: ep.Learned | ep.Sampled | None,
        launched: ep.Result | None,
    ) -> ep.Result:
        batch = self.inputs.layout.batch
        try:
            if learned is not None:
                result = learned.solve(task, self.context)
            elif self.sampling and len(task.y):
                refuse_faint_noise(task)
                result = ep.sample(task, self.context, start).result
            else:
                result = ep.solve(task, self.context, ep.Start(start), launched)
            if self.context.settings.restarts:
                result = ep.with_restarts(task, self.context, result)
        except ep.Contradiction as error:
            raise ValueError(
                f"No w reproduces y{index_of(error.args[0], batch)} exactly: F has dependent rows, "
                "and y contradicts them. If the measurements are noisy, pass a positive "
                "noise_std, or let torch_csep.fit learn it."
            ) from None
        return result


def _spoiled(
    answer: ep.Answer, result: ep.Result, signals: Tensor, channels: int
) -> tuple[ep.Answer, ep.Result]:
    """With NaN in the answers and gradients of these (B, 1) signals and their channels."""
    signals = ep.over_runs(torch.amax, signals, channels)
    factor = torch.where(signals, torch.nan, 1.0)
    status = result.status.masked_fill(signals, ep.Status.UNCONVERGED)
    return ep.map_tensors(lambda x: x * factor, answer), replace(result, status=status)
