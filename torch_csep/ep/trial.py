"""The GPU's kernels earn their use: on first use they must agree with the torch code."""

import threading
import warnings
from dataclasses import replace
from importlib.util import find_spec

import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity, normalize

from .factors import Prior
from .factors.slabs import MixtureSlab
from .gradients.implicit import attach_gradients
from .kernels import FAMILIES, TRUSTED
from .launch import launch
from .linalg.native import chosen_kernels
from .linalg.numerics import probes
from .prepared import Cache
from .problem import Settings, Task
from .solve import solve
from .stage import Context

# The problem that is tried: its signals, M, N, and the noise beside non-zeros of size one.
SIGNALS, ROWS, COLUMNS, NOISE = 6, 72, 100, 0.05
# The median signal's squared distance from torch's answer in its variances, and the least cosine
# of their gradients.
MOST_DISTANCE, LEAST_COSINE = 0.05, 0.9

_ONE_AT_A_TIME = threading.RLock()


def is_trusted(device: torch.device, family: type[Prior]) -> bool:
    """Whether Triton's kernels serve this family of slabs on this device. They are tried once."""
    if family not in FAMILIES or chosen_kernels() == "off" or find_spec("triton") is None:
        return False
    with _ONE_AT_A_TIME:
        if (device, family) not in TRUSTED:
            try:
                fault = _fault_of(device, family)
            except Exception as error:  # such as a missing C compiler, or a card that is too old
                fault = f"{type(error).__name__}: {error}"
            TRUSTED[device, family] = not fault
            if fault:
                message = f"torch_csep's kernels failed their trial on {device} ({fault})."
                warnings.warn(f"{message} It uses its slower torch code there.", stacklevel=2)
        return TRUSTED[device, family]


def _fault_of(device: torch.device, family: type[Prior]) -> str:
    """What is wrong with a training step on a random F or on a smooth one, or an empty string."""
    like = torch.empty(0, dtype=torch.float64, device=device)
    F, w, noise = probes(like, ROWS + 2 * SIGNALS, COLUMNS).split([ROWS, SIGNALS, SIGNALS])
    w, one = w.abs() * (w.abs() > 2), like.new_ones(1, 1)
    logits = (one * (w > 0).double().mean()).logit()
    prior = MixtureSlab(logits, (one, one), (0 * one,) * 2, (one, 2 * one))
    if family is not MixtureSlab:
        prior = family(logits, 0 * one, 2 * one)  # type: ignore[assignment, call-arg]
    for name, matrix in (("tied sweeps", F), ("the moving set", F + F.roll(1, -1))):
        matrix = normalize(matrix, dim=0)
        y, owner = w @ matrix.mT + NOISE * noise[:, :ROWS], like.new_zeros(SIGNALS).long()
        task = Task(matrix[None], owner, y, NOISE * one, prior, torch.finfo(torch.float32).eps)
        settings = Settings("auto", NOISE, ROWS * 2, NOISE, True, True, True)
        context = Context(settings, Cache(), dtype=torch.float32)
        TRUSTED[device, family] = False
        mean, variance, gradient = _step(task, context, w, with_kernels=False)
        TRUSTED[device, family] = True
        their_mean, _, their_gradient = _step(task, context, w, with_kernels=True)
        distance = ((their_mean - mean).square().sum(-1) / variance.sum(-1)).nan_to_num(torch.inf)
        cosine = cosine_similarity(gradient, their_gradient).nan_to_num()
        if distance.cpu().median() > MOST_DISTANCE or cosine.cpu().median() < LEAST_COSINE:
            return f"{name} do not agree with the torch code"
    return ""


@torch.inference_mode(False)
@torch.enable_grad()
def _step(task: Task, context: Context, w: Tensor, with_kernels: bool) -> tuple[Tensor, ...]:
    """The mean, the variance, and the gradient of the squared error in y."""
    with torch.no_grad():
        launched = launch(task, context) if with_kernels else None
        if with_kernels and launched is None:
            raise RuntimeError("no kernel took the problem")
        result = solve(task, context) if launched is None else launched.result
    leaf = replace(task, y=task.y.clone().requires_grad_())
    source = None if launched is None else launched.source
    mean = attach_gradients(leaf, task, context, result, source, True).mean
    (gradient,) = torch.autograd.grad((mean - w).square().sum(), leaf.y)
    return mean.detach(), result.answer.variance, gradient
