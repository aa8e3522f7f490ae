"""The E step of dictionary learning: a few tied sweeps, converged or not."""

import torch

from ..core import HANDOVER_TOL, Context, Start
from ..gaussian.whitening import WhiteningCache
from ..lifting import answer_on_w, with_sites_on_z
from ..policy import LEAST_WORK, coherent, is_small
from ..run import begin, filled, run
from ..state import Answer, Settings, Task
from ..steps.sweeps import Full, Tied


def codes(task: Task, sweeps: int, damping: float) -> Answer:
    """The moments of signals that share F and a noise. A diverged one's energy is infinite."""
    if task.mask is not None:  # so that all signals still share one factorisation
        task, sweeps = with_sites_on_z(task), 2 * sweeps
    settings = Settings("tied", HANDOVER_TOL, sweeps, damping, False, False, evidence=True)
    block = begin(task, Context(settings, WhiteningCache(), None), Start(), dtype=torch.float32)
    if is_small(*task.size, LEAST_WORK) and task.is_plain:
        block = begin(
            task, block.context.with_settings(method="full"), Start(), dtype=torch.float32
        )
        run(block, [(True, (Full(final=False),))])
        return filled(block).answer
    if coherent(block.forms).any():
        block.context = block.context.with_settings(damping=0.5)
    run(block, [(True, (Tied(final=False),))])
    return answer_on_w(task, filled(block).answer)[0]
