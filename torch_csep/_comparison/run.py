"""`compare`: check the problem, and run each method on it."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from numbers import Integral

import pyro
import torch
from torch import Tensor

from .. import ep
from .._input.checks import ArrayLike, as_tensor, require, require_finite
from .._input.foreign import as_matrix
from .._interop.torch import plain_arithmetic
from ..distributions import SpikeAndSlab
from ..inference import solve
from ..posterior import Posterior
from .results import Comparison, Estimate
from .rivals import Horseshoe, Problem, mean_field


def compare(
    F: ArrayLike,
    y: ArrayLike,
    prior: SpikeAndSlab,
    noise_std: ArrayLike,
    *,
    w: ArrayLike | None = None,
    horseshoe: bool = False,
    nuts: bool = False,
    steps: int = 1000,
    draws: int | None = None,
    log_dir: "str | os.PathLike[str] | None" = None,
    seed: int = 0,
    progress: bool = True,
) -> Comparison:
    """Run EP, Pyro's mean-field SVI and the exact sampler on one problem.

    Args:
        F: (..., M, N) a real matrix.
        y: (..., M) the measurements.
        prior: A `SpikeAndSlab`, such as the one that `fit` has learned.
        noise_std: As for `solve`, but positive and finite.
        w: (..., N) the truth, if you know it. Only the table reads it.
        horseshoe: Also run SVI under a horseshoe prior, which is continuous.
        nuts: Also run NUTS under that prior. It can take minutes, so give it few signals.
        steps: Those of mean field. The horseshoe's SVI and NUTS each make a quarter as many.
        draws: Those of the sampler, as for `solve`.
        log_dir: A folder for TensorBoard, in which each method becomes a run.
        seed: Fixes all random choices. The global generator and Pyro's parameters are untouched.
        progress: Show a bar for each of the slow methods.

    Returns:
        A mapping from "ep", "mean_field", "gibbs", and on request "horseshoe" and "nuts", which
        prints as a table. Each result has `mean`, `variance` and `inclusion` (..., N), `seconds`,
        and `log_evidence` (...). For SVI that is the ELBO, and for a sampler it is None.

    Examples:
        >>> F, y, w = csep.problems.draw(20, 40, rho=0.1, noise_std=0.05)
        >>> results = csep.compare(F, y, csep.SpikeAndSlab(0.1), 0.05, steps=100, progress=False)
        >>> bool(results["ep"].log_evidence > results["mean_field"].log_evidence)
        True
    """
    matrix, y, noise_std = as_matrix(F), as_tensor("y", y), as_tensor("noise_std", noise_std)
    if not isinstance(matrix, Tensor) or matrix.is_complex() or y.is_complex():
        raise ValueError("compare needs a real matrix F and a real y, as its rivals do.")
    if not isinstance(prior, SpikeAndSlab):
        raise TypeError(f"compare needs a SpikeAndSlab, but prior is a {type(prior).__name__}.")
    require("noise_std", noise_std, (noise_std > 0) & noise_std.isfinite(), "positive and finite")
    if not (isinstance(steps, Integral) and steps >= 16):
        raise ValueError(f"steps must be an integer from 16 up, but it is {steps!r}.")
    if not y.numel():
        raise ValueError("y holds no signal, so there is nothing to compare.")

    with plain_arithmetic(), torch.no_grad():
        run, sweeps = partial(solve, F, y, prior, noise_std), list[ep.Progress]()
        like = run(callback=sweeps.append).mean  # it also spares the timed call a first use
        truth = None if w is None else _checked_truth(w, like)
        post, seconds = _timed(run)
        trace = {x.sweep: x.free_energy for x in sweeps}
        trace[len(sweeps) + 1] = float(post.free_energy.mean())
        found = {"ep": Estimate(*_moments(post), -post.free_energy, seconds, trace=trace)}
        post, seconds = _timed(
            partial(run, method="gibbs", draws=draws, seed=seed, progress=progress)
        )
        assert post.r_hat is not None
        sampled = Estimate(*_moments(post), None, seconds, float(post.r_hat.max()))

        problem = Problem.of(matrix, y, prior, noise_std, like)
        rivals = {"mean_field": partial(mean_field, problem, steps)}
        if horseshoe:
            rivals["horseshoe"] = partial(Horseshoe(problem).svi, steps // 4)
        if nuts:
            rivals["nuts"] = partial(Horseshoe(problem).nuts, steps // 4)
        for name, rival in rivals.items():
            with _private_state(like.device, seed):
                found[name] = rival(progress)
    results = Comparison(found | {"gibbs": sampled}, truth)
    if log_dir is not None:
        results._log(os.fspath(log_dir))
    return results


def _checked_truth(w: ArrayLike, like: Tensor) -> Tensor:
    truth = as_tensor("w", w).detach().to(like)
    if truth.shape != like.shape:
        raise ValueError(f"w must have the shape {tuple(like.shape)}, not {tuple(truth.shape)}.")
    require_finite("w", truth)
    return truth


def _timed(run: "partial[Posterior]") -> tuple[Posterior, float]:
    start = time.perf_counter()
    post = run()
    post.status.cpu()  # which waits for a GPU
    return post, time.perf_counter() - start


def _moments(post: Posterior) -> tuple[Tensor, Tensor, Tensor]:
    return post.mean, post.variance, post.inclusion


@contextmanager
def _private_state(device: torch.device, seed: int) -> Iterator[None]:
    """Train with a generator and a store of parameters that the user's code never sees."""
    gpus = [device] if device.type == "cuda" else []
    with (
        torch.random.fork_rng(gpus),
        pyro.get_param_store().scope(),
        pyro.validation_enabled(False),
        torch.enable_grad(),
    ):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.cuda.default_generators[gpu.index].manual_seed(seed)
        yield
