"""The twins of tied sweeps: plain, with EM, under a likelihood, and as message passing."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core import Block
from ..factors.composite import ROOM, Lifted
from ..factors.measurements import Interval, Unchanged
from ..gaussian import COARSE_TOL, Form
from ..gaussian.full import CovarianceForm
from ..gaussian.lifted import TiedLiftedForm
from ..gaussian.tied import TiedForm
from ..linalg.numerics import probes
from ..steps.sweeps import Tied
from ..support import certificate
from .learning import can_learn
from .problem import Arguments, column_arguments, covers, state_arguments
from .sweeps import run_sweeps
from .twin import Twin, widen_variances


class TiedTwin(Twin[Tied]):
    """Without noise it tries the certificate at once, and leaves only hard proofs to `Certify`."""

    def supports(self, step: Tied, block: Block) -> bool:
        if (learner := block.learner) is not None:
            shares_across_matrices = learner.shared and not block.task.is_uniform
            if block.forms.noiseless or shares_across_matrices or not can_learn(block):
                return False
        return covers(block.task) and block.forms.whitening.all_seen

    def run(self, step: Tied, block: Block, who: Tensor | bool) -> None:
        proof = _certificate(block) if block.forms.noiseless else {}
        if _sweep(step, block, who, TiedForm, proof) and proof:
            block.context.ran("certificate, compiled")


class CensoredTwin(Twin[Tied]):
    """For a likelihood that tells on which side of one edge each measurement lies, or its value."""

    def supports(self, step: Tied, block: Block) -> bool:
        lifted = block.prior
        if block.learner or not isinstance(lifted, Lifted) or _edges(lifted) is None:
            return False
        return covers(replace(block.task, prior=lifted.prior)) and block.forms.whitening.all_seen

    def run(self, step: Tied, block: Block, who: Tensor | bool) -> None:
        lifted = block.prior
        n = block.task.size[1]
        assert isinstance(lifted, Lifted)
        widen_variances(block, block.task.width)
        arrays = state_arguments(block.state)
        arguments = {
            "z_noise_var": lifted.noise_var,
            "z_mask": lifted.mask,
            "z_unit": lifted.unit()[:, n : n + 1],
            "room": ROOM,
            "noise_var": lifted.noise_var.amin(-1, keepdim=True),
            "fine_span": torch.inf,
            "wide_span": torch.inf,
        }
        if block.task.is_gaussian:
            arguments["single_tol"] = CovarianceForm.single_tol
        arguments |= {f"z_{name}": x[:, n:] for name, x in arrays.items()}
        arguments |= {name: x[:, :n] for name, x in arrays.items()}
        _sweep(step, block, who, TiedLiftedForm, arguments | (_edges(lifted) or {}))


def _edges(lifted: Lifted) -> Arguments | None:
    """Each measurement's edge and its side of it, or None if the likelihood is of another kind."""
    if isinstance(lifted.likelihood, Unchanged):
        return {"edge": lifted.y, "side": 0}
    if not isinstance(lifted.likelihood, Interval):
        return None
    low, high = lifted.likelihood.low, lifted.likelihood.high
    if not ((low == high) | (low.isinf() ^ high.isinf())).all():
        return None
    return {
        "edge": low.where(low.isfinite(), high),
        "side": high.isinf().long() - low.isinf().long(),
    }


def _sweep(step: Tied, block: Block, who: Tensor | bool, form: type[Form], more: Arguments) -> bool:
    limits = {"least_power": step.least_power, "least_nonzeros": step.least_nonzeros}
    limits["may_round"] = _may_round(step, block)
    if (twins := step.doubted_columns(block)) is not None:
        more = more | {"doubted": twins}
    return run_sweeps("tied", step, block, who, form, limits | more)


def _may_round(step: Tied, block: Block) -> bool:
    """Whether four digits will do in a product: the sweeps stop early, and the data are no finer.

    A scout is not rounded, since its swings would amplify that.
    """
    if block.forms.noiseless:
        return step.tol > COARSE_TOL
    if block.learner is not None:
        return step.tol > COARSE_TOL and block.task.is_single
    return step.final and block.tolerance.resting > 0 and block.task.is_single


def _certificate(block: Block) -> Arguments:
    task = block.task
    white = block.forms.whitening

    def prepare() -> Arguments:
        return {
            "probes": probes(task.y, certificate.SPAN_PROBES, task.size[0]),
            "discrete": certificate.is_discrete(task),
            "likely": certificate.LIKELY,
            "roundings": certificate.ROUNDINGS,
            "rounds": certificate.ROUNDS,
            "point_cavity": certificate.POINT_CAVITY,
        }

    return white.once("certificate", prepare) | column_arguments(task, white)
