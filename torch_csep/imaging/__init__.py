"""Reconstruct pictures, with nothing to tune and an error bar on each pixel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .. import ep
from .._call.session import DAMPING, Request, checked_options
from .._call.status import named
from .._call.warnings import warn
from .._input.checks import ArrayLike
from .._input.flatten import Inputs
from .._interop.torch import eager, plain_arithmetic
from ..distributions import SpikeAndSlab
from ._denoiser import Denoiser, DenoiserPrior
from ._forward import Canvas, as_flat, picture_of
from ._loop import reconstruct_one
from ._patches import PatchPrior

__all__ = ["Reconstruction", "reconstruct"]

# By default a progress bar appears after so many seconds.
LONG_RUN = 10.0


@dataclass(frozen=True, eq=False, repr=False)
class Reconstruction:
    """A batch of pictures. `...` is the batch shape. Tensors have the input's dtype and device.

    Attributes:
        mean: (..., *shape) the estimate, in the picture's own units.
        variance: (..., *shape) the expected squared error of each pixel.
        status: (...) `Status.CONVERGED` or `Status.UNCONVERGED`.
        noise_std: (...) the noise level, given or learned. If it differs by measurement, the least.
        iterations: (...) the sweeps made.
    """

    mean: Tensor
    variance: Tensor
    status: Tensor
    noise_std: Tensor
    iterations: Tensor

    @property
    def converged(self) -> Tensor:
        """(...) true where the status is `CONVERGED`."""
        return self.status == ep.Status.CONVERGED

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, status=named(state["status"]))

    def __repr__(self) -> str:
        done = f"{int(self.converged.sum())} of {self.status.numel()} converged"
        return f"Reconstruction(shape={tuple(self.mean.shape)}, {done})"


@eager
def reconstruct(
    F: Any,
    y: ArrayLike,
    shape: Sequence[int],
    noise_std: ArrayLike | None = None,
    *,
    denoiser: Denoiser | None = None,
    mask: ArrayLike | None = None,
    real_signal: bool = False,
    tol: float = 0.012,
    max_iter: int = 200,
    callback: ep.Callback | None = None,
    progress: bool | None = None,
) -> Reconstruction:
    """The picture x behind y = F x + noise, under a prior on its patches that it learns.

    Gradients reach y through `mean`. They hold the prior, the noise and the variances fixed.

    Args:
        F: Anything that `solve` takes, which then acts on the flattened picture. Or a pair of
            functions `(forward, adjoint)`, which get one picture or one measurement at a time.
            Or an object with the methods `A` and `A_adjoint`, which get a batch of one.
        y: (..., M) the measurements. For functions, (..., *their shape).
        shape: (H, W), or with up to 4 channels (C, H, W) or (H, W, C).
        noise_std: As for `solve`. By default it is learned for each picture.
        denoiser: `denoiser(picture, noise_std)` replaces the patch prior. A function gets a real
            tensor of `shape`, and an `nn.Module` one of (1, C, H, W), in the picture's units.
        mask: False where a measurement is missing, in the shape of y.
        real_signal: Solve for a real picture although F or y is complex.
        tol: The step at which to stop, in standard deviations of a pixel.
        max_iter: The most sweeps for one picture.
        callback: As for `solve`. A `TensorBoardMonitor` also gets the pictures and their errors.
        progress: Whether to show a bar. By default one appears after ten seconds.

    Examples:
        >>> x = (torch.arange(24)[:, None] + torch.arange(32) > 30).float()
        >>> F = csep.operators.RandomHartley(256, 24 * 32)
        >>> found = csep.imaging.reconstruct(F, F(x.flatten()), (24, 32), noise_std=0.001)
        >>> found.status, bool((found.mean - x).abs().max() < 0.05)
        (CONVERGED, True)
    """
    checked_options("tied", tol, max_iter, DAMPING, real_signal)
    Request(callback)  # which checks it
    if denoiser is not None and not callable(denoiser):
        raise TypeError(f"denoiser must be callable, but it is a {type(denoiser).__name__}.")
    if hasattr(callback, "start") and callback.start() is False:  # type: ignore[union-attr]
        callback = None
    delay = 0 if progress else LONG_RUN
    with plain_arithmetic(), tqdm(unit=" sweeps", disable=progress is False, delay=delay) as bar:

        def report(sweep: ep.Progress) -> None:
            bar.set_postfix(step=f"{sweep.residual:.1e}", refresh=False)
            bar.update()
            if callback is not None:
                callback(sweep)

        canvas = Canvas.of(shape)
        F, y, mask, given = as_flat(F, y, mask, noise_std, canvas, real_signal)
        inputs = Inputs(F, y, "tied", real_signal, mask)
        task = inputs.task(SpikeAndSlab(0.5), 1.0 if given is None else given, None, False)
        prior = PatchPrior if denoiser is None else partial(DenoiserPrior, denoiser, canvas)
        tracer, runs = ep.Tracer(report), []
        for k in range(len(task.y)):
            picture = picture_of(task, k, canvas, inputs.dtype, rotate=denoiser is None)
            runs.append(reconstruct_one(picture, prior, given is None, tol, max_iter, tracer))

    def gathered(name: str, like: Tensor, event: tuple[int, ...] = ()) -> Tensor:
        parts = [
            torch.as_tensor(getattr(x, name), dtype=like.dtype, device=like.device) for x in runs
        ]
        return (torch.stack(parts) if parts else like).reshape(inputs.layout.batch + event)

    like = ep.cast(task.y.new_empty(0), inputs.dtype)
    result = Reconstruction(
        gathered("mean", like, canvas.shape),
        gathered("variance", like.real, canvas.shape),
        named(gathered("status", task.owner[:0])),
        gathered("noise_std", like.real) * (math.sqrt(2) if inputs.stacked else 1),
        gathered("sweeps", task.owner[:0]),
    )
    if hasattr(callback, "_finish_pictures"):
        callback._finish_pictures(result, canvas.channels_first)  # type: ignore[union-attr]
    if any(x.vague_noise for x in runs):
        warn(
            "y does not tell the noise from the picture's fine texture, so noise_std is only a "
            "guess. Give it if you know it: the picture may gain a decibel.",
            UserWarning,
        )
    if not result.converged.all():
        warn(
            "Some pictures did not converge: Reconstruction.status says which. Raise max_iter, or "
            "check noise_std.",
            ep.ConvergenceWarning,
        )
    return result
