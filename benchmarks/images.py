"""Pictures, beside total variation, wavelet L1 and plug-and-play BM3D (`pip install bm3d`)."""

import math
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import skimage
import torch
from torch import Tensor
from torch.fft import fft2, fftfreq, ifft2

import torch_csep as csep

from .harness import Rows, Run, in_fresh_process, main, short, timed

NOISE_STD = 0.01
Pair = tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]


def operators(side: int) -> dict[str, Pair]:
    """Each has a norm of one."""
    generator, hartley = (
        torch.Generator().manual_seed(0),
        csep.operators.RandomHartley(side**2 // 4, side**2),
    )
    radius = fftfreq(side)[:, None] ** 2 + fftfreq(side) ** 2
    lots = torch.rand(side, side, generator=generator)
    seen, order = lots < 0.5, lots * radius**0.75
    chosen, gain = order <= order.flatten().kthvalue(side**2 // 4).values, (-44 * radius).exp()

    def blur(x: Tensor) -> Tensor:
        return ifft2(fft2(x) * gain).real

    return {
        "25% random": (
            lambda x: hartley(x.flatten()),
            lambda y: hartley.adjoint(y).view(side, side),
        ),
        "25% of k-space": (
            lambda x: torch.view_as_real(fft2(x, norm="ortho") * chosen),
            lambda y: ifft2(torch.view_as_complex(y.contiguous()) * chosen, norm="ortho").real,
        ),
        "blur of 1.5 pixels": (blur, blur),
        "50% of the pixels": (seen.mul, seen.mul),
    }


def problem(name: str, F: Pair, side: int) -> tuple[Tensor, Tensor]:
    """The truth and y."""
    x = skimage.util.img_as_float(getattr(skimage.data, name)())
    x = skimage.color.rgb2gray(x) if x.ndim == 3 else x
    x = torch.tensor(
        skimage.transform.resize_local_mean(x[: min(x.shape), : min(x.shape)], (side, side))
    ).float()
    y = F[0](x)
    return x, y + NOISE_STD * torch.randn(y.shape, generator=torch.Generator().manual_seed(1))


def psnr(x: Tensor, truth: Tensor) -> float:
    """For pixels from 0 to 1."""
    return -10 * math.log10((x - truth).square().mean())


def fista(F: Pair, y: Tensor, shrink: Callable[[Tensor], Tensor], x: Tensor, steps: int) -> Tensor:
    """Accelerated proximal gradients."""
    ahead = x
    for k in range(steps):
        old, x = x, shrink(ahead - F[1](F[0](ahead) - y))
        ahead = x.lerp(old, -k / (k + 3))
    return x


def total_variation(F: Pair, y: Tensor, penalty: float, x: Tensor, steps: int) -> Tensor:
    """The proximal step is a few warm projected gradients on the dual."""
    dual = torch.zeros(2, *x.shape)

    def shrink(x: Tensor) -> Tensor:
        for _ in range(6):
            z = x + penalty * sum(dual[k] - dual[k].roll(1, k) for k in (0, 1))
            dual[0, :-1] += z.diff(dim=0) / (8 * penalty)
            dual[1, :, :-1] += z.diff(dim=1) / (8 * penalty)
            dual.div_(dual[0].hypot(dual[1]).clamp_min(1))
        return z

    return fista(F, y, shrink, x, steps)


def wavelet_l1(F: Pair, y: Tensor, penalty: float, x: Tensor, steps: int) -> Tensor:
    """Soft thresholds on all but the coarsest band, averaged over four shifts."""
    basis = csep.operators.Wavelet(x.shape, "db2")

    def shrink(x: Tensor) -> Tensor:
        w = basis.adjoint(torch.stack([x.roll((k, k), (0, 1)).flatten() for k in range(4)]))
        z = basis(w - w.clamp(-penalty, penalty) * (basis.bands > 0)).view(4, *x.shape)
        return sum(z[k].roll((-k, -k), (0, 1)) for k in range(4)) / 4

    return fista(F, y, shrink, x, steps)


def bm3d(x: Tensor, noise_std: float) -> Tensor:
    """Makinen, Azzari and Foi's package."""
    from bm3d import bm3d as denoise

    return torch.tensor(denoise(x.numpy(), noise_std)).float()


def plug_and_play(F: Pair, y: Tensor, penalty: float, x: Tensor, steps: int) -> Tensor:
    """ADMM with BM3D at a noise of 20 times the penalty, from the answer of total variation."""
    level, dual, z = 20 * penalty, torch.zeros_like(x), x
    weight = min(1.0, (NOISE_STD / level) ** 2)
    for _ in range(max(1, steps // 40)):
        x = fista(F, y, lambda v, pull=z - dual: v.lerp(pull, weight / (1 + weight)), x, 40)
        z = bm3d(x + dual, level)
        dual = dual + x - z
    return z


def tuned(
    method: Callable[..., Tensor],
    F: Pair,
    y: Tensor,
    truth: Tensor,
    x: Tensor,
    steps: int,
    stride: float,
) -> Tensor:
    """Climb a ladder of penalties against the truth."""
    runs = {0: method(F, y, 1.5e-3, x, steps)}
    while True:
        best = max(runs, key=lambda k: psnr(runs[k], truth))
        if not (untried := [k for k in (best + 1, best - 1) if k not in runs and abs(k) < 8]):
            return runs[best]
        runs[untried[0]] = method(
            F, y, 1.5e-3 * stride ** untried[0], x if method is plug_and_play else runs[best], steps
        )


def pictures(run: Run) -> Rows:
    """128 x 128 with noise 0.01: the peak signal-to-noise ratio in dB, and the seconds."""
    side, steps = (16, 10) if run.quick else (128, 300)
    peers = {"Total variation": total_variation, "Wavelet L1": wavelet_l1}
    peers |= {"BM3D": plug_and_play} if find_spec("bm3d") and not run.quick else {}
    yield "", "`reconstruct`", "Inside 95%", "Noise unknown", *peers
    for name in ("camera", "coins")[: 1 if run.quick else 2]:
        for kind, F in operators(side).items():
            truth, y = problem(name, F, side)
            ours = partial(csep.imaging.reconstruct, F, y, truth.shape, progress=False)
            (found, seconds), start = timed(partial(ours, NOISE_STD), 1), F[1](y)
            inside = ((found.mean - truth).abs() < 1.96 * found.variance.sqrt()).float().mean()
            cells = [f"{psnr(found.mean, truth):.1f}, {short(seconds)} s", f"{inside:.0%}"]
            cells.append(f"{psnr(ours().mean, truth):.1f}")
            for method in peers.values():
                if method is plug_and_play and name != "camera":  # it is slow
                    cells.append("")
                    continue
                x, seconds = timed(partial(tuned, method, F, y, truth, start, steps, 1.6), 1)
                start = x if method is total_variation else start
                cells.append(f"{psnr(x, truth):.1f}, {short(seconds)} s")
            yield f"{name}, {kind}", *cells


def _grown(side: int) -> tuple[int, float, float]:
    F = operators(side)["25% of k-space"]
    y = problem("retina", F, side)[1]
    found, seconds = timed(
        partial(csep.imaging.reconstruct, F, y, (side, side), NOISE_STD, progress=False), 1
    )
    return int(found.iterations), seconds, 1e6 * seconds / side**2 / int(found.iterations)


def picture_sizes(run: Run) -> Rows:
    """A retina from 25% of k-space. Memory is the peak above the imports."""
    yield "Side", "Sweeps", "Seconds", "Microseconds for a pixel in a sweep", "MB"
    for side in (16,) if run.quick else (128, 1024):
        result, megabytes = in_fresh_process(_grown, side)
        yield side, *result, megabytes


TABLES = [pictures, picture_sizes]

if __name__ == "__main__":
    main(__doc__, TABLES)
