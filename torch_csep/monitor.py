"""Traces of the solver in TensorBoard."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from . import ep
from ._interop import event_files
from .distributions.gated import GatedDistribution
from .posterior import Posterior

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

    from .imaging import Reconstruction

PHASES = ("tied", "full", "held", "gibbs")
# Event files store float32.
LARGEST = float(torch.finfo(torch.float32).max)


@dataclass
class _Steps:
    """The next free steps of one log: for tags of a sweep, and for tags of a call."""

    sweep: int = 0
    call: int = 0


# Monitors that write to one directory under one prefix count their steps together.
_STEPS: "WeakValueDictionary[tuple[str, str], _Steps]" = WeakValueDictionary()


class TensorBoardMonitor:
    """Logs every sweep and every call. Pass it as `callback`, to a solver or to a layer.

    Steps continue from what the log already holds, and it is flushed after each call. As a
    context manager, the monitor closes itself.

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

    def start(self) -> bool:
        """Count a call of the solver, and say whether to log it."""
        self._calls += 1
        if (self._calls - 1) % self._every:
            self._open()[1].call += 1
            return False
        return True

    def __call__(self, progress: ep.Progress) -> None:
        """Log one sweep."""
        steps = self._open()[1]
        scalars = {
            "residual": progress.residual,
            "log10_residual": math.log10(progress.residual) if progress.residual > 0 else math.nan,
            "free_energy": progress.free_energy,
            "finished": progress.finished,
            "phase": PHASES.index(progress.phase),
        }
        self._log(self._prefix, scalars | progress.learned, steps.sweep)
        steps.sweep += 1

    def finish(self, posterior: Posterior) -> None:
        """Log the result of a call."""
        writer, steps = self._open()
        prefix = f"{self._prefix}_call"
        scalars = {
            status.name.lower(): float((posterior.status == status).sum())
            for status in ep.Status
            if status != ep.Status.SAMPLED or posterior.r_hat is not None
        }
        if posterior.status.numel():
            values = {
                "sweeps": posterior.iterations,
                "free_energy": posterior.free_energy,
                "noise_std": posterior.noise_std,
            }
            if posterior.r_hat is not None and posterior.ess is not None:
                values |= {"r_hat": posterior.r_hat.max(), "ess": posterior.ess.min()}
                del values["free_energy"]
            if isinstance(posterior.prior, GatedDistribution):
                values |= {"rho": posterior.prior.rho, "scale": posterior.prior.scale}
            scalars |= {name: float(x.detach().double().mean()) for name, x in values.items()}
            inclusion = posterior.inclusion.detach().cpu().numpy()
            if np.isfinite(inclusion).all():
                writer.add_histogram(
                    f"{prefix}/inclusion", inclusion, steps.call, bins=np.linspace(0, 1, 21)
                )
        self._log(prefix, scalars, steps.call)
        steps.call += 1
        writer.flush()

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
        self._log(prefix, scalars, steps.call)
        steps.call += 1
        writer.flush()

    def _flush(self) -> None:
        self._open()[0].flush()

    def close(self) -> None:
        """Close the log, unless it is the user's or another monitor's too. A call reopens it."""
        if self._writer is None:
            event_files.release(self._directory, self)

    def __enter__(self) -> "TensorBoardMonitor":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        """A copy opens its own writer on the same directory."""
        return vars(self) | {"_writer": None, "_steps": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _directory=os.fspath(state["_directory"]))

    def _log(self, prefix: str, scalars: dict[str, float], step: int) -> None:
        writer = self._open()[0]
        for name, value in scalars.items():
            writer.add_scalar(f"{prefix}/{name}", float(np.clip(value, -LARGEST, LARGEST)), step)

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
