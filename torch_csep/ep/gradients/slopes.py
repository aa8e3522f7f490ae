"""From the slopes of a loss in the tilted moments to those in the prior's parameters."""

import torch
from torch import Tensor

from ..factors.composite import slab_of
from ..linalg.batch import cast, named_tensors, with_tensors
from ..problem import Task
from ..result import Answer

Named = dict[str, Tensor]


def through_tilt(
    task: Task, answer: Answer, names: list[str], of_mean: Tensor, of_variance: Tensor | None = None
) -> Named:
    """The gradients of those named inputs that belong to the prior, at fixed cavities."""
    wanted = [name for name in names if name.startswith("prior.")]
    if wanted == ["prior.logits"]:
        # Each tilted moment moves with the logit by (1 - inclusion) times itself.
        each = of_mean * answer.mean
        if of_variance is not None:
            spread = answer.variance.addcmul(answer.mean, answer.mean, value=-1)
            each = each.addcmul_(spread, of_variance.to(each.dtype))
        return {"prior.logits": each.addcmul(each, answer.inclusion, value=-1)}
    slopes = {"mean": of_mean} | ({} if of_variance is None else {"variance": of_variance})
    return slopes_of_tilt(task, answer, wanted, slopes) if wanted else {}


def slopes_of_tilt(task: Task, answer: Answer, names: list[str], slopes: Named) -> Named:
    """By autograd, from the `slopes` in some fields of an answer to the named inputs of its tilt.

    Those are the prior's parameters, "cavity.mean" and "cavity.var".
    """
    given = named_tensors(task.prior, "prior") | named_tensors(
        cast(answer.cavity, torch.float64), "cavity"
    )
    leaves = {name: given[name].detach().requires_grad_() for name in names}
    with torch.enable_grad():
        cavity = given | leaves
        prior = slab_of(with_tensors(task.prior, leaves, "prior"))
        outputs = cavity | prior.fast_tilt(cavity["cavity.mean"], cavity["cavity.var"])._asdict()
        loss = torch.stack([(x * outputs[name]).sum() for name, x in slopes.items()]).sum()
        found = torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)
    return dict(zip(names, found, strict=True))
