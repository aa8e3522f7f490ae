"""`solve` and `fit`: recover a sparse w from y = F w + noise."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from . import ep
from ._call.session import (
    DAMPING,
    MAX_ITER,
    Options,
    Request,
    Session,
    checked_options,
)
from ._call.warnings import warn
from ._input.checks import ArrayLike, as_labels, as_tensor
from ._input.copies import repeats_in
from ._input.flatten import Inputs, Layout
from ._input.likelihood import checked_likelihood, is_scale_free
from ._interop.pyro import without_provenance
from ._interop.torch import eager, plain_arithmetic
from .distributions import family_of
from .likelihoods import Outliers
from .operators import Operator
from .posterior import Posterior

# A learned mixture starts from these three components, whose mean square is about one.
FIRST_MIXTURE = {"scale": [0.15, 0.7, 3.0], "weights": [0.6, 0.3, 0.1]}


def solve(
    F: ArrayLike | Operator,
    y: ArrayLike,
    prior: ep.Prior,
    noise_std: ArrayLike = 0.0,
    *,
    mask: ArrayLike | None = None,
    likelihood: ep.Likelihood | None = None,
    joint: bool = False,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    damping: float = DAMPING,
    init: Posterior | None = None,
    callback: ep.Callback | None = None,
    real_signal: bool = False,
    restarts: int = 0,
    draws: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Posterior:
    """Recover a sparse w from y = F w + noise, when you know the prior and the noise.

    The solver improves its estimate in passes over all entries of w, which are called sweeps.
    Leading dimensions broadcast, and each signal of the batch stops on its own. The result is
    differentiable in F, y, the prior and the noise. To learn the last two, use `fit`.

    Args:
        F: (..., M, N) the measurement matrix, or an `Operator`.
        y: (..., M) the measurements. If F or y is complex, so is w.
        prior: What you know of w beforehand. For example, `SpikeAndSlab(rho=0.1, scale=2.0)` says
            that a tenth of its entries are not zero, and that those have a standard deviation of
            2. Its parameters broadcast to (..., N).
        noise_std: The noise's standard deviation in the units of y. It broadcasts to (..., M).
            Infinite noise marks a measurement as missing.
        mask: (..., M) false where a measurement is missing. There y may hold NaN.
        likelihood: For y that is quantised, clipped or corrupted: see `torch_csep.likelihoods`.
        joint: Whether the signals along the last batch dimension have their non-zeros in the same
            places. Only the sum of their free energies then has a meaning.
        method: "full" is the paper's EP, which is accurate but slow. "tied" gives all entries of a
            signal one variance while it sweeps. It is far faster, but less accurate if columns of
            F resemble each other. "auto" takes the cheapest steps that come close to "full".
            "gibbs" draws from the exact posterior, and is the slowest.
        tol: A signal stops once a sweep would change no mean or variance by more than this,
            relative to the size of a non-zero. By default it stops once further sweeps would
            change little beside its noise or its error bars. A `tol` under 0.01 makes "auto" finish
            with the slow sweeps of "full". The default for those is 1e-6, or 1e-5 in float32, and
            less under very little noise.
        max_iter: The most sweeps for one signal. Those of all steps and of learning count together.
        damping: The least share of the old estimate that a sweep keeps, from 0 to below 1. More is
            slower and steadier. A signal that overshoots gets more by itself. All but tied sweeps
            on a matrix keep at least 0.2.
        init: An earlier posterior to start from. Learned values are not carried over.
        callback: Called with a `Progress` after every sweep, such as a `TensorBoardMonitor`.
        real_signal: Solve for a real w although F or y is complex.
        restarts: More tries for each noiseless signal that is not `EXACT`. Only an exact answer
            replaces the first.
        draws: "gibbs" makes several independent runs, called chains, of so many draws each. By
            default they have 48, and are made longer for the signals on which they disagree.
        seed: Fixes the random choices of "gibbs" and `restarts`. The global generator is not used.
        progress: Show a bar that counts the sweeps.

    Examples:
        >>> F, y, w = csep.problems.draw(40, 80, rho=0.1, batch=2)
        >>> post = csep.solve(F, y, csep.SpikeAndSlab(rho=0.1))
        >>> post.status, torch.allclose(post.mean, w)
        ([EXACT, EXACT], True)
    """
    options = checked_options(method, tol, max_iter, damping, real_signal, sampler=True)
    request = Request(callback, mask, restarts, draws, seed, progress, likelihood, joint)
    return run_solve(F, y, prior, noise_std, options, request, init)


@eager
def run_solve(
    F: ArrayLike | Operator,
    y: ArrayLike,
    prior: ep.Prior,
    noise_std: ArrayLike,
    options: Options,
    request: Request,
    init: Posterior | None = None,
) -> Any:
    """`solve`, once its keywords have been checked. On request it returns only the mean."""
    inputs, with_provenance = without_provenance(F, y, prior, noise_std, request.likelihood)
    F, y, prior, noise_std = inputs[:4]
    request = replace(request, likelihood=inputs[4])
    with plain_arithmetic(), Session(F, y, noise_std, options, request) as session:
        return with_provenance(session.answer(prior, noise_std, init))


@eager
def fit(
    F: ArrayLike | Operator,
    y: ArrayLike,
    *,
    rho: ArrayLike | None = None,
    scale: ArrayLike | None = None,
    noise_std: ArrayLike | None = None,
    slab: str = "gaussian",
    groups: ArrayLike | None = None,
    shared: bool = False,
    mask: ArrayLike | None = None,
    likelihood: ep.Likelihood | None = None,
    joint: bool = False,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    damping: float = DAMPING,
    init: Posterior | None = None,
    callback: ep.Callback | None = None,
    real_signal: bool = False,
    restarts: int = 0,
    draws: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Posterior:
    """Learn the prior and the noise from y, then `solve` with them. What is given stays fixed.

    The learned values are in the result's `prior` and `noise_std`. Gradients treat them as
    constants. The arguments not listed here are those of `solve`.

    Args:
        rho: The probability of a non-zero. It broadcasts to (..., N).
        scale: The standard deviation of the non-zeros, in the units of w. It broadcasts to
            (..., N), or to (..., N, K) for a mixture.
        noise_std: The noise's standard deviation in the units of y.
        slab: The distribution of the non-zeros. It is "gaussian", "nonnegative", or "mixture" for
            three Normals of learned widths.
        groups: (N,) integers or strings. Coordinates with one label share their learned values.
        shared: Learn one set of values for the whole batch, not one for each signal.

    Examples:
        >>> F, y, w = csep.problems.draw(40, 80, rho=0.1, noise_std=0.02)
        >>> post = csep.fit(F, y)
        >>> round(post.prior.rho.item(), 1), round(post.noise_std.item(), 2)
        (0.1, 0.02)
    """
    family = family_of(slab)
    if (
        scale is None
        and is_scale_free(checked_likelihood(likelihood))
        and (noise_std is None or not as_tensor("noise_std", noise_std).any())
    ):
        warn(
            "Signs do not reveal the scale of w, so fit leaves it at 1 and learns the rest "
            "relative to it. Give scale, or a positive noise_std, to choose the units.",
            UserWarning,
        )
        scale = FIRST_MIXTURE["scale"] if slab == "mixture" else 1.0
    given = {name: x for name, x in (("rho", rho), ("scale", scale)) if x is not None}
    first: dict[str, Any] = {"rho": 0.5, "scale": 1.0}
    if slab == "mixture":
        first |= FIRST_MIXTURE if scale is None else {"weights": 1.0}
    options = checked_options(method, tol, max_iter, damping, real_signal, sampler=True)
    request = Request(callback, mask, restarts, draws, seed, progress, likelihood, joint)
    with plain_arithmetic(), Session(F, y, noise_std, options, request) as session:
        inputs, outliers = session.inputs, (False, False)
        if isinstance(likelihood, Outliers):
            outliers = likelihood.share is None, likelihood.scale is None
            session.likelihood = likelihood._started(inputs.seen_y().real, shared)
        values = family(**first | given), 1.0 if noise_std is None else noise_std
        task = session.task(*values)
        if noise_std is None and (likelihood is None or isinstance(likelihood, Outliers)):
            task = session.task(*values) if _leave_out_repeats(inputs, task) else task
        if (
            not shared
            and (scale is None or noise_std is None)
            and _leave_out_dead_channels(inputs, task)
        ):
            task = session.task(*values)
        labels = as_labels("groups", groups, inputs.n)
        learner = ep.Learner(
            rho=rho is None,
            scale=scale is None,
            weights=slab == "mixture",
            noise=noise_std is None,
            shared=shared,
            groups=None if labels is None else labels.to(inputs.device),
            outliers=outliers,
        )
        start, learned = session.start_from(init), None
        free = first.keys() - given.keys()
        if not len(task.y):
            given = first | given
            noise_std = 1.0 if noise_std is None else noise_std
        elif free or learner.noise or any(outliers):
            learned = session.learn(task, learner, start)
            export = partial(_export, layout=inputs.layout, shared=shared)
            for name in ("logits" if name == "rho" else name for name in first if name in free):
                given[name] = export(getattr(ep.slab_of(learned.prior), name))
            least = torch.finfo(inputs.dtype).tiny  # what a y of zeros teaches may underflow
            if learner.scale:
                given["scale"] = given["scale"].clamp_min(least)
            if learner.noise:
                level = learned.noise_var.sqrt() * (math.sqrt(2) if inputs.stacked else 1)
                noise_std = export(level)
                if joint:  # all channels must have a noise
                    noise_std = noise_std.clamp_min(least)
            if isinstance(likelihood, Outliers) and isinstance(learned.prior, ep.Lifted):
                found = ep.map_tensors(export, learned.prior.likelihood)
                unknown = {k: x for k, x in vars(found).items() if vars(likelihood)[k] is None}
                session.likelihood = replace(likelihood, **unknown)
        prior = family(**given, loc=0j if inputs.complex_signal else 0.0)
        return session.solve(session.task(prior, noise_std), prior, noise_std, start, learned)


def _leave_out_repeats(inputs: Inputs, task: ep.Task) -> bool:
    """Mask the rows that only repeat others, and say whether there are any."""
    plain = ep.map_tensors(Tensor.detach, task.plain())
    if not len(task.y) or (repeats := repeats_in(plain)) is None:
        return False
    inputs.leave_out(repeats)
    if not inputs.stacked:  # a real signal's Fourier coefficients come in pairs
        warn(
            f"{int(repeats.sum(-1).max())} rows of F and y are exact copies or sums of other rows. "
            "They are left out, since they would pass for proof that there is no noise. To keep "
            "them, give noise_std.",
            UserWarning,
        )
    return True


def _leave_out_dead_channels(inputs: Inputs, task: ep.Task) -> bool:
    """Mask a channel of zeros beside live ones, and say whether there is any.

    It would learn that it has no noise, and so prove to the others that the support is empty.
    """
    if task.channels == 1:
        return False
    zero = (task.plain().y == 0).all(-1).view(-1, task.channels)
    dead = zero & ~zero.all(-1, keepdim=True)
    if not dead.any():
        return False
    inputs.leave_out(dead.view(-1, 1).expand_as(task.y))
    warn(
        "A channel of y holds only zeros. It is left out as missing, since it would pass for proof "
        "that the other channels are zero too. To keep it, give scale and noise_std.",
        UserWarning,
    )
    return True


def _export(value: Any, layout: Layout, shared: bool) -> Tensor:
    """A learned value as (..., N or 1). If shared, it loses the dimensions that do not vary."""
    restored = layout.restore(value)
    return restored[(0,) * len(layout.batch)].squeeze(0).clone() if shared else restored


def kernels(device: torch.device | str = "cpu") -> str:
    """The compiled code in use on a device.

    On a CPU it is "avx512", "avx2" or "baseline", whichever is the best that the processor has, or
    "off" after an install without a compiler. The environment variable `TORCH_CSEP_KERNELS` names a
    lower one, and is read on each call. It may also be "triton", which runs the GPU's kernels on
    CPU tensors in Triton's interpreter.

    On "cuda" it is "triton" if those kernels compile there and agree with the torch code, and else
    "off". The first call tries them, which takes some seconds.

    Examples:
        >>> csep.kernels() in ("avx512", "avx2", "baseline", "triton", "off")
        True
    """
    device = torch.device(device)
    if device.type == "cpu":
        return ep.chosen_kernels()
    if device.type != "cuda" or not torch.cuda.is_available():
        return "off"
    device = torch.empty(0, device=device).device  # with its index
    return "triton" if ep.is_trusted(device, ep.GaussianSlab) else "off"
