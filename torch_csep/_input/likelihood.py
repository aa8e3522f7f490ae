"""A user's likelihood: its checks, and its way into the engine's flat batch."""

from collections.abc import Callable
from dataclasses import is_dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .. import ep
from ..likelihoods import Clipped, Likelihood, Quantized, Sign, _BuiltIn
from .checks import as_tensor, broadcast_shapes, require


def checked_likelihood(likelihood: Any) -> Likelihood | None:
    """With tensors in place of its numbers."""
    if likelihood is None:
        return None
    if not (isinstance(likelihood, Likelihood) and is_dataclass(likelihood)):
        raise TypeError(
            "likelihood must be an instance such as torch_csep.likelihoods.Sign(), or of a "
            f"dataclass that derives from Likelihood, but it is {likelihood!r}."
        )
    numbers = {
        k: as_tensor(k, x) for k, x in ep.fields_of(likelihood).items() if isinstance(x, float)
    }
    return replace(likelihood, **numbers)


def with_shape_of(likelihood: Likelihood | None, noise: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that the noise and the likelihood's parameters broadcast to."""
    if likelihood is None or isinstance(likelihood, Quantized):
        return noise
    shapes = [tuple(x.shape) for x in ep.named_tensors(likelihood).values()]
    try:
        return tuple(broadcast_shapes(noise, *shapes))
    except ValueError:
        raise ValueError(
            f"The likelihood's parameters {shapes} and noise_std {noise} do not broadcast."
        ) from None


def is_scale_free(likelihood: Likelihood | None) -> bool:
    """Whether y stays the same when w and the noise grow together."""
    return isinstance(likelihood, Sign) or (
        isinstance(likelihood, Quantized) and not likelihood.edges.any()
    )


def measured(
    task: ep.Task,
    likelihood: Likelihood,
    batch: torch.Size,
    flatten: Callable[[Tensor], Tensor],
    rounding: float,
) -> ep.Task:
    """Check y against the likelihood, and lift the task. y came with this relative `rounding`."""
    y = task.y.view(*batch, task.size[0])
    likelihood = ep.map_tensors(lambda x: x.to(y.device), likelihood)
    seen = torch.ones_like(y, dtype=torch.bool)
    if task.mask is not None:
        seen = task.mask.expand(task.y.shape).reshape(y.shape)
    if isinstance(likelihood, Clipped):
        y = likelihood._snapped(y, seen, rounding)
    rule = likelihood._rule if isinstance(likelihood, _BuiltIn) else "possible under the likelihood"
    require("y", y, likelihood.possible(y) | ~seen, rule)
    if task.mask is not None and seen.any():
        typical = ep.median(y.detach().where(seen, torch.nan))
        y = y.where(seen, typical.where(~typical.isnan(), ep.median(y.detach()[seen])))
    guess = likelihood.guess(y).reshape(task.y.shape)
    bound = likelihood._for(y) if isinstance(likelihood, _BuiltIn) else likelihood
    return ep.lifted(task, ep.map_tensors(flatten, bound), y.reshape(task.y.shape), guess)
