"""A fixed point can be sure of itself and wrong. These checks read an answer, and never solve."""

import torch
from torch import Tensor

from .factors.learner import Learner
from .gaussian.matrix_free import has_similar_columns
from .linalg.batch import cast
from .linalg.linear_map import LinearMap
from .linalg.numerics import abs2, has_exact_products, squared_norm
from .problem import Status, Task
from .result import Answer, Result
from .routes import NOISELESS_TOL
from .stage import Context
from .support.start import allowed_chi_squared

# y this many times larger than a dense draw from the slab would make it gets a warning.
SURPRISING_SIZE = 30.0
# Signs cannot tell the squared norm of w to within this share, for each non-zero.
SHARPEST_NORM = 1e-3


def expected_energy(task: Task) -> Tensor:
    """(B or 1, 1) the squared norm of y, were all of w drawn from the slab."""
    (m, n), noise_var = task.size, task.noise_std.square()
    noise = noise_var * m if task.has_even_rows else task.count * noise_var.mean(-1, keepdim=True)
    return noise.add(task.reach().mean(-1, keepdim=True), alpha=n)


def fits_y(task: Task, answer: Answer, tol: float) -> Tensor:
    """(B, 1) whether the mean is finite, and about as near to y as the noise says.

    Without noise, the mean may be off by what a step of `tol` in each coordinate would do.
    Under a likelihood, the estimate of F w that comes from y stands in for y, with its variance as
    noise.
    """
    plain, n = task.plain(), task.size[1]
    mean = answer.mean[:, :n]
    target = task.y
    noise_var = plain.noise_std**2
    if task.is_lifted:
        target = answer.mean[:, n:]
        noise_var = noise_var + answer.variance[:, n:]
    reach = plain.reach().mean(-1, keepdim=True) * n
    slack = max(tol, NOISELESS_TOL) ** 2 * (reach + squared_norm(target)) / task.size[0]
    tiny = torch.finfo(slack.dtype).tiny
    # A copy of F in the answer's precision pays only if several signals share it.
    shared = not isinstance(task.F, Tensor) or len(task.y) > len(task.F)
    precision = (
        answer.variance.dtype if shared and has_exact_products(mean.device) else torch.float64
    )
    F, mean = cast((task.as_map(), mean), precision)
    misfits = abs2(target - F.times(mean)) / (noise_var + slack + tiny)
    if plain.mask is not None:
        misfits = misfits * plain.mask
    return misfits.sum(-1, keepdim=True) <= allowed_chi_squared(plain.count)


def is_tied_on_similar_columns(task: Task, context: Context, inclusion: Tensor) -> bool | Tensor:
    """Whether, or for which signals, one variance for all columns hides which of them it is."""
    if context.settings.method != "tied" or not task.is_noisy or not len(task.y):
        return False
    if isinstance(task.F, LinearMap):
        return has_similar_columns(task.F)
    verdict = context.cache.unweighted(task, "tied").verdict
    return verdict.structured[task.owner] | verdict.rests_on_doubted(task.owner, inclusion)


def size_of_nonzeros(task: Task, answer: Answer) -> Tensor:
    """(B, 1) the mean square of an answer's non-zeros, in units of the slab."""
    n = task.size[1]
    power = (answer.mean**2 + answer.variance) / task.prior.unit() ** 2
    return power[:, :n].sum(-1, keepdim=True) / answer.inclusion[:, :n].sum(-1, keepdim=True)


def has_collapsed(task: Task, result: Result, learner: Learner) -> Tensor:
    """(B, 1) whether, under a likelihood, the variances have shrunk to what y cannot support.

    Signs leave the norm of w unknown. A learned rho of zero leaves no variance at all.
    """
    converged = result.status == Status.CONVERGED
    if not task.is_lifted:
        return torch.zeros_like(converged)
    parts = result.answer.inclusion, result.answer.variance, result.answer.mean.square()
    count, variance, power = (x[:, : task.size[1]].sum(-1, keepdim=True) for x in parts)
    collapsed = (count < 0.5) & (learner.rho and not learner.shared)
    if task.is_scale_free:
        collapsed = collapsed | (count * variance < SHARPEST_NORM * power)
    return converged & collapsed
