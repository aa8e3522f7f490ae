"""The E step of dictionary learning: a few tied sweeps, converged or not."""

import torch

from ..core import HANDOVER_TOL, Context, Start
from ..gaussian.whitening import WhiteningCache
from ..lifting import answer_on_w, with_sites_on_z
from ..policy import LEAST_WORK, coherent, is_small
from ..run import begin, filled, run
from ..state import Answer, Settings, Task
from ..steps.sweeps import Full, Tied

# Few sweeps leave a step rule no time to learn, so they are damped from the start.
DAMPING, DAMPING_IF_COHERENT = 0.2, 0.5


def codes(task: Task, sweeps: int) -> Answer:
    """The moments of signals that share F and a noise. A diverged one's energy is infinite."""
    if task.mask is not None:  # so that all signals still share one factorisation
        task, sweeps = with_sites_on_z(task), 2 * sweeps
    tiny = is_small(*task.size, LEAST_WORK) and task.is_plain
    method, step = ("full", Full(final=False)) if tiny else ("tied", Tied(final=False))
    settings = Settings(method, HANDOVER_TOL, sweeps, DAMPING, False, False, evidence=True)
    block = begin(task, Context(settings, WhiteningCache(), None), Start(), dtype=torch.float32)
    if not tiny and coherent(block.forms).any():
        block.context = block.context.with_settings(damping=DAMPING_IF_COHERENT)
    run(block, [(True, (step,))])
    return answer_on_w(task, filled(block).answer)[0]
