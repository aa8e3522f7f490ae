"""Learn how to measure handwritten digits, by training through the decoder.

Each 8 x 8 digit is reduced to 16 noisy numbers. The matrix, each pixel's prior and the noise level
are learned together. To share the work: torchrun --standalone --nproc-per-node 2 examples/digits.py
"""

import os

import matplotlib.pyplot as plt
import torch
from common import arguments, save, show_table
from sklearn.datasets import load_digits
from sklearn.linear_model import Lasso
from torch import Tensor, distributed, nn
from tqdm import trange

import torch_csep as csep
from torch_csep.problems import nmse_db

MEASUREMENTS, NOISE_STD, TRAINING_DIGITS = 16, 0.05, 1400


class Camera(nn.Module):
    """Measures and decodes. Rows keep a norm of one, or training would outshout the noise."""

    def __init__(self) -> None:
        super().__init__()
        self.decoder = csep.EPLayer(
            nn.functional.normalize(csep.problems.matrix(MEASUREMENTS, 64).float()),
            rho=torch.full((64,), 0.5),
            scale=torch.full((64,), 0.7),
            noise_std=NOISE_STD,
            learn=("F", "rho", "scale", "noise_std"),
            slab="nonnegative",
            tol=1e-3,
        )

    def measure(self, digits: Tensor) -> Tensor:
        return digits @ self.decoder.F.T + NOISE_STD * torch.randn(len(digits), MEASUREMENTS)

    def forward(self, digits: Tensor) -> Tensor:
        return self.decoder(self.measure(digits))


@torch.no_grad()
def decode_three_ways(camera: Camera, train: Tensor, test: Tensor) -> dict[str, Tensor]:
    """The layer, Lasso with its best penalty, and the best affine map, on the same measurements."""
    F, y = camera.decoder.F, camera.measure(test)
    lassos = (
        torch.tensor(
            Lasso(alpha, positive=True, fit_intercept=False, max_iter=20_000, tol=1e-3)
            .fit(F, y.T)
            .coef_
        )
        for alpha in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4)
    )
    mean, covariance = train.mean(0), train.T.cov()
    gain = torch.linalg.solve(
        F @ covariance @ F.T + NOISE_STD**2 * torch.eye(len(F)), F @ covariance
    )
    return {
        "layer": camera.decoder(y),
        "Lasso": min(lassos, key=lambda x: nmse_db(x, test)),
        "linear": mean + (y - F @ mean) @ gain,
    }


def train_camera(camera: Camera, digits: Tensor, steps: int, batch: int, rank: int) -> None:
    model = nn.parallel.DistributedDataParallel(camera) if distributed.is_initialized() else camera
    decoder = camera.decoder
    levels = [decoder.rho_logit, decoder.log_scale, decoder.log_noise_std]
    optimizer = torch.optim.Adam(
        [{"params": [decoder.F], "lr": 0.02}, {"params": levels, "lr": 0.05}]
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in trange(steps, disable=rank > 0):
        truth = digits[torch.randint(len(digits), (batch,))]
        optimizer.zero_grad()
        nn.functional.mse_loss(model(truth), truth).backward()
        optimizer.step()
        schedule.step()
        with torch.no_grad():
            decoder.F.copy_(nn.functional.normalize(decoder.F))


def main() -> None:
    args = arguments(__doc__)
    rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    if ranks > 1:
        distributed.init_process_group("gloo")
    torch.manual_seed(rank)
    digits = torch.tensor(load_digits().data, dtype=torch.float32) / 16
    train, test = digits[:TRAINING_DIGITS], digits[TRAINING_DIGITS:][: 20 if args.quick else None]

    camera = Camera()
    before = decode_three_ways(camera, train, test)
    train_camera(camera, train[rank::ranks], 15 if args.quick else 300, 64 // ranks, rank)
    if ranks > 1:
        distributed.destroy_process_group()
    if rank > 0:
        return
    after = decode_three_ways(camera, train, test)

    errors = [
        [name, *(f"{nmse_db(x[name], test):.1f}" for x in (before, after))] for name in before
    ]
    show_table([["Error, dB", "Random matrix", "Learned matrix"], *errors], args.out / "digits.md")
    rows = {"truth": test, "untrained layer": before["layer"]}
    rows |= {f"{name}, learned matrix": x for name, x in after.items()}
    figure, axes = plt.subplots(len(rows), figsize=(7, 4.6), layout="constrained")
    for axis, (name, images) in zip(axes, rows.items(), strict=True):
        axis.imshow(
            torch.cat(images[:12].view(-1, 8, 8).unbind(), 1), cmap="gray_r", vmin=0, vmax=1
        )
        axis.set_title(name, fontsize=9)
        axis.set_axis_off()
    save(figure, args.out / "digits.png")


if __name__ == "__main__":
    main()
