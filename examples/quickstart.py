"""Recover a recorded ECG of 1024 samples from 256 random measurements."""

import time

import matplotlib.pyplot as plt
import pywt
import torch
from common import arguments, save
from sklearn.linear_model import lasso_path
from torch import Tensor

import torch_csep as csep
from torch_csep.problems import nmse_db


def decode_batch(
    prior: csep.Prior, noise_std: Tensor, basis: Tensor, sensor: Tensor, ecg: Tensor, count: int
) -> None:
    """Measure the recording many times, each with noise of its own, and decode all at once."""
    noise = torch.randn(count, len(sensor), generator=torch.Generator().manual_seed(0))
    y = (sensor @ ecg + noise_std * noise).float()
    F, start = (sensor @ basis).float(), time.perf_counter()
    post = csep.solve(F, y, prior, 2**0.5 * noise_std)
    seconds, error = (
        time.perf_counter() - start,
        nmse_db(post.mean.double() @ basis.T, ecg.expand(count, -1)),
    )
    print(f"kernels: {csep.kernels()}; route: {'; '.join(post.route)}")
    print(f"a batch of {count} noisy copies: {error:.1f} dB, {seconds / count * 1e6:.0f} us each")


def main() -> None:
    args = arguments(__doc__)
    ecg = torch.tensor(pywt.data.ecg(), dtype=torch.float64)
    ecg, n = ecg - ecg.mean(), len(ecg)

    # The ECG is not sparse, but its wavelet coefficients nearly are: ecg = basis @ w.
    wavelet = csep.operators.Wavelet(n, "db4")
    basis, sensor = wavelet(torch.eye(n, dtype=torch.float64)).T, csep.problems.matrix(n // 4, n)
    F, y = sensor @ basis, sensor @ ecg
    post = csep.fit(F, y, slab="mixture", groups=wavelet.bands)

    # The part of the ECG that is not sparse is learned as noise, and widens the band.
    estimate, variance = post.predict(basis)
    band = 2 * (variance + post.noise_std**2 * len(sensor) / n).sqrt()
    covered = ((estimate - ecg).abs() < band).double().mean()

    penalties = (y @ F).abs().max() / len(y) * torch.logspace(0, -4, 10 if args.quick else 100)
    path = lasso_path(F.numpy(), y.numpy(), alphas=penalties.numpy(), max_iter=10_000)[1]
    lasso = min(torch.tensor(path.T) @ basis.T, key=lambda x: nmse_db(x, ecg))
    ours, theirs = nmse_db(estimate, ecg), nmse_db(lasso, ecg)
    print(f"{len(sensor)} measurements of {n} samples: error {ours:.1f} dB")
    print(f"Lasso, with the best penalty in hindsight: {theirs:.1f} dB")
    print(f"the band covers {covered:.0%} of the samples")
    decode_batch(post.prior, post.noise_std, basis, sensor, ecg, 64 if args.quick else 2048)

    figure, axes = plt.subplot_mosaic("aa;bc", figsize=(8, 4.8), layout="constrained")
    whole, ep_close, lasso_close = axes.values()
    for axis in axes.values():
        axis.plot(ecg, "k", linewidth=0.8, label="recording")
    for axis in (whole, ep_close):
        axis.plot(estimate, "C0", linewidth=1.2, label=f"fit, error {ours:.1f} dB")
    ep_close.fill_between(
        range(n), estimate - band, estimate + band, alpha=0.25, label="2 standard deviations"
    )
    lasso_close.plot(lasso, "C1", linewidth=1.2, label=f"best Lasso, {theirs:.1f} dB")
    whole.axvspan(540, 760, color="0.92", zorder=0)
    whole.set(xlim=(0, n), title=f"An ECG of {n} samples, from {len(sensor)} measurements")
    for axis in (ep_close, lasso_close):
        axis.set(xlim=(540, 760), ylim=(-50, 90), xlabel="sample")
        axis.legend(loc="upper left", fontsize=9)
    save(figure, args.out / "quickstart.png")


if __name__ == "__main__":
    main()
