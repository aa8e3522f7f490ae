"""Matrices with structure, as in imaging, radar and coding."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_csep import problems

# The share of non-zeros and the noise at which each kind is tried.
STRUCTURED = {
    "low-pass": (0.1, 0.01),
    "resampling": (0.1, 0.01),
    "Reed-Muller": (0.1, 0.01),
    "banded": (0.1, 0.01),
    "blocks": (0.1, 0.01),
    "blur": (0.06, 0.01),
    "spike waveform": (0.06, 0.03),
    "over-complete DCT": (0.06, 0.03),
}


def structured(kind: str, m: int, n: int, seed: int = 0) -> Tensor:
    """(m, n) with columns of norm one. "Reed-Muller" is best with a power of two for m."""
    row, column = torch.arange(m).double()[:, None], torch.arange(n).double()
    apart = (row + 0.5) * n / m - (column + 0.5)  # in columns
    if kind in ("low-pass", "over-complete DCT"):
        frequency, place = (row, column) if kind == "low-pass" else (column, row)
        F = (math.pi / n * frequency * (place + 0.5)).cos()
    elif kind == "resampling":
        F = (1 - apart.abs() / max(1, 0.9 * n / m)).clamp_min(0)
    elif kind == "blur":
        F = (-0.5 * (apart / 1.5) ** 2).exp()
    elif kind == "spike waveform":  # Ricker's wavelet
        F = (1 - (apart / 2) ** 2) * (-0.5 * (apart / 2) ** 2).exp()
    elif kind == "banded":
        F = problems.matrix(m, n, seed=seed) * (apart.abs() < 12)
    elif kind == "blocks":
        F = problems.matrix(m, n, seed=seed) * (4 * row // m == 4 * column // n)
    else:
        F = _reed_muller(m, n)
    return normalize(F, dim=0)


def _reed_muller(m: int, n: int) -> Tensor:
    """Walsh functions. Each further m of them are multiplied by the signs of a quadratic form."""
    places = torch.arange((m - 1).bit_length())
    rows, columns = (x[:, None] >> places & 1 for x in (torch.arange(m), torch.arange(n) % m))
    forms = [(rows[:, :-k] * rows[:, k:]).sum(-1) for k in range(1, -(-n // m))]
    quadratic = torch.stack([0 * rows[:, 0], *forms], -1)[:, torch.arange(n) // m]
    return 1.0 - 2 * ((rows @ columns.T + quadratic) % 2).double()


def planted(kind: str, batch: int, seed: int = 0, n: int = 256) -> problems.Problem:
    """A problem of this kind in float32. A low-pass or resampling F is nearly square."""
    rho, noise_std = STRUCTURED[kind]
    F = structured(kind, 4 * n // 5 if kind in ("low-pass", "resampling") else n // 2, n, seed)
    w = problems.signal(n, rho, batch=batch, seed=seed + 1)
    noise = torch.randn(batch, len(F), generator=torch.Generator().manual_seed(seed + 2))
    return problems.Problem(F.float(), (w @ F.T + noise_std * noise).float(), w.float())
