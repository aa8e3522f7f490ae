"""To the coordinates (w, z) of a problem with a likelihood, and back to w."""

from dataclasses import replace

import torch
from torch import Tensor

from .factors import Likelihood, Prior
from .factors.composite import Lifted, SharedGate
from .factors.measurements import Unchanged
from .linalg.batch import map_tensors
from .linalg.numerics import squared_norm
from .problem import Normals, Task
from .result import Answer, Result
from .support.start import allowed_chi_squared


def lifted(task: Task, likelihood: Likelihood, y: Tensor, guess: Tensor) -> Task:
    """The task under a likelihood of y. Where the mask is false, y is any possible value."""
    (m, n), zero = task.size, torch.zeros_like(task.y)
    mask = zero.new_ones(1, m, dtype=torch.bool) if task.mask is None else task.mask
    power = task.column_power().expand(-1, n) / m
    prior = Lifted(task.prior, likelihood, y, guess.detach() * mask, task.noise_std**2, mask, power)
    return replace(task, y=zero, noise_std=zero.new_ones(1, 1), prior=prior, mask=None)


def with_sites_on_z(task: Task) -> Task:
    """An equivalent task, in which all signals share F whatever their masks and noise."""
    noise_std = task.noise_std
    if task.mask is not None and noise_std.shape[-1] > 1:  # a missing row's is zero
        noise_std = noise_std.where(task.mask, noise_std.amax(-1, keepdim=True))
    return lifted(replace(task, noise_std=noise_std), Unchanged(), task.y, task.y)


def result_on_w(task: Task, result: Result) -> Result:
    """The result of a plain task, from that of the same task `with_sites_on_z`."""
    result = map_tensors(lambda x: x[:, : task.size[1]], result)
    error = (task.y - task.as_map().times(result.answer.mean)) / task.noise_std
    error = error if task.mask is None else error.where(task.mask, 0.0)
    return replace(result, misfit=squared_norm(error) / allowed_chi_squared(task.count))


def answer_on_w(task: Task, answer: Answer) -> tuple[Answer, Prior, Tensor | None]:
    """The answer for w, the prior that its cavities multiply, and (B, M) the odd measurements."""
    prior, outliers = task.prior, None
    if isinstance(prior, Lifted):
        n = task.size[1]
        outliers = prior.split(answer.inclusion)[1]
        prior = prior.prior
        answer = map_tensors(lambda x: x[:, :n], answer)
    if isinstance(prior, SharedGate):
        prior = prior.given_others(answer.cavity.mean, answer.cavity.var)
    return answer, prior, outliers


def gaussian_on_w(task: Task, result: Result) -> tuple[Task, Result]:
    """A plain task with the same Gaussian approximation: the sites on z are its y and noise."""
    if task.is_plain:
        return task, result
    answer, prior, _ = answer_on_w(task, result.answer)
    sites, task = result.sites, replace(task, prior=prior)
    if sites.mean.shape[-1] > (n := task.size[1]):
        noise_var = sites.var[:, n : n + 1] if result.tied.all() else sites.var[:, n:]
        task = replace(task, y=sites.mean[:, n:], noise_std=noise_var.sqrt())
        sites = Normals(sites.mean[:, :n], sites.var[:, :n])
    return task, replace(result, answer=answer, sites=sites)
