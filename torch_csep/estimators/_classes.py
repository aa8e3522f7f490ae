"""What the classifier adds to signs: weights on the rows, and more than two classes."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, pad
from torch.special import log_ndtr

from .. import ep

# The precision of the prior on how much each class leans on another one's margin.
PENALTY = 2.0


@dataclass(frozen=True)
class WeightedProbit(ep.Likelihood):
    """Phi(y x) to the power `weight`, for y of +1 or -1."""

    weight: Tensor

    def _moments(self, y: Tensor, mean: Tensor, var: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """By the trapezoid rule, around the moments under the nearest plain probit."""
        weight, mean = self.weight, y * mean
        half = torch.special.ndtri(0.5 ** (1 / weight)).clamp_min(0)
        total = var + 1 / weight
        _, first, second = ep.positive_part(mean - half, total)
        share = var / total
        steps = torch.linspace(-7, 7, 41, device=y.device)[:, None, None]
        std = (share * (1 / weight + share * second)).sqrt()
        x = mean + share * (first + half - mean) + std * steps
        log_mass = weight * log_ndtr(x) + ep.log_normal(x - mean, var)
        mass = log_mass.softmax(0)
        centre = (mass * x).sum(0)
        spread = (mass * (x - centre) ** 2).sum(0)
        return log_mass.logsumexp(0) + (std * (steps[1] - steps[0])).log(), y * centre, spread

    def tilt(self, y: Tensor, mean: Tensor, var: Tensor) -> tuple[Tensor, Tensor]:
        return self._moments(y, mean, var)[1:]

    def log_normalizer(self, y: Tensor, mean: Tensor, var: Tensor) -> Tensor:
        return self._moments(y, mean, var)[0]


def left_out_margins(signs: Tensor, weight: Tensor, mean: Tensor, var: Tensor) -> Tensor:
    """(K, M) the margin of each row had it been left out, from its posterior moments.

    These are EP's cavities: those that the row's likelihood turns into the given moments.
    """
    likelihood = WeightedProbit(weight)
    centre = mean
    width = var.clamp_min(1e-12)
    for _ in range(12):
        tilted, spread = likelihood.tilt(signs, centre, width)
        precision = (1 / var - 1 / spread + 1 / width).clamp_min(0.2 / var)
        width = 1 / precision.clamp_max(1e12)
        centre = centre + (mean - tilted)
    return centre / (1 + width).sqrt()


def multinomial(margins: Tensor, labels: Tensor, weight: Tensor) -> tuple[Tensor, float]:
    """(K + 1, K) the multinomial logistic regression of the labels on (M, K) margins and on one.

    It is shrunk towards the same slope for each class on its own margin. That slope stays positive:
    among few rows, leaving one out can turn its margin against its own class. The second result is
    the loss.
    """
    count = margins.shape[1]
    rows = pad(margins, (0, 1), value=1.0)
    own = torch.eye(count + 1, count, dtype=rows.dtype)
    with torch.inference_mode(False), torch.enable_grad():
        rows = rows.clone()
        labels = labels.clone()
        weight = weight.clone()
        slope, rest = (
            torch.zeros(x, dtype=rows.dtype, requires_grad=True) for x in ((), own.shape)
        )
        optimiser = torch.optim.LBFGS([slope, rest], max_iter=200, line_search_fn="strong_wolfe")

        def mixing() -> Tensor:
            return 2 * ((slope + rest) / 2).exp() * own + rest * (1 - own)

        def loss() -> Tensor:
            optimiser.zero_grad()
            each = cross_entropy(rows @ mixing(), labels, reduction="none")
            total = (each @ weight + (slope**2 + PENALTY * rest.square().sum()) / 2) / weight.sum()
            total.backward()
            return total

        optimiser.step(loss)
        return mixing().detach(), loss().item()
