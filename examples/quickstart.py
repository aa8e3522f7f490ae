"""Recover a recorded ECG of 1024 samples from 256 random measurements."""

import matplotlib.pyplot as plt
import pywt
import torch
from common import arguments, save

import torch_csep as csep


def main() -> None:
    args = arguments(__doc__)
    ecg = torch.tensor(pywt.data.ecg(), dtype=torch.float64)[: 256 if args.quick else None]
    ecg, n = ecg - ecg.mean(), len(ecg)

    # The ECG is not sparse, but its wavelet coefficients nearly are: ecg = basis @ w.
    basis = csep.operators.Wavelet(n, "db4")(torch.eye(n, dtype=torch.float64)).T
    sensor = csep.problems.matrix(n // 4, n)
    post = csep.fit(sensor @ basis, sensor @ ecg)

    # The part of the ECG that is not sparse is learned as noise, and widens the band.
    estimate, variance = post.predict(basis)
    band = 2 * (variance + post.noise_std**2 * len(sensor) / n).sqrt()
    error = csep.problems.nmse_db(estimate, ecg)
    covered = ((estimate - ecg).abs() < band).double().mean()
    print(f"{len(sensor)} measurements of {n} samples: error {error:.1f} dB")
    print(
        f"learned rho {post.prior.rho.item():.3f}, and the band covers {covered:.0%} of the samples"
    )

    figure, axis = plt.subplots(figsize=(10, 3.4), layout="constrained")
    axis.fill_between(
        range(n), estimate - band, estimate + band, alpha=0.3, label="2 standard deviations"
    )
    axis.plot(ecg, "k", linewidth=0.8, label="recording")
    axis.plot(estimate, linewidth=1, label=f"from {len(sensor)} measurements ({error:.1f} dB)")
    axis.set(xlabel="sample", ylabel="ECG, less its mean", xlim=(0, n))
    figure.legend(loc="outside upper center", ncols=3)
    save(figure, args.out / "quickstart.png")


if __name__ == "__main__":
    main()
