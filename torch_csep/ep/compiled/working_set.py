"""The twin of the working set."""

import torch
from torch import Tensor

from ..core import Block
from ..gaussian import Form
from ..loop import averaging
from ..state import FLAT_CAVITY, SITE_CAP
from ..steps import working_set
from ..steps.working_set import WorkingSet, suits_working_set
from ..support import selection
from .problem import Arguments, covers, gram_arguments
from .twin import Twin, run_kernel, widen_variances

# Both backends read their constants from the torch code.
CONSTANTS = {
    name.lower(): value
    for module in (working_set, averaging, selection)
    for name, value in vars(module).items()
    if name.isupper()
}


class WorkingSetTwin(Twin[WorkingSet]):
    """It takes one signal at a time, from a bounded cache of the rows of F' F."""

    def supports(self, step: WorkingSet, block: Block) -> bool:
        task = block.task
        return covers(task) and suits_working_set(task) and block.forms.norms.all_seen

    def run(self, step: WorkingSet, block: Block, who: Tensor | bool) -> None:
        widen_variances(block, block.task.width)
        options = CONSTANTS | {
            "who": who,
            "limit": block.settings.max_iter,
            "step": step.step_size(block),
            "slack": step.slack,
            "floor": Form.floor,
            "cap": SITE_CAP,
            "flat": FLAT_CAVITY,
            "single_range": working_set.SINGLE_RANGE * block.task.is_single,
        }

        def arguments_for(dtype: torch.dtype) -> Arguments:
            return options | gram_arguments(block.forms, block.prior, dtype)

        run_kernel(step.name, step, block, arguments_for, block.task.is_single)
