"""The E step of dictionary learning: a few tied sweeps, converged or not."""

from dataclasses import replace

import torch
from torch import Tensor

from ..compiled.censored import is_censored, sweep_censored
from ..compiled.problem import Workspace, covers
from ..compiled.tied import sweep_tied
from ..factors.measurements import Interval
from ..gaussian.choice import Forms
from ..gaussian.whitening import WhiteningCache
from ..lifting import answer_on_w, lifted
from ..loop.block import Block, Context
from ..loop.plans import HANDOVER_TOL, RETRY_DAMPING, TIED
from ..state import Answer, Settings, Status, Task


def codes(task: Task, sweeps: int) -> Answer:
    """The tilted moments of signals that share F and a noise. A diverged one's energy is NaN."""
    if task.mask is not None:  # so that all signals still share one factorisation
        task, sweeps = lifted(task, Interval(task.y, task.y), task.y, task.y), 2 * sweeps
    settings = Settings("tied", HANDOVER_TOL, 2 * sweeps, 0.2, False, False, evidence=True)
    context = Context(settings, WhiteningCache(), None)
    forms, stage = Forms(task, "tied", context.cache), replace(TIED, most=sweeps, status=None)
    if forms.coherent.any():
        stage = replace(stage, damping=RETRY_DAMPING)
    if covers(task):
        workspace = Workspace(task, torch.float32, None)
        sweep_tied(forms, context, stage, True, workspace)
        solution = workspace.solution(forms.profile)
    else:
        block = Block(forms, context)
        block.begin(None)
        if is_censored(task):
            block.resume(sweep_censored(forms, context, [(True, (stage,))], None, None))
        else:
            block.run((stage,))
        block.mark(Status.CONVERGED, block.state.sound)
        solution = block.conclude()
    answer = answer_on_w(task, solution.answer)[0]
    energy: Tensor = answer.free_energy.where(solution.residual.isfinite(), torch.nan)
    return replace(answer, free_energy=energy)
