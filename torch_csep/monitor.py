"""Traces of the solver in TensorBoard."""

import math
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from . import ep
from ._dictionary.online import IDLE
from ._interop import event_files
from .distributions.gated import GatedDistribution
from .posterior import Posterior

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

    from .imaging import Reconstruction

PHASES = ("tied", "full", "held", "gibbs")
# Event files store float32.
LARGEST = float(torch.finfo(torch.float32).max)
# Whether an atom is idle is judged by its power over about so many calls.
MEMORY = 20


@dataclass
class _Steps:
    """The next free steps of one log: for tags of a sweep, and for tags of a call."""

    sweep: int = 0
    call: int = 0


@dataclass
class _Training:
    """What a monitor remembers of the calls from a layer or a Pyro model."""

    first_step: int
    started: bool = False  # a call has been made for training
    logged: int = 0  # the count of logged calls, other than for validation
    validated: int = -1  # the last step with a logged validation
    power: Tensor | None = None  # (N,) a running mean of what each atom adds to y


@dataclass
class _Call:
    """How the current call is logged."""

    group: str = "call"  # or "eval"
    sweeps: bool = True  # whether it reports its sweeps
    own_run: "SummaryWriter | None" = None  # where they go, if not to the common log
    began: float = math.nan


# Monitors that write to one directory under one prefix count their steps together.
_STEPS: "WeakValueDictionary[tuple[str, str], _Steps]" = WeakValueDictionary()


class TensorBoardMonitor:
    """Logs every sweep and every call. Pass it as `callback`, to a solver or to a layer.

    Steps continue from what the log already holds, and it is flushed after each call. As a
    context manager, the monitor closes itself.

    A layer or a Pyro model is called again and again. Their steps count only the calls that train,
    and only a few calls report their sweeps, each as a run of its own.

    Args:
        log_dir: A directory or URL, or a `SummaryWriter` of your own, which is left open.
        every: Log the first call and each n-th after it. The others compute nothing for it.
        prefix: Tags are `prefix/...` for a sweep and `prefix_call/...` for a call.

    Examples:
        >>> F, y, w = csep.problems.draw(40, 80, rho=0.1, noise_std=0.02)
        >>> with csep.TensorBoardMonitor("runs/fit") as monitor:
        ...     post = csep.fit(F, y, callback=monitor)
    """

    def __init__(
        self,
        log_dir: "str | os.PathLike[str] | SummaryWriter",
        *,
        every: int = 1,
        prefix: str = "ep",
    ) -> None:
        if not isinstance(every, (int, np.integer)) or every < 1:
            raise ValueError(f"every must be a positive integer, but it is {every!r}.")
        self._writer: SummaryWriter | None = None
        if isinstance(log_dir, (str, os.PathLike)):
            self._directory = event_files.location(log_dir)
        elif hasattr(log_dir, "add_scalar"):
            self._writer, self._directory = log_dir, event_files.location(log_dir.get_logdir())
        else:
            raise TypeError(
                f"log_dir must be a path or a SummaryWriter, but it is a {type(log_dir).__name__}."
            )
        self._every, self._prefix, self._calls = every, prefix, 0
        self._steps: _Steps | None = None
        self._training: _Training | None = None
        self._trains: bool | None = None  # what the next caller has said of itself
        self._call = _Call()

    def start(self) -> bool:
        """Count a call of the solver, and say whether to log it."""
        steps, trains = self._open()[1], self._trains
        self._end_call()
        self._trains, self._call.began = None, time.perf_counter()
        if trains is not None:
            if torch._C._current_graph_task_id() != -1:  # a checkpoint repeats it in `backward`
                return False
            run = self._training = self._training or _Training(steps.call)
            if trains and not run.started:  # any calls so far were a first validation
                run.started, run.logged, steps.call, self._calls = True, 0, run.first_step, 0
            if run.started and not trains:
                due = (self._calls - 1) // self._every > run.validated
                run.validated = (self._calls - 1) // self._every
                self._call.group, self._call.sweeps = "eval", False
                return due
        self._calls += 1
        if (self._calls - 1) % self._every:
            steps.call += 1
            return False
        if trains is not None:
            self._choose_trace(run, steps)
        return True

    def _choose_trace(self, run: _Training, steps: _Steps) -> None:
        """Joined in one chart, the sweeps of many calls would be a sawtooth."""
        self._call.sweeps = run.logged in (0, 10 ** len(str(run.logged - 1)))
        if self._call.sweeps and steps.sweep:
            name = f"{self._directory}/{self._prefix}_call_{steps.call}"
            self._call.own_run = event_files.fresh_writer(name)
        run.logged += 1

    def _end_call(self) -> None:
        if self._call.own_run is not None:
            self._call.own_run.close()
        self._call = _Call()

    def _expect(self, trains: bool) -> None:
        """The next call is from a layer or a Pyro model, for training or not."""
        self._trains = trains

    @property
    def _wants_sweeps(self) -> bool:
        return self._call.sweeps or type(self).__call__ is not TensorBoardMonitor.__call__

    def __call__(self, progress: ep.Progress) -> None:
        """Log one sweep."""
        writer, steps = self._open()
        scalars = {
            "residual": progress.residual,
            "log10_residual": math.log10(progress.residual) if progress.residual > 0 else math.nan,
            "free_energy": progress.free_energy,
            "finished": progress.finished,
            "phase": PHASES.index(progress.phase),
        } | progress.learned
        if self._call.own_run is not None:
            _log(self._call.own_run, self._prefix, scalars, progress.sweep - 1)
        elif self._call.sweeps:
            _log(writer, self._prefix, scalars, steps.sweep)
            steps.sweep += 1

    @torch.no_grad()
    def finish(self, posterior: Posterior) -> None:
        """Log the result of a call."""
        (writer, steps), call = self._open(), self._call
        prefix, step = f"{self._prefix}_{call.group}", steps.call - (call.group == "eval")
        counts = posterior.status.flatten().bincount(minlength=len(ep.Status)).tolist()
        scalars = {
            status.name.lower(): counts[status]
            for status in ep.Status
            if status != ep.Status.SAMPLED or posterior.r_hat is not None
        }
        scalars["seconds"] = time.perf_counter() - call.began
        if posterior.status.numel():
            scalars |= {name: float(x.mean()) for name, x in self._figures(posterior).items()}
            if (
                call.sweeps
                and np.isfinite(inclusion := posterior.inclusion.numpy(force=True)).all()
            ):
                bins = np.linspace(0, 1, 21)
                writer.add_histogram(f"{prefix}/inclusion", inclusion, step, bins=bins)
        _log(writer, prefix, scalars, step)
        steps.call += call.group == "call"
        self._end_call()
        writer.flush()

    def _figures(self, posterior: Posterior) -> dict[str, Tensor]:
        """The values whose means describe a call."""
        values = {
            "sweeps": posterior.iterations.float(),
            "free_energy": posterior.free_energy,
            "noise_std": posterior.noise_std,
            "nonzeros": posterior.inclusion.sum(-1),
        }
        if posterior.r_hat is not None and posterior.ess is not None:
            values |= {"r_hat": posterior.r_hat.max(), "ess": posterior.ess.min()}
            del values["free_energy"]
        if isinstance(posterior.prior, GatedDistribution):
            values |= {"rho": posterior.prior.rho, "scale": posterior.prior.scale}
        if self._training is not None and self._call.group == "call":
            values["idle"] = _idle_atoms(self._training, posterior)
        return values

    def _finish_pictures(
        self, found: "Reconstruction", channels_first: Callable[[Tensor], Tensor]
    ) -> None:
        """Log the result of `imaging.reconstruct`, with its first picture and error map."""
        writer, steps = self._open()
        prefix = f"{self._prefix}_call"
        scalars = {x.name.lower(): float((found.status == x).sum()) for x in ep.Status}
        if found.status.numel():
            scalars["sweeps"], scalars["noise_std"] = (
                float(x.double().mean()) for x in (found.iterations, found.noise_std)
            )
            first = (0,) * found.status.dim()
            mean = found.mean.detach()
            for name, x in (
                ("picture", mean.abs() if mean.is_complex() else mean),
                ("error", found.variance.sqrt()),
            ):
                x = channels_first(x[first]).float().cpu()
                x = x if len(x) in (1, 3) else x.norm(dim=0, keepdim=True)
                x = x - x.min() * (name == "picture")
                writer.add_image(f"{prefix}/{name}", (x / x.max()).nan_to_num(), steps.call)
        _log(writer, prefix, scalars, steps.call)
        steps.call += 1
        writer.flush()

    def _flush(self) -> None:
        self._open()[0].flush()

    def close(self) -> None:
        """Close the log, unless it is the user's or another monitor's too. A call reopens it."""
        self._end_call()
        if self._writer is None:
            event_files.release(self._directory, self)

    def __enter__(self) -> "TensorBoardMonitor":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        """A copy opens its own writer on the same directory."""
        return vars(self) | {"_writer": None, "_steps": None, "_training": None, "_call": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _directory=os.fspath(state["_directory"]))
        self._training, self._trains, self._call = None, None, _Call()

    def _open(self) -> "tuple[SummaryWriter, _Steps]":
        writer = self._writer or event_files.writer_for(self._directory, self)
        if self._steps is None:
            writer.flush()
            key = (self._directory, self._prefix)
            tags = ("/residual", "_call/exact")
            self._steps = _STEPS[key] = _STEPS.get(key) or _Steps(
                *event_files.next_steps(self._directory, [self._prefix + tag for tag in tags])
            )
            # The calls that an earlier run skipped at its end have left no trace.
            self._steps.call += -self._steps.call % self._every
        return writer, self._steps


def _idle_atoms(run: _Training, posterior: Posterior) -> Tensor:
    """(N,) one for each coordinate that the recent calls have hardly used, and else zero."""
    columns = posterior._internals.covariance.task.column_power().mean(0)
    power = ep.abs2(posterior.mean).reshape(-1, posterior.mean.shape[-1]).mean(0) * columns
    power = power.nan_to_num().cpu()
    old = power if run.power is None or run.power.shape != power.shape else run.power
    run.power = old.lerp(power, 1 / min(max(run.logged, 1), MEMORY))
    return (run.power < IDLE * run.power.median()).float()


def _log(writer: "SummaryWriter", prefix: str, scalars: dict[str, float], step: int) -> None:
    for name, value in scalars.items():
        writer.add_scalar(f"{prefix}/{name}", min(max(value, -LARGEST), LARGEST), step)
