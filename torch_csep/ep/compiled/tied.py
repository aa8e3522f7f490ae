"""A stage of tied sweeps in C++, with its certificate."""

from typing import Any

import torch
from torch import Tensor

from ..gaussian.choice import Forms
from ..gaussian.tied import TiedForm
from ..gaussian.whitening import Whitening
from ..linalg.native import pack, padded
from ..linalg.numerics import probes
from ..loop.block import Context
from ..loop.plans import Stage
from ..state import FLAT_CAVITY, SITE_CAP
from ..support import certificate
from .problem import Workspace, arguments_of, once
from .stage import run_stage


def sweep_tied(
    forms: Forms,
    context: Context,
    stage: Stage,
    who: Tensor | bool,
    workspace: Workspace,
    extra: dict[str, Any] | None = None,
) -> None:
    """`extra` holds the arguments of EM or of a likelihood."""

    def arguments_for(dtype: torch.dtype) -> dict[str, Any]:
        white = forms.whitening(dtype)
        limits = {"floor": TiedForm.floor, "cap": SITE_CAP, "flat": FLAT_CAVITY}
        proof = _certificate(forms, white) if stage.certify else {}
        return arguments_of(forms, white) | _matrices(white, dtype) | limits | proof | (extra or {})

    run_stage(forms, context, stage, who, workspace, arguments_for)


def packed_basis(white: Whitening, dtype: torch.dtype) -> dict[str, Any]:
    """The orthonormal basis, for products in both directions."""

    def prepare() -> dict[str, Any]:
        return {
            "forward": pack(white.basis, dtype, white.profile, transposed=True),
            "backward": pack(white.basis, dtype, white.profile),
        }

    return once(white, dtype, prepare)


def _matrices(white: Whitening, dtype: torch.dtype) -> dict[str, Any]:
    def rows() -> dict[str, Any]:
        transform = pack(white.transform, torch.float64, transposed=True)
        return {"transform": transform, "gain": white.gain, "rows": white.gain.shape[-1]}

    return packed_basis(white, dtype) | once(white, "rows", rows)


def _certificate(forms: Forms, white: Whitening) -> dict[str, Any]:
    def prepare() -> dict[str, Any]:
        task = forms.task
        assert isinstance(task.F, Tensor)
        return {
            "columns": padded(task.F.mT).contiguous().flatten(1),
            "probes": probes(task.y, certificate.SPAN_PROBES, task.size[0]),
            "discrete": certificate.is_discrete(task),
            "likely": certificate.LIKELY,
            "roundings": certificate.ROUNDINGS,
            "rounds": certificate.ROUNDS,
            "point_cavity": certificate.POINT_CAVITY,
        }

    return once(white, "certificate", prepare)
