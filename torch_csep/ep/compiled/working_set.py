"""A stage of full EP on the columns in doubt, which only the kernels have."""

from typing import Any

import torch
from torch import Tensor

from ..gaussian import Form
from ..gaussian.choice import Forms
from ..linalg.native import pack, padded
from ..loop.block import Context
from ..loop.plans import Stage
from ..state import SITE_CAP, Normals
from .problem import Workspace, arguments_of, once
from .stage import run_stage

# A column is in doubt if it may add this share to the noise. A working set has at most so many.
DOUBT, WIDEST = 0.1, 384
# Each thread's cache of Gram rows starts afresh when it has more elements than this.
GRAM_ELEMENTS = 2**24


def gram_arguments(forms: Forms, dtype: torch.dtype) -> dict[str, Any]:
    """What `Problem` and `Gram` read in C++."""
    F, white, task = forms.task.F, forms.whitening(), forms.task
    assert isinstance(F, Tensor)
    own = {"profile": white.scales, "log_jacobian": task.log_jacobian()}
    packed = once(white, ("F", dtype), lambda: {"F": pack(F, dtype, white.scales)})
    columns = once(white, "columns", lambda: {"columns": padded(F.mT).contiguous().flatten(1)})
    return arguments_of(forms, white) | own | packed | columns | {"gram_elements": GRAM_ELEMENTS}


def sweep_working_set(
    forms: Forms,
    context: Context,
    stage: Stage,
    who: Tensor | bool,
    workspace: Workspace,
    start: Normals | None,
) -> None:
    """Signals that it cannot finish are left as they were."""
    workspace.untie(forms.profile)
    seed = start is not None and forms.task.prior.tilt(start.mean, start.var).inclusion > 0.5
    limits = {"doubt": DOUBT, "widest": WIDEST, "cap": SITE_CAP, "floor": Form.floor}
    fixed = limits | {"seed": seed, "greedy_only": stage.greedy_only, "clearest": 1e6}
    run_stage(forms, context, stage, who, workspace, lambda x: gram_arguments(forms, x) | fixed)
