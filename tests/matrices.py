"""Matrices whose columns resemble each other, as real ones do."""

import math

import torch
from torch.nn.functional import normalize

from torch_csep import problems


def moving_averages(m, n):
    """Each column is the mean of three neighbours in a random matrix."""
    return problems.matrix(m, n + 2).unfold(1, 3, 1).mean(-1) * 3**0.5


def gabor_atoms(count=256):
    """Edges and ripples on 8 x 8 pixels, like those that are learned from photographs."""
    generator = torch.Generator().manual_seed(0)
    x, y, angle, pitch, phase = torch.rand(5, count, generator=generator, dtype=torch.float64)
    rows, columns = torch.cartesian_prod(torch.arange(8.0), torch.arange(8.0)).T[..., None]
    down, across = rows - 7 * x, columns - 7 * y
    along = down * (math.pi * angle).cos() + across * (math.pi * angle).sin()
    wave = ((0.5 + 2 * pitch) * along + 2 * math.pi * phase).cos()
    return normalize(wave * (-(down**2 + across**2) / 12).exp(), dim=0)


def measured(F, rho, noise_std, batch, seed=1):
    """y and w under this matrix."""
    w = problems.signal(F.shape[1], rho, batch=batch, seed=seed)
    noise = torch.randn(batch, len(F), generator=torch.Generator().manual_seed(seed))
    return w @ F.T + noise_std * noise, w
