"""The factorisation of F in C++, and the layouts in which the kernels read a matrix."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...gaussian import whitening
from ...gaussian.whitening import Recipe, Whitening, normalising_profile
from ...linalg.native import call, custom_op, runs_in_cpp
from ...linalg.numerics import precisions
from ...verdict import NO_OVERLAP, sampling_step

# Rows are padded to a multiple of this, which fills whole vectors of any kind.
PANEL = 16
# Beyond so many rows, LAPACK is faster.
MOST_ROWS = 256
# Up to this condition number of the Gram matrix, float32 gives rows that are orthonormal to 1e-5.
SINGLE_CONDITION = 3e3


def whiten_in_cpp(F: Tensor, power: Tensor, recipe: Recipe) -> Whitening | None:
    """As `whiten`, or None if F is large, tall or ill-conditioned.

    On several matrices, it finds eigenvectors sooner than torch finds a triangle.
    """
    count, m, n = F.shape
    if not (runs_in_cpp(F) and m <= min(n, MOST_ROWS) and (recipe.spectral or count > 1)):
        return None
    scales = normalising_profile(power)
    for dtype in precisions(recipe.single and recipe.spectral):
        if found := whiten(F, scales, recipe.equalise and m < n, dtype == torch.float32):
            transform, basis, gain, log_jacobian, profile, kurtosis = found
            # One scale for all columns keeps the variances of a result narrow.
            profile = scales if (profile == scales).all() else profile
            factors = transform.view(count, m, m), basis.view(F.shape), gain, log_jacobian
            return Whitening(scales, *factors, profile, kurtosis)
    return None


@custom_op
def whiten(F: Tensor, scales: Tensor, equalise: bool, single: bool) -> list[Tensor]:
    """The fields of a `Whitening`, or nothing if the precision is too low."""
    count, m, n = F.shape
    sizes = {"transform": m * m, "basis": m * n, "gain": m, "log_jacobian": 1}
    sizes |= {"profile": n, "kurtosis": n}
    out = {name: F.new_empty(count, size) for name, size in sizes.items()}
    arguments = {
        "F": F.contiguous().view(count, -1),
        "scales": scales,
        "matrices": count,
        "m": m,
        "n": n,
        "condition": SINGLE_CONDITION if single else whitening.GRAM_CONDITION,
        "rounds": whitening.EQUALISING_ROUNDS * equalise,
        "unevenness": whitening.UNEVENNESS,
        "extreme": whitening.EXTREME_LEVERAGE,
        "weak": whitening.WEAK_SHARE,
        "no_overlap": NO_OVERLAP,
        "sampling_step": sampling_step(m, n),
    }
    (sound,) = call("whiten", single, count * m * m * n, arguments | out)
    return list(out.values()) if sound else []


@custom_op
def pack(matrices: Tensor, profile: Tensor, transposed: bool, single: bool) -> list[Tensor]:
    """(G, M, N) matrices times sqrt(profile), each as one row of panels: see `Packed` in C++."""
    count, m, n = matrices.shape
    depth, width = (n, m) if transposed else (m, n)
    dtype = torch.float32 if single else torch.float64
    packed = matrices.new_empty(count, depth * (width + -width % PANEL), dtype=dtype)
    given = {"from": matrices.contiguous().view(count, -1), "profile": profile, "to": packed}
    call("pack", single, 0, given | {"matrices": count, "m": m, "n": n, "transposed": transposed})
    return [packed]


def padded_columns(F: Tensor) -> Tensor:
    """Each of the (G, M, N) matrices as one row, which holds its columns one after another."""
    return pad(F.mT, (0, -F.shape[-2] % PANEL)).contiguous().flatten(1)
