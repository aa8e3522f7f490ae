"""One call to the solver, from its checked options to the Posterior and its warnings."""

import sys
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import TypedDict

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .. import ep
from .._input.checks import ArrayLike, as_tensor, broadcasts_to
from .._input.flatten import Inputs, map_prior, tensors_of
from .._input.likelihood import checked_likelihood, is_scale_free
from .._input.refusals import refuse_faint_noise, refuse_unsupported
from .._interop.torch import is_transforming, refuse_other_derivatives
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
)

METHODS = ("auto", "full", "tied", "gibbs")
MAX_ITER = 2000
DAMPING = 0.1
# The most sweeps that the start of the sampler may take.
START_SWEEPS = 60
# The paper's tolerance, and one that float32 outputs can show.
DEFAULT_TOL = {torch.float64: 1e-6, torch.float32: 1e-5}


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
    cache: ep.WhiteningCache | None = None
    cheapest: bool = True  # as in `ep.Settings`
    evidence: bool = True
    density: bool = False  # only the free energy will be read, which holds under any values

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
        method = "tied" if isinstance(self.inputs.F, ep.LinearMap) else method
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
            restarts=int(request.restarts),
            draws=request.draws and int(request.draws),
            seed=int(request.seed),
        )
        skipped = hasattr(callback, "start") and callback.start() is False  # type: ignore[union-attr]
        self._callback = None if skipped else callback
        self._density = request.density
        self._learner = ep.Learner()
        self._bar = tqdm(unit=" sweeps") if request.progress else None
        watched = self._callback is not None or self._bar is not None
        tracer = ep.Tracer(self._report) if watched else None
        cache = None if is_transforming() else request.cache  # its tensors must not outlive it
        self.context = ep.Context(settings, cache or ep.WhiteningCache(), tracer)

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

    def task(self, prior: ep.Prior, noise_std: ArrayLike) -> ep.Task:
        """The flat problem, with any graph that its inputs carry."""
        task = self.inputs.task(prior, noise_std, self.likelihood, self.joint)
        refuse_other_derivatives(lambda: ep.named_tensors(task).values())
        refuse_unsupported(task, self.context.settings, self.sampling)
        return task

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
        with self.without_graph(task):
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
    ) -> Posterior:
        """Run the engine without a graph, then attach the gradients and restore the shapes."""
        inputs = self.inputs
        fixed = ep.detached(task)
        known = replace(fixed, norms=fixed.column_power()) if isinstance(task.F, Tensor) else fixed
        with self.without_graph(task):
            state = self._run(known, start, learned)
        answer = ep.attach_gradients(task, self.context, state)
        state, astray = self._checked(known, state)
        plain = known.plain()
        fixed, state = ep.gaussian_on_w(fixed, state)
        given = learned is None and not is_scale_free(self.likelihood)
        explained = given and warn_of_scale(plain, state, inputs.layout.batch)
        astray = astray & (state.status != ep.Status.UNCONVERGED)
        status = state.status.masked_fill(astray, ep.Status.UNCONVERGED)
        reached, state = state, replace(state, status=status)
        live = task if task.is_plain and answer.mean.requires_grad else None
        posterior = self._posterior(
            prior, noise_std, fixed, state, *ep.answer_on_w(task, answer), live
        )
        if hasattr(self._callback, "finish"):
            self._callback.finish(posterior)  # type: ignore[union-attr]
        if (status == ep.Status.UNCONVERGED).any():
            warn_of_failures(fixed, reached, self.context.settings, learned is not None)
            if astray.any() and not explained:
                warn(MISSES_Y, ep.ConvergenceWarning)
        return posterior

    @torch.no_grad()
    def _checked(self, task: ep.Task, state: ep.State) -> tuple[ep.State, Tensor]:
        """The state with its doubts, and (B, 1) the signals whose mean misses y."""
        if not self.sampling:
            state = distrusted(task, self.context, state, self._learner)
        if self._density:
            return state, torch.zeros_like(state.tied)
        astray = ~ep.fits_y(task, self.context, state)
        return state, astray

    def _posterior(
        self,
        prior: ep.Prior,
        noise_std: ArrayLike,
        task: ep.Task,
        state: ep.State,
        answer: ep.Answer,
        gate: ep.Prior,
        outliers: Tensor | None,
        live: ep.Task | None,
    ) -> Posterior:
        """The result in the user's shapes. `task` and `state` have no graph."""
        inputs = self.inputs
        covariance = ep.Covariance(
            task,
            self.context.settings.method,
            state.sites.var,
            self.context.cache,
            state.answer.cavity,
            state.tied,
            state.answer.variance,
        )
        restore = inputs.layout.restore
        # An optimiser's next step must not change the result.
        trained = any(x.requires_grad for x in tensors_of(prior))
        r_hat, ess = [restore(x[:, 0]) for x in state.diagnostics or ()] or (None, None)
        return Posterior(
            mean=restore(answer.mean, copy=False),
            variance=restore(answer.variance, copy=False),
            inclusion=restore(answer.inclusion, copy=False),
            free_energy=restore(answer.free_energy[:, 0]),
            status=named(restore(state.status[:, 0])),
            iterations=restore(state.iterations[:, 0]),
            residual=restore(state.residual[:, 0]),
            prior=map_prior(lambda _, x: x.clone(), prior) if trained else prior,
            noise_std=as_tensor("noise_std", noise_std).to(inputs.device, inputs.dtype, copy=True),
            _internals=_Internals(
                covariance,
                gate,
                answer.cavity,
                inputs.operator,
                inputs.stacked,
                state.draws,
                live,
                state.source == ep.Source.WORKING_SET,
            ),
            route=tuple(self.context.route),
            r_hat=r_hat,
            ess=ess,
            likelihood=ep.map_tensors(Tensor.clone, self.likelihood),
            outliers=restore(outliers)
            if outliers is not None and isinstance(self.likelihood, Outliers)
            else None,
        )

    def without_graph(self, task: ep.Task) -> AbstractContextManager[None]:
        """Small operations are faster in inference mode, but a user's code may not suit it."""
        ours = isinstance(task.F, Tensor) and isinstance(task.prior, (ep.Gated, ep.SharedGate))
        quick = ours and self._callback is None and not is_transforming()
        return torch.inference_mode() if quick else torch.no_grad()

    def _run(
        self, task: ep.Task, start: ep.Normals | None, learned: ep.Learned | ep.Sampled | None
    ) -> ep.State:
        batch = self.inputs.layout.batch
        try:
            if learned is not None:
                state = learned.solve(task, self.context, self.inputs.dtype)
            elif self.sampling and len(task.y):
                refuse_faint_noise(task)
                state = ep.sample(task, self.context, start).state
            else:
                state = ep.solve(task, self.context, ep.Start(start), self.inputs.dtype)
            if self.context.settings.restarts:
                state = ep.with_restarts(task, self.context, state)
        except ep.Contradiction as error:
            raise ValueError(
                f"No w reproduces y{index_of(error.args[0], batch)} exactly: F has dependent rows, "
                "and y contradicts them. If the measurements are noisy, pass a positive "
                "noise_std, or let torch_csep.fit learn it."
            ) from None
        return state
