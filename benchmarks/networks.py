"""What a deep-learning user would write: batched FISTA and a trained LISTA, in torch."""

from collections.abc import Callable

import torch
from torch import Tensor, nn


def shrink(x: Tensor, threshold: Tensor | float, positive: bool) -> Tensor:
    """The soft threshold."""
    return (x - threshold).relu() if positive else x - x.clamp(-threshold, threshold)


def whitener(F: Tensor) -> Tensor:
    """(M, M) T, which makes the rows of T F orthonormal, but for those that F hardly sees."""
    values, vectors = torch.linalg.eigh(F @ F.T)
    return vectors.T * (values + 1e-3 * values.mean()).rsqrt()[:, None]


class FISTA(nn.Module):
    """Accelerated proximal gradient descent on the Lasso (Beck and Teboulle, 2009).

    The penalty falls geometrically to its last value over half of the steps, which saves many.
    """

    def __init__(self, F: Tensor, positive: bool, whiten: bool) -> None:
        super().__init__()
        T = whitener(F) if whiten else torch.eye(len(F)).to(F)
        self.T = T / torch.linalg.eigvalsh((T @ F) @ (T @ F).T)[-1].sqrt()
        self.F, self.positive = self.T @ F, positive

    def forward(self, y: Tensor, penalty: float, steps: int) -> Tensor:
        """`penalty` is a share of the mean one at which w would be zero."""
        y = y @ self.T.T
        x = z = y.new_zeros(len(y), self.F.shape[1])
        top = float((y @ self.F).abs().amax(-1).mean())
        for k in range(steps):
            threshold = top * penalty ** min(1, 2 * (k + 1) / steps)
            old, x = (
                x,
                shrink(z.addmm(y.addmm(z, self.F.T, alpha=-1), self.F), threshold, self.positive),
            )
            z = x.lerp(old, -k / (k + 3))
        return x


class LISTA(nn.Module):
    """Learned ISTA (Gregor and LeCun, 2010), with the weights of the layers tied to F.

    All layers share one learned matrix. Each has its own step, threshold and momentum.
    """

    def __init__(self, F: Tensor, positive: bool, y: Tensor, depth: int) -> None:
        super().__init__()
        T = whitener(F)
        back = T.T @ (T @ F)
        self.F, self.positive, self.size = F, positive, float(back.square().mean().sqrt())
        self.back = nn.Parameter(back / self.size)
        top = (y @ back).abs().amax(-1).mean().log()
        self.log_threshold = nn.Parameter(top + torch.linspace(-1, -4, depth).to(F))
        self.log_step = nn.Parameter(F.new_zeros(depth))
        self.momentum = nn.Parameter(F.new_full((depth,), 0.3))

    def forward(self, y: Tensor) -> Tensor:
        x = z = y.new_zeros(len(y), self.F.shape[1])
        for step, threshold, momentum in zip(
            self.log_step.exp(), self.log_threshold.exp(), self.momentum, strict=True
        ):
            error = (step * self.size) * y.addmm(z, self.F.T, alpha=-1)
            old, x = x, shrink(z.addmm(error, self.back), step * threshold, self.positive)
            z = x.lerp(old, -momentum)
        return x

    def fit(self, loss: Callable[[nn.Module], Tensor], steps: int) -> "LISTA":
        """Descend the logarithm of a loss, which draws a fresh batch on each call."""
        scalars = [self.log_threshold, self.log_step, self.momentum]
        optimizer = torch.optim.Adam(
            [{"params": scalars, "lr": 0.05}, {"params": [self.back], "lr": 0.003}]
        )
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        for _ in range(steps):
            optimizer.zero_grad()
            loss(self).log().backward()
            nn.utils.clip_grad_norm_(self.parameters(), 1.0)
            optimizer.step()
            schedule.step()
        return self.requires_grad_(False)
