"""What the backward passes take and give. The torch code in `gradients/` defines them."""

from typing import NamedTuple

from torch import Tensor

from ..loop.rule import StepRule

# The tied adjoint makes about as many steps as the forward pass does, under the same rule. A signal
# stops once its move is so many times its first.
RULE, STEPS, DIVERGED = StepRule(first=0.6, largest=0.9), 12, 3.0


class TiedPoint(NamedTuple):
    """Where tied sweeps have ended, and the slope of the loss in the mean."""

    cavity: Tensor
    cavity_var: Tensor
    site: Tensor
    site_var: Tensor
    slope: Tensor
    tol: Tensor  # (B, 1) the share of its first move at which a signal stops


class TiedSlopes(NamedTuple):
    """The slopes of the loss that the tied adjoint finds. The last three serve only that in F."""

    of_mean: Tensor  # (B, N) in the tilted means, at cavities that stay where they are
    of_variance: Tensor  # (B, 1) in the mean of the tilted variances over the profile
    of_noise: Tensor  # (B, 1) in the noise's variance
    of_target: Tensor  # (B, R) in the whitened y
    solved: Tensor | None = None  # (B, R) C^-1 times what the sites leave of the whitened y
    of_solved: Tensor | None = None  # (B, N) in F' times that, under the profile
    of_rows: Tensor | None = None  # (B, R) twice that in the squared norm of each whitened row


def tied_sizes(rows: int, n: int, with_F: bool) -> tuple[int, ...]:
    """The count of columns in each field of `TiedSlopes`."""
    return (n, 1, 1, rows, rows, n, rows) if with_F else (n, 1, 1, rows)


class SetPoint(NamedTuple):
    """An answer, and the slope of the loss in its mean."""

    variance: Tensor
    cavity: Tensor
    cavity_var: Tensor
    slope: Tensor
    precision_of_rows: Tensor  # (B or 1, M or 1) one over the noise's variance, or zero if missing
    strength: Tensor  # (B or 1, N) the squared norm of each column under that precision
    at_fixed_point: Tensor  # (B, 1) false for a mixture of sweeps


class Limits(NamedTuple):
    """The constants of the set's adjoint."""

    doubt: float = 0.2  # a column is in doubt if its site adds so many noise variances to y
    uncapped: float = 0.9  # a negative precision counts by this share
    stable_up_to: float = 1.1  # if the set would be stable even under this one
    difference: float = 1e-3  # the step of central differences, in a cavity's standard deviations


LIMITS = Limits()
