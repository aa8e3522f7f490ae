"""What the twins of all sweeps share, and the twin of full and held ones."""

import math

import torch
from torch import Tensor

from ..core import Block
from ..gaussian import Form
from ..gaussian.full import CovarianceForm
from ..gaussian.whitening import Whitening
from ..linalg.native import LINE, pack
from ..loop.rule import StepRule
from ..state import FLAT_CAVITY, SITE_CAP
from ..steps.sweeps import Sweeps
from .learning import can_learn, keep_learned, learner_arguments
from .problem import Arguments, covers, whitened_arguments
from .twin import Twin, run_kernel, widen_variances

# Beyond so many whitened rows, LAPACK's factorisations are the faster ones.
MOST_ROWS = 128


class FullTwin(Twin[Sweeps]):
    """For full and held sweeps. It takes one signal at a time."""

    def supports(self, step: Sweeps, block: Block) -> bool:
        if block.settings.method == "tied" or min(block.task.size) > MOST_ROWS:
            return False
        shares_values = block.learner is not None and block.learner.shared and len(block.task.y) > 1
        if shares_values or not can_learn(block):
            return False
        return covers(block.task) and block.forms.whitening.all_seen

    def run(self, step: Sweeps, block: Block, who: Tensor | bool) -> None:
        if block.learner is not None:
            step.forget_values(block, who & step.takes(block))
        widen_variances(block, block.task.width)
        white = block.forms.whitening
        arguments = white.once("basis", lambda: {"basis": white.basis.contiguous().flatten(1)})
        arguments = arguments | {"hold": step.holds, "restart_above": step.restart_above}
        arguments["redistribution"] = step.redistribution_in(block)
        if step.holds or not block.settings.cheapest:
            arguments["single_tol"] = math.inf
        run_sweeps("full", step, block, who, CovarianceForm, arguments)


def sweep_arguments(step: Sweeps, block: Block, who: Tensor | bool, form: type[Form]) -> Arguments:
    """What `SweepArguments` reads in C++, for sweeps on this form."""
    own = {
        "who": who & step.suited(block),
        "least_tol": step.tol,
        "single_tol": form.single_tol,
        "limit": step.limit(block),
        "most_sweeps": step.most_sweeps,
        "final": step.final,
        "floor": form.floor,
        "cap": SITE_CAP,
        "flat": FLAT_CAVITY,
    }
    return own | rule_arguments(step.rule(block, form)) | learner_arguments(block)


def run_sweeps(
    kernel: str, step: Sweeps, block: Block, who: Tensor | bool, form: type[Form], more: Arguments
) -> bool:
    """Run a kernel that sweeps on the factors of F. Returns whether it took any signals."""
    options = sweep_arguments(step, block, who, form) | more
    white = block.forms.whitening
    widen_variances(block, white.profile.shape[-1])
    problem = whitened_arguments(block.forms, block.prior, block.noise_var)

    def arguments_for(dtype: torch.dtype) -> Arguments:
        factors = packed_basis(white, dtype) | _transforms(white, dtype, block.task.is_lifted)
        return problem | factors | options

    taken = run_kernel(kernel, step, block, arguments_for, options["single_tol"] < 1)
    keep_learned(block, options)
    return taken


def rule_arguments(rule: StepRule) -> Arguments:
    """What `StepRule` reads in C++."""
    return {
        "first_step": min(rule.first, rule.largest),
        "largest_step": rule.largest,
        "patience": rule.patience,
        "resting": rule.resting,
    }


def packed_basis(white: Whitening, dtype: torch.dtype) -> Arguments:
    """The orthonormal basis, for products in both directions."""

    def prepare() -> Arguments:
        forward = pack(white.basis, dtype, white.profile, transposed=True)
        panels = forward.view(len(forward), -1, white.basis.shape[-1], LINE // dtype.itemsize)
        return {
            "forward": forward,
            "basis_columns": panels.transpose(1, 2).flatten(1),
            "backward": pack(white.basis, dtype, white.profile),
            "gain": white.gain,
            "rows": white.gain.shape[-1],
        }

    return white.once(dtype, prepare)


def _transforms(white: Whitening, dtype: torch.dtype, lifted: bool) -> Arguments:
    """The transform of the rows: for y, and under a likelihood for the sites on z and back."""

    def prepare() -> Arguments:
        packed = {"transform": pack(white.transform, torch.float64, transposed=True)}
        if lifted:
            packed["transform_forth"] = pack(white.transform, dtype, transposed=True)
            packed["transform_back"] = pack(white.transform, dtype)
        return packed

    return white.once(("transforms", lifted and dtype), prepare)
