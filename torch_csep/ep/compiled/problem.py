"""A task as the kernels read it, and the arrays in which they leave its solution."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..factors.composite import innermost
from ..factors.slabs import GaussianSlab, MixtureSlab, NonNegativeSlab
from ..gaussian.choice import Forms
from ..gaussian.system import leftover_of
from ..gaussian.whitening import Whitening
from ..linalg.batch import map_tensors, named_tensors, put, take
from ..linalg.native import is_readable
from ..state import FINE_SPAN, WIDE_SPAN, Answer, Normals, Solution, Status, Task
from ..support.certificate import precision_of

FAMILIES: dict[type, int] = {GaussianSlab: 0, NonNegativeSlab: 1, MixtureSlab: 2}
MOST_COMPONENTS = 8


def covers(task: Task) -> bool:
    """Whether the kernels know this kind of problem."""
    prior = task.prior
    few = not isinstance(prior, MixtureSlab) or len(prior.scale) <= MOST_COMPONENTS
    if not (type(prior) in FAMILIES and few and is_readable(task.F)):
        return False
    return all(map(is_readable, named_tensors(task).values()))


def arguments_of(forms: Forms, white: Whitening) -> dict[str, Any]:
    """What `Problem` reads in C++."""
    task, prior = forms.task, innermost(forms.task.prior)
    assert isinstance(task.F, Tensor) and isinstance(prior, GaussianSlab | MixtureSlab)
    one = len(task.F) == 1
    log_jacobian = white.log_jacobian if one else white.log_jacobian[task.owner]
    if task.row_weights is not None:
        log_jacobian = log_jacobian + task.log_jacobian()
    arguments = {
        "signals": len(task.y),
        "matrices": len(task.F),
        "m": task.size[0],
        "n": task.size[1],
        "owner": task.owner[:, None],
        "y": task.y,
        "noise_std": task.noise_std,
        "measurements": task.size[0] if task.mask is None else task.count,
        "leftover": 0.0 if forms.noiseless or white.full_rank else leftover_of(task, white),
        "log_jacobian": log_jacobian,
        "profile": white.profile,
        "scales": white.scales,
        "power": white.power,
        "rounding": task.rounding,
        "precision": precision_of(task),
        "fine_span": FINE_SPAN,
        "wide_span": WIDE_SPAN,
        "family": FAMILIES[type(prior)],
        "logits": prior.logits,
    }
    if isinstance(prior, GaussianSlab):
        return arguments | {"weight0": 1.0, "loc0": prior.loc, "scale0": prior.scale}
    for k, part in enumerate(zip(prior.weights, prior.loc, prior.scale, strict=True)):
        arguments.update(zip((f"weight{k}", f"loc{k}", f"scale{k}"), part, strict=True))
    return arguments


class Workspace:
    """The arrays that one compiled stage after another updates in place.

    A residual is infinite before a signal's first sweep, and NaN if its last stage broke down.
    Until it is finite, the signal's other entries are not set.
    """

    def __init__(self, task: Task, dtype: torch.dtype, spent: Tensor | None) -> None:
        y, shape = task.y, (len(task.y), task.size[1])
        with torch.inference_mode(False):  # so that the user can be given these very tensors
            wide = ("mean", "variance", "inclusion", "cavity", "site")
            self.arrays = {name: y.new_empty(shape, dtype=dtype) for name in wide}
            narrow = y.new_zeros(5, len(y), 1).unbind()
            names = ("free_energy", "misfit", "tie", "width", "residual")
            self.arrays.update(zip(names, narrow, strict=True))
            narrow[-1].fill_(math.inf)
            self.arrays["status"] = task.owner.new_full((len(y), 1), Status.UNCONVERGED)
            self.arrays["iterations"] = (
                task.owner.new_zeros(len(y), 1) if spent is None else spent.clone()
            )
        self.open = len(y)  # how many signals have no status
        self.calls: list[tuple[str, dict[str, Any]]] = []

    def start_from(self, cavity: Normals, profile: Tensor) -> None:
        """Begin at these cavities, with their variances tied."""
        self.arrays["cavity"].copy_(cavity.mean)
        self.arrays["width"].copy_((cavity.var / profile).mean(-1, keepdim=True))
        self.arrays["residual"].fill_(torch.finfo(torch.float64).max)

    def untie(self, profile: Tensor) -> None:
        """Give each coordinate variances of its own, from the ties of the latest sweeps."""
        x = self.arrays
        if "tied" in x:
            rows = (x["tied"] & (x["status"] == Status.UNCONVERGED))[:, 0].nonzero()[:, 0]
            for name, tie in (("cavity_var", x["width"]), ("site_var", x["tie"])):
                x[name][rows] = (tie[rows] * take(profile, rows)).to(x[name])
            return
        with torch.inference_mode(False):
            x["tied"] = torch.ones_like(x["status"], dtype=torch.bool)
            for name, tie in (("cavity_var", x["width"]), ("site_var", x["tie"])):
                x[name] = torch.empty_like(x["mean"])
                if self.calls:
                    torch.mul(tie.to(x[name]).expand_as(x[name]), profile.to(x[name]), out=x[name])
                else:
                    x[name][:, 0] = 0  # the sign of a signal that no stage has swept

    def solution(self, profile: Tensor) -> Solution:
        """A view of the arrays."""
        x = self.arrays
        if "tied" in x:
            tied, width, tie = x["tied"], x["cavity_var"], x["site_var"]
        else:
            tied = torch.ones_like(x["status"], dtype=torch.bool)
            width, tie = x["width"] * profile, x["tie"] * profile
        cavity, sites = Normals(x["cavity"], width), Normals(x["site"], tie)
        answer = Answer(x["mean"], x["variance"], x["inclusion"], x["free_energy"], cavity)
        figures = x["residual"], x["status"], x["iterations"], tied, x["misfit"]
        return Solution(answer, sites, *figures, owned=True)


def overwritten(solution: Solution, signals: Tensor, part: Solution) -> Solution:
    """As `put`, but without a copy of the large arrays, which `solution` must own."""

    def merge(whole: Tensor, x: Tensor) -> Tensor:
        if whole.shape[-1] < x.shape[-1]:
            return put(whole, signals, x)
        x = x.to(whole.dtype).expand(len(signals), whole.shape[-1])
        return x.clone() if len(x) == len(whole) else whole.index_copy_(0, signals, x)

    return map_tensors(merge, solution, replace(part, owned=True))


def once(white: Whitening, key: object, prepare: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Arguments that depend only on F, kept with its factorisation."""
    if key not in white.prepared:
        white.prepared[key] = prepare()
    return white.prepared[key]
