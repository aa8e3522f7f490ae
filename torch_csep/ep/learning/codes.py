"""The E step of dictionary learning: a few tied sweeps, converged or not."""

import torch

from ..follow import answer_from_start, follow
from ..lifting import answer_on_w, with_sites_on_z
from ..prepared import Cache
from ..problem import Settings, Task
from ..result import Answer
from ..routes import LEAST_WORK, is_small
from ..solve import prepare
from ..stage import HANDOVER_TOL, Context, Stage

# Few sweeps leave a step rule no time to learn, so they are damped from the start.
DAMPING, DAMPING_IF_COHERENT = 0.2, 0.5


def codes(task: Task, sweeps: int) -> Answer:
    """The moments of signals that share F and a noise. A diverged one's energy is infinite."""
    if task.mask is not None:  # so that all signals still share one factorisation
        task, sweeps = with_sites_on_z(task), 2 * sweeps
    tiny = is_small(*task.size, LEAST_WORK) and task.is_plain
    method = "full" if tiny else "tied"
    settings = Settings(method, HANDOVER_TOL, sweeps, DAMPING, False, False, evidence=True)
    prepared, task, context = prepare(task, Context(settings, Cache(), dtype=torch.float32))
    if not tiny and (prepared.verdict.untied | prepared.verdict.correlated).any():
        context = context.with_settings(damping=DAMPING_IF_COHERENT)
    result = follow((Stage(method, final=False),), prepared, task, context)
    return answer_on_w(task, answer_from_start(prepared, task, result, context).answer)[0]
