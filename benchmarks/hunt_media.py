"""Hunt for silent failures among pictures and dictionaries. Each case is drawn from its number."""

import random
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import skimage
import torch
from torch import Tensor
from torch.fft import fftfreq, irfft2, rfft2, rfftfreq
from torch.nn.functional import avg_pool2d, normalize

import torch_csep as csep
from torch_csep.estimators import SpikeAndSlabDictionary

from .harness import Rows, Run, main

PICTURES, DICTIONARIES = 120, 48
OPERATORS = "identity", "blur", "missing pixels", "hole", "downsampling", "edges", "grey", "mosaic"
ORDERS = "fit", "fit, partial_fit", "partial_fit", "partial_fit, fit", "resumed"
# A picture fails if it is so many dB behind the best linear answer, and a dictionary if it has
# found under this share of the atoms.
BEHIND, LEAST_FOUND = 0.5, 0.8

Function = Callable[[Tensor], Tensor]


def _operator(kind: str, like: Tensor) -> Function:
    """A linear map of (C, H, W) pictures."""
    channels, height, width = like.shape
    rows, columns = torch.arange(height)[:, None], torch.arange(width)
    gain = (-20 * (fftfreq(height)[:, None] ** 2 + rfftfreq(width) ** 2)).exp()
    kept = {
        "missing pixels": torch.rand(height, width) < random.choice([0.3, 0.9]),
        "hole": ((rows - height // 2).abs() > 3) | ((columns - width // 3).abs() > 4),
        "mosaic": (rows % 2 + columns % 2) == torch.arange(channels)[:, None, None],
    }
    functions: dict[str, Function] = {
        "identity": torch.clone,
        "blur": lambda x: irfft2(rfft2(x) * gain.to(x), (height, width)),
        "downsampling": lambda x: avg_pool2d(x, 2),
        "edges": lambda x: torch.cat([x - x.roll(1, -1), x - x.roll(1, -2)]),
        "grey": lambda x: x.mean(0, keepdim=True),
    }
    return functions.get(kind, lambda x: x * kept[kind])


def _best_ridge(forward: Function, adjoint: Function, y: Tensor, x: Tensor) -> float:
    """The least squared error of ridge regression, over its penalties."""
    errors = []
    for penalty in (1e-4, 1e-3, 1e-2, 0.1):
        found, residual = torch.zeros_like(x), adjoint(y)
        direction, size = residual, residual.square().sum()
        for _ in range(40):  # conjugate gradients
            image = adjoint(forward(direction)) + penalty * direction
            step = (size / (direction * image).sum()).nan_to_num()
            found, residual = found + step * direction, residual - step * image
            size, before = residual.square().sum(), size
            direction = residual + (size / before).nan_to_num() * direction
        errors.append(float((found - x).square().sum()))
    return float(np.nanmin(errors))


def picture(number: int) -> tuple[str, bool, bool]:
    """What was drawn, whether it failed, and whether it warned."""
    random.seed(number)
    torch.manual_seed(number)
    kind, noise_std = OPERATORS[number % len(OPERATORS)], random.choice([0.003, 0.02, 0.1])
    name = random.choice(["astronaut", "coffee", "chelsea", "camera", "coins", "text", "brick"])
    shape, given = (random.randint(16, 56), random.randint(16, 56)), random.random() < 0.5
    x = skimage.transform.resize_local_mean(getattr(skimage.data, name)() / 255, shape)
    dtype = random.choice([torch.float32, torch.float64])
    x = torch.tensor(np.atleast_3d(x), dtype=dtype).movedim(-1, 0)
    forward = _operator(kind, x)

    def adjoint(y: Tensor) -> Tensor:
        return torch.autograd.functional.vjp(forward, x, y)[1]

    y = forward(x) + noise_std * torch.randn_like(forward(x))
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        found = csep.imaging.reconstruct(
            (forward, adjoint), y, x.shape, noise_std if given else None, progress=False
        )
    behind = 10 * ((found.mean - x).square().sum() / _best_ridge(forward, adjoint, y, x)).log10()
    label = f"{kind} of {name}, {tuple(x.shape)}, noise {noise_std}, given {given}: {behind:.1f} dB"
    return label, not behind < BEHIND, bool(told)


def _learned(order: str, y: Tensor, atoms: int, **options: Any) -> Tensor:
    if order == "resumed":
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            options |= {"checkpoint": f"{folder}/run.pt", "progress": False}
            warnings.filterwarnings("ignore", "The dictionary was still improving")
            csep.learn_dictionary(y, atoms, max_steps=40, **options)
            return torch.as_tensor(csep.learn_dictionary(y, atoms, **options).F)
    model = SpikeAndSlabDictionary(atoms, **options)
    for call in order.split(", "):
        for part in [y] if call == "fit" else y.repeat(8, 1).split(random.choice([50, 3000])):
            getattr(model, call)(part.numpy())
    return torch.tensor(model.components_.T)


def dictionary(number: int) -> tuple[str, bool, bool]:
    """Likewise."""
    random.seed(number)
    torch.manual_seed(number)
    order, rows = ORDERS[number % len(ORDERS)], random.choice(["even", "heavy tails", "loud"])
    m, slab = random.randint(12, 32), random.choice(["gaussian", "nonnegative"])
    atoms, similar, offset = 2 * (2 * m // 3), random.random() < 0.3, random.random() < 0.3
    F = torch.randn(m, atoms)
    F = normalize(F + similar * 1.5 * torch.randn(m, atoms // 2).repeat(1, 2), dim=0)
    w = torch.randn(8000, atoms) * (torch.rand(8000, atoms) < 2 / atoms)
    y = (w.abs() if slab == "nonnegative" else w) @ F.T + 0.02 * torch.randn(8000, m)
    sizes = {
        "heavy tails": torch.randn(8000, 1).exp(),
        "loud": 1 + 99 * (torch.rand(8000, 1) < 0.01),
    }
    y = (y * sizes.get(rows, 1) + 3 * offset) * 10 ** random.uniform(-3, 3)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "A few rows")
        learned = _learned(order, y, atoms, slab=slab, offset=offset)
    share = ((F.T @ learned.float()).abs().amax(1) > 0.95).float().mean()
    label = (
        f"{order}, {slab}, {m} x {atoms}, {rows}, similar {similar}, offset {offset}: {share:.0%}"
    )
    return label, not share > LEAST_FOUND, bool(told)


def hunt_media(run: Run) -> Rows:
    """Counts of cases. A failure is silent if its call gave no warning."""
    yield "", "Cases", "Failures", "Silent failures"
    for draw, count in ((picture, PICTURES), (dictionary, DICTIONARIES)):
        counts: Counter[str] = Counter()
        for number in range(1 if run.quick else count):
            label, failed, warned = draw(number)
            counts.update(cases=1, failed=failed, silent=failed and not warned)
            if failed:
                print(f"{draw.__name__} {number}, {'warned' if warned else 'silent'}: {label}")
        yield draw.__name__, counts["cases"], counts["failed"], counts["silent"]


TABLES = [hunt_media]

if __name__ == "__main__":
    main(__doc__, TABLES)
