"""Train an encoder, a sparse decoder and a dictionary together, on patches of photographs.

The encoder makes 16 noisy measurements of an 8 x 8 patch. The decoder is EP, LISTA or a TopK
encoder. Each trains for the same time, and is tested on another photograph.
"""

import time
import warnings
from functools import partial

import matplotlib.pyplot as plt
import skimage
import torch
from common import arguments, save, show_table
from sklearn.feature_extraction.image import extract_patches_2d
from torch import Tensor, nn
from torch.nn.functional import mse_loss, normalize

import torch_csep as csep

PIXELS, MEASUREMENTS, ATOMS, NOISE_STD, BATCH = 64, 16, 160, 0.1, 128


class EP(nn.Module):
    """The layer, with a rho and a scale for each atom. Each call replaces its F."""

    def __init__(self, method: str) -> None:
        super().__init__()
        self.layer = csep.EPLayer(
            torch.ones(MEASUREMENTS, ATOMS),
            rho=torch.full((ATOMS,), 0.05),
            scale=torch.ones(ATOMS),
            noise_std=0.2,
            learn=("rho", "scale", "noise_std"),
            method=method,
        )

    def forward(self, F: Tensor, y: Tensor) -> Tensor:
        return torch.func.functional_call(self.layer, {"F": F}, (y,))


class Lista(nn.Module):
    """Eight steps of soft thresholding, with learned thresholds and a learned way back."""

    def __init__(self) -> None:
        super().__init__()
        self.back = nn.Parameter(torch.zeros(MEASUREMENTS, ATOMS))
        self.log_thresholds = nn.Parameter(torch.full((8, ATOMS), -3.0))

    def forward(self, F: Tensor, y: Tensor) -> Tensor:
        back = (F + self.back) / torch.linalg.matrix_norm(F.detach(), 2) ** 2
        w = y.new_zeros(len(y), ATOMS)
        for threshold in self.log_thresholds.exp():
            w = w + (y - w @ F.T) @ back
            w = w - w.clamp(-threshold, threshold)
        return w


class TopK(nn.Linear):
    """One linear map, of which the largest outputs are kept, as in a sparse autoencoder."""

    def __init__(self, count: int) -> None:
        super().__init__(MEASUREMENTS, ATOMS)
        self.count = count

    def forward(self, F: Tensor, y: Tensor) -> Tensor:
        values, places = (scores := super().forward(y)).topk(self.count)
        return torch.zeros_like(scores).scatter(-1, places, values)


class Camera(nn.Module):
    """From a patch to its reconstruction. The encoder's rows have a norm of one."""

    def __init__(self, decoder: nn.Module) -> None:
        super().__init__()
        self.encoder = nn.Parameter(torch.randn(MEASUREMENTS, PIXELS))
        self.dictionary = nn.Parameter(torch.randn(PIXELS, ATOMS) / PIXELS**0.5)
        self.decoder = decoder

    def forward(self, x: Tensor) -> Tensor:
        encoder = normalize(self.encoder, dim=1)
        y = x @ encoder.T
        w = self.decoder(encoder @ self.dictionary, y + NOISE_STD * torch.randn_like(y))
        return w @ self.dictionary.T


# Each decoder, and the best of the learning rates 0.003, 0.01, 0.03 and 0.1 for it.
DECODERS = {
    "EP": (partial(EP, "auto"), 0.03),
    "EP, tied": (partial(EP, "tied"), 0.03),
    "LISTA": (Lista, 0.03),
    "TopK, 16": (partial(TopK, 16), 0.01),
}


def patches(count: int, *names: str) -> Tensor:
    """So many of each of scikit-image's photographs, without their means."""
    pictures = (getattr(skimage.data, name)() for name in names)
    grey = (skimage.color.rgb2gray(x) if x.ndim == 3 else x / 255 for x in pictures)
    cut = (extract_patches_2d(x, (8, 8), max_patches=count, random_state=0) for x in grey)
    rows = torch.cat([torch.tensor(x).flatten(1) for x in cut]).float()
    return 10 * (rows - rows.mean(1, keepdim=True))


def train(
    camera: Camera, rows: Tensor, test: Tensor, rate: float, budget: float
) -> tuple[dict[float, float], int]:
    """The test error at ten times within `budget` seconds of training, and the count of steps."""
    optimiser = torch.optim.Adam(camera.parameters(), rate)
    camera(rows[:BATCH]).sum().backward()  # a first call may compile kernels
    curve, seconds, steps = {}, 0.0, 0
    while seconds < budget:
        start = time.perf_counter()
        optimiser.param_groups[0]["lr"] = rate * min(1, 2 - 2 * seconds / budget)
        x = rows[torch.randint(len(rows), (BATCH,))]
        optimiser.zero_grad()
        mse_loss(camera(x), x).backward()
        optimiser.step()
        if rows.is_cuda:
            torch.cuda.synchronize()
        seconds, steps = seconds + time.perf_counter() - start, steps + 1
        if seconds >= min(1, (len(curve) + 1) / 10) * budget:
            with torch.no_grad():
                curve[seconds] = csep.problems.nmse_db(camera(test), test)
    return curve, steps


def main() -> None:
    args = arguments(__doc__)
    torch.set_num_threads(1)  # as in the benchmarks
    warnings.simplefilter("ignore", csep.ConvergenceWarning)  # the first steps leave a few signals
    rows = patches(10_000, "astronaut", "coffee", "chelsea").to(args.device)
    test = patches(200 if args.quick else 2000, "camera").to(args.device)
    budgets = (1,) if args.quick else (3, 20)
    figure, axis = plt.subplots(figsize=(8, 3.5), layout="constrained")
    table = [["Decoder", *(f"Error after {x} s, dB" for x in budgets), "Steps in a second"]]
    for name, (decoder, rate) in DECODERS.items():
        errors = []
        for budget in budgets:
            torch.manual_seed(0)
            curve, steps = train(Camera(decoder()).to(args.device), rows, test, rate, budget)
            errors.append(f"{curve[max(curve)]:.2f}")
        axis.plot(curve.keys(), curve.values(), ".-", label=name)
        table.append([name, *errors, f"{steps / budget:.0f}"])
    show_table(table, args.out / "camera.md")
    axis.set(xlabel="seconds of training", ylabel="error on another photograph, dB")
    axis.legend()
    save(figure, args.out / "camera.png")


if __name__ == "__main__":
    main()
