"""The combinations of features that a call refuses, each by name."""

import torch
from torch import Tensor

from .. import ep

# Below this share of y's size, a noise is lost in the rounding of the sampler's Gram matrix.
FAINTEST_SAMPLED_NOISE = 1e-7


def refuse_unsupported(task: ep.Task, settings: ep.Settings, sampling: bool) -> None:
    """Raise for the first feature that does not go with the others."""
    noise = task.noise_std
    dense = isinstance(task.F, Tensor)
    if not dense and noise.shape[-1] > 1 and noise.requires_grad:
        raise ValueError(
            "With an operator, gradients reach one noise_std for each signal, not one for each "
            "measurement. Detach it, or pass mask= for the missing measurements."
        )
    if not task.is_plain and (sampling or settings.restarts):
        feature = 'method="gibbs"' if sampling else "restarts"
        other = "likelihood=" if task.is_lifted else "joint=True"
        raise ValueError(f"{feature} does not work with {other}. Leave one of them out.")
    if settings.restarts and not (dense and isinstance(task.prior, ep.Gated) and not sampling):
        raise ValueError(
            "restarts needs a matrix, a built-in prior and EP. It does not work with an operator, "
            'a prior of your own or method="gibbs".'
        )
    if sampling:
        _refuse_for_sampler(task)


def _refuse_for_sampler(task: ep.Task) -> None:
    if not isinstance(task.F, Tensor):
        raise ValueError('method="gibbs" needs a matrix, not an operator. Use the default method.')
    if type(task.prior) is not ep.GaussianSlab:
        raise ValueError(
            'method="gibbs" needs a Gaussian slab, that is SpikeAndSlab or slab="gaussian". For '
            "any other prior, use the default method."
        )
    if torch.is_grad_enabled() and any(x.requires_grad for x in ep.named_tensors(task).values()):
        raise NotImplementedError(
            'method="gibbs" has no gradients. Call it under torch.no_grad(), or detach its inputs.'
        )


def refuse_faint_noise(task: ep.Task) -> None:
    """For the sampler, under a noise that the user has given."""
    size = (ep.squared_norm(task.y) / task.size[0]).sqrt()
    if (task.noise_std.amax(-1, keepdim=True) <= FAINTEST_SAMPLED_NOISE * size).any():
        raise ValueError(
            f'method="gibbs" needs a noise_std above {FAINTEST_SAMPLED_NOISE:g} of the size of y. '
            "Without noise, use the default method, with restarts= if it is not EXACT."
        )
