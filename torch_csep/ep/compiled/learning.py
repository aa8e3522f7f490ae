"""What the twins of sweeps need if each sweep takes a step of EM."""

from dataclasses import replace

import torch

from ..core import Block
from ..factors.composite import slab_of
from ..factors.learner import RAREST
from ..factors.slabs import GaussianSlab
from ..linalg.batch import indices, take
from ..loop.em import DRIFT
from .problem import Arguments


def can_learn(block: Block) -> bool:
    """Whether the block learns nothing, or no more than one rho, one scale and one noise level."""
    learner = block.learner
    return learner is None or (learner.groups is None and isinstance(block.prior, GaussianSlab))


def learner_arguments(block: Block) -> Arguments:
    """What `Learner` reads in C++, and room for what it finds."""
    learner, column = block.learner, block.state.residual
    if learner is None:
        return {}
    return {
        "learn_rho": learner.rho,
        "learn_scale": learner.scale,
        "learn_noise": learner.noise,
        "learn_shared": learner.shared,
        "parsimony": learner.parsimony,
        "rarest": RAREST,
        "drift": DRIFT,
        "new_logit": torch.full_like(column, torch.nan),
        "new_growth": torch.ones_like(column),
        "new_noise_var": torch.empty_like(column),
    }


def keep_learned(block: Block, arguments: Arguments) -> None:
    """Give the signals that a kernel has swept the values that it has left in its arguments."""
    if block.learner is None:
        return
    slab, logit = slab_of(block.prior), arguments["new_logit"]
    if block.learner.rho:
        slab = replace(slab, logits=logit)
    values = slab.rescaled(arguments["new_growth"].sqrt()), arguments["new_noise_var"]
    swept = indices(~logit.isnan())
    block.set_values(swept, *take(values, swept))
