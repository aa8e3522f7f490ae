"""Keeps stored files loading. Some name private classes, some of which have moved or gone."""

import sys
from types import ModuleType
from typing import Any

from .. import ep, operators
from .._call.warnings import ScaleWarning
from .._input.foreign import _by_numpy
from ..operators import Operator, _Product
from . import event_files


class _Record:
    """Receives the attributes of a class that is gone."""


def install(sparse_linear_model: type) -> None:
    """Make the old names importable."""
    moved: dict[str, dict[str, Any]] = {
        "_event_files": {"next_steps": event_files.next_steps},
        "_inputs": {"Inputs": _Record, "Layout": _Record},
        "_operator": {"Operator": Operator, "_Product": _Product, "_by_numpy": _by_numpy},
        "_session": {"Settings": _Record, "ScaleWarning": ScaleWarning},
        "distributions.sparse_linear_model": {"SparseLinearModel": sparse_linear_model},
        "ep.banded": {"relative_leverage": _Record},
        "ep.forms": {"Options": _Record},
        "ep.gaussian": {"Normals": ep.Normals},
        "ep.joint": {"Joint": _Record},
        "ep.matrix_free": {"LinearMap": _Record},
        "ep.outcome": {"Status": ep.Status, "ConvergenceWarning": ep.ConvergenceWarning},
        "ep.priors": {"GaussianSlab": ep.GaussianSlab, "Prior": ep.Prior, "Tilted": ep.Tilted},
        "ep.slabs": {"MixtureSlab": ep.MixtureSlab, "NonNegativeSlab": ep.NonNegativeSlab},
        "ep.task": {"Task": _Record},
        "ep.trace": {"Progress": ep.Progress},
        "ep.whitening": {"WhiteningCache": ep.Cache},
    }
    for path, names in moved.items():
        path = f"torch_csep.{path}"
        module = sys.modules.setdefault(path, ModuleType(path))
        vars(module).update(names)
        parent, _, child = path.rpartition(".")
        setattr(sys.modules[parent], child, module)
    for kind, forward, adjoint in (
        (operators.RandomHartley, "_measure", "_back_project"),
        (operators.SubsampledFourier, "_measure", "_back_project"),
        (operators.Wavelet, "_synthesise", "_analyse"),
        (_Product, "_apply_both", "_undo_both"),
    ):
        setattr(kind, forward, kind.forward)
        setattr(kind, adjoint, kind.adjoint)


def upgraded_options(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a layer or a Pyro model, with its options as a dict."""
    state = dict(state)
    if "_settings" in state:
        state["_options"] = vars(state.pop("_settings"))
    return state


def upgraded_posterior(inner: Any) -> dict[str, Any]:
    """A posterior's internals, as they are stored now."""
    if isinstance(inner, dict):
        return inner
    task = inner.joint.task
    return {name: getattr(task, name) for name in ("owner", "y", "noise_std", "rounding")} | {
        "F": vars(task.F)["_forward"] if isinstance(task.F, _Record) else task.F,
        "prior": inner.prior,
        "method": inner.joint.options.method,
        "site_var": inner.joint.site_var,
        "cavity": (inner.cavity.mean, inner.cavity.var),
        "stacked": inner.inputs.stacked,
    }
