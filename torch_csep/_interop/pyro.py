"""What Pyro's handlers need from the solver, and what they can tell it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pyro.ops.integrator import register_exception_handler
from pyro.ops.provenance import ProvenanceTensor, detach_provenance, get_provenance
from pyro.poutine import runtime
from pyro.poutine.plate_messenger import PlateMessenger
from pyro.poutine.trace_messenger import TraceMessenger
from torch import Tensor

from .. import ep
from .._call.warnings import warn
from .._input.checks import OutOfRange
from .._input.flatten import map_prior, tensors_of
from ..posterior import Posterior


def _is_out_of_range(error: Exception) -> bool:
    return isinstance(error, OutOfRange) or isinstance(error.__cause__, OutOfRange)


# NUTS then rejects such a proposal, as it does one whose density is NaN.
register_exception_handler("torch_csep", _is_out_of_range, warn_on_overwrite=False)


def without_provenance(*inputs: Any) -> tuple[tuple[Any, ...], Callable[[Any], Any]]:
    """Plain inputs, and a function that marks a result as depending on the same sample sites."""
    leaves = [
        y
        for x in inputs
        for y in (tensors_of(x) if isinstance(x, ep.Prior) else ep.named_tensors(x).values())
    ]
    marked = [x for x in leaves if isinstance(x, ProvenanceTensor)]
    if not marked:
        return inputs, lambda posterior: posterior

    def mark(posterior: Posterior | Tensor) -> Posterior | Tensor:
        names = ("mean", "variance", "inclusion", "free_energy")
        sites = get_provenance(marked)
        if isinstance(posterior, Tensor):
            return ProvenanceTensor(posterior, sites)
        fields: dict[str, Any] = {x: ProvenanceTensor(vars(posterior)[x], sites) for x in names}
        return replace(posterior, **fields)

    def plain(x: Any) -> Any:
        if isinstance(x, ep.Prior):
            return map_prior(lambda _, value: plain(value), x)
        return ep.map_tensors(detach_provenance, x)

    return tuple(map(plain, inputs)), mark


def with_event_dim(dim: int, value: Tensor, *, per_signal: bool) -> Tensor:
    """A parameter with its dimension over coordinates, which a value for each signal lacks.

    The draw of a scalar site is such a value, if all its plates are still open: in Pyro its
    dimensions belong to them.
    """
    shape = value.shape[: len(value.shape) + dim + 1]
    if not shape or per_signal:
        return value.unsqueeze(dim) if shape else value
    plates = [x for x in runtime._PYRO_STACK if isinstance(x, PlateMessenger) and x.dim is not None]
    names = {plate.name for plate in plates}
    for tracer in (x for x in runtime._PYRO_STACK if isinstance(x, TraceMessenger) and plates):
        for site in tracer.trace.nodes.values():
            if site["type"] == "sample" and site["value"] is value:
                own = {frame.name for frame in site["cond_indep_stack"] if frame.vectorized}
                if own and own <= names and getattr(site["fn"], "event_dim", 0) == -1 - dim:
                    return value.unsqueeze(dim)
                return value
    if any(x.dim == -len(shape) and x.size == shape[0] > 1 for x in plates):
        warn(
            f"A parameter of shape {tuple(value.shape)} lines up with an open plate, but its last "
            "dimension is taken to run over coordinates. If it holds one value for each particle "
            "or signal, pass per_signal=True to SparseLinearModel.",
            UserWarning,
        )
    return value


def has_open_plate(size: int) -> bool:
    """Whether a plate of this size holds the last batch dimension."""
    plates = (x for x in runtime._PYRO_STACK if isinstance(x, PlateMessenger))
    return any(x.dim == -1 and x.subsample_size == size for x in plates)
