"""Recover a 256 x 256 photograph from about a quarter as many measurements, without a matrix."""

import time
from collections.abc import Callable
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import skimage
import torch
from common import arguments, save, show_table
from scipy.sparse.linalg import LinearOperator
from spgl1 import spgl1
from threadpoolctl import threadpool_limits
from torch import Tensor
from tqdm import tqdm

import torch_csep as csep
from torch_csep.operators import RandomHartley, SubsampledFourier, Wavelet

RATE, NOISE_STD = 0.28, 0.01


def l1(F: csep.Operator, y: Tensor, weights: np.ndarray, misfit: float, steps: int) -> Tensor:
    """SPGL1 for a real w: the least weighted L1 norm that leaves this share of y unexplained."""
    target = torch.view_as_real(y).flatten() if y.is_complex() else y

    def forward(w: np.ndarray) -> np.ndarray:
        image = F(torch.tensor(w.ravel() / weights))
        return (torch.view_as_real(image).flatten() if y.is_complex() else image).numpy()

    def adjoint(r: np.ndarray) -> np.ndarray:
        residual = torch.tensor(r.ravel())
        residual = torch.view_as_complex(residual.view(-1, 2)) if y.is_complex() else residual
        return F.adjoint(residual).real.numpy() / weights

    matrix = LinearOperator((len(target), F.shape[1]), forward, adjoint, dtype=float)
    found = spgl1(matrix, target.double().numpy(), sigma=misfit * float(y.norm()), iter_lim=steps)[
        0
    ]
    return torch.tensor(found / weights)


def compare(
    sensor: csep.Operator, basis: Wavelet, truth: Tensor, quick: bool
) -> dict[str, tuple[Tensor, float, float]]:
    """Each method's image, its PSNR and its time."""
    F, y = sensor @ basis, sensor(truth)
    y += NOISE_STD * torch.randn(y.shape, dtype=y.dtype, generator=torch.Generator().manual_seed(0))

    def run(method: Callable[[], Tensor]) -> tuple[Tensor, float, float]:
        start = time.perf_counter()
        image = basis(method())
        return (
            image,
            -10 * float((image - truth).square().mean().log10()),
            time.perf_counter() - start,
        )

    def ours() -> Tensor:
        return csep.fit(F, y, slab="mixture", groups=basis.bands, real_signal=True).mean

    results = {"adjoint": run(lambda: F.adjoint(y).real)}
    # L1 is tuned against the truth: its misfit, and a penalty that grows towards fine levels.
    level = (basis.bands.numpy() + 2) // 3
    for name, growths in (("L1", [1.0]), ("weighted L1", [1.5])):
        trials = [
            partial(l1, F, y, growth ** (level - level.max()), misfit, 10 if quick else 300)
            for growth in growths
            for misfit in (0.003, 0.008, 0.016)
        ]
        with threadpool_limits(1, "blas"):  # or NumPy and torch fight over the cores
            results[name] = max(map(run, tqdm(trials, desc=name)), key=lambda result: result[1])
    return results | {"EP": run(ours)}


def main() -> None:
    args = arguments(__doc__)
    side = 32 if args.quick else 256
    photograph = skimage.transform.downscale_local_mean(skimage.data.camera() / 255, 512 // side)
    truth, basis = torch.tensor(photograph, dtype=torch.float32).flatten(), Wavelet((side, side))

    frequency = torch.fft.fftfreq(side)
    lots = torch.rand(side, side, generator=torch.Generator().manual_seed(0))
    lots = lots * (frequency[:, None] ** 2 + frequency**2) ** 0.75  # favours low frequencies
    sensors = {
        "random transform": RandomHartley(round(RATE * side**2), side**2),
        "Fourier": SubsampledFourier(lots <= lots.quantile(RATE)),
    }
    results = {kind: compare(sensor, basis, truth, args.quick) for kind, sensor in sensors.items()}
    rows = [
        [kind, *(f"{psnr:.1f} dB, {seconds:.1f} s" for _, psnr, seconds in row.values())]
        for kind, row in results.items()
    ]
    show_table([["PSNR and time", *results["Fourier"]], *rows], args.out / "image.md")

    panels = {"truth": truth}
    for name, (image, psnr, _) in list(results["random transform"].items())[1:]:
        panels[f"{name}: {psnr:.1f} dB"] = image
    figure, axes = plt.subplots(2, 4, figsize=(8, 4.3), layout="constrained")
    for (whole, close), (title, image) in zip(axes.T, panels.items(), strict=True):
        for axis in (whole, close):
            axis.imshow(image.view(side, side), cmap="gray", vmin=0, vmax=1)
            axis.set_axis_off()
        whole.set_title(title, fontsize=10)
        close.set(xlim=(0.33 * side, 0.66 * side), ylim=(0.44 * side, 0.11 * side))
    save(figure, args.out / "image.png")


if __name__ == "__main__":
    main()
