"""The distribution of the measurements, with the sparse signal integrated out."""

import copy
from collections.abc import Sequence
from typing import ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from .._checks import ArrayLike, as_tensor, check_parameter, require_finite
from .._inputs import batch_shape_of
from .._operator import Operator
from .._session import DAMPING, MAX_ITER, Settings
from ..ep.trace import Callback
from ..ep.whitening import WhiteningCache
from ..inference import run_solve
from ..posterior import Posterior
from .gated import GatedDistribution


class SparseLinearModel(TorchDistribution):
    """y = F w + noise, where w is drawn from `prior`. Its event shape is (M,).

    Observe y under it, and SVI or NUTS can infer rho, the noise, or anything upstream of F.

    Args:
        F: (..., M, N) the measurement matrix, or an `Operator`.
        prior: A spike-and-slab distribution whose batch shape broadcasts to (..., N).
        noise_std: The noise's standard deviation in the units of y. It broadcasts to (..., M).
        method, tol, max_iter, damping, callback, real_signal: As for `solve`.
        validate_args: Whether to check the parameters now. `log_prob` always does.
    """

    arg_constraints: ClassVar = {}
    support = constraints.real_vector
    has_rsample = False

    def __init__(
        self,
        F: ArrayLike | Operator,
        prior: GatedDistribution,
        noise_std: ArrayLike = 0.0,
        *,
        method: str = "auto",
        tol: float | None = None,
        max_iter: int = MAX_ITER,
        damping: float = DAMPING,
        callback: Callback | None = None,
        real_signal: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(prior, GatedDistribution):
            raise TypeError(
                "prior must be a spike-and-slab distribution such as SpikeAndSlab(rho=0.1), "
                f"without to_event, but it is a {type(prior).__name__}."
            )
        self.F = F if isinstance(F, Operator) else as_tensor("F", F)
        self.prior, self.noise_std = prior, as_tensor("noise_std", noise_std)
        self._settings = Settings(method, tol, max_iter, damping, real_signal)
        self._callback, self._cache = callback, WhiteningCache()
        batch_shape = batch_shape_of(
            tuple(self.F.shape), None, tuple(prior.batch_shape), tuple(self.noise_std.shape)
        )
        super().__init__(batch_shape, torch.Size(self.F.shape[-2:-1]), validate_args=validate_args)
        if self._validate_args:
            check_parameter("noise_std", self.noise_std)
            if isinstance(self.F, Tensor):
                require_finite("F", self.F)

    def expand(self, batch_shape: Sequence[int], _instance: None = None) -> "SparseLinearModel":
        """The same model with a larger `batch_shape`. F stays shared."""
        expanded = copy.copy(self)
        expanded.prior = self.prior.expand((*batch_shape, self.F.shape[-1]))
        expanded._batch_shape = torch.Size(batch_shape)
        return expanded

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw w from the prior, then y, of shape `sample_shape + batch_shape + (M,)`."""
        with torch.no_grad():
            F, prior = self.F, self.prior.expand((*self.batch_shape, self.F.shape[-1]))
            w = prior.sample(sample_shape)
            complex_data = (
                F.is_complex()
                if isinstance(F, Tensor)
                else F(w.new_zeros(w.shape[-1])).is_complex()
            )
            if complex_data and not (w.is_complex() or self._settings.real_signal):
                raise ValueError(
                    "F is complex. Give the prior a complex loc (0j), or pass real_signal=True."
                )
            if isinstance(F, Tensor):
                F = F if F.is_floating_point() or F.is_complex() else F.to(w.dtype)
                dtype = F.dtype.to_complex() if w.is_complex() else F.dtype
                y = (w.to(F.device, dtype)[..., None, :] @ F.to(dtype).mT)[..., 0, :]
            else:
                y = F(w)
            return y + self.noise_std.to(y.real) * torch.randn_like(y)

    def log_prob(self, value: Tensor) -> Tensor:
        """EP's estimate of log p(y), in nats. It is deterministic and differentiable."""
        return -self.posterior(value).free_energy

    def posterior(self, y: ArrayLike) -> Posterior:
        """The posterior of w given y (..., M)."""
        return run_solve(
            self.F, y, self.prior, self.noise_std, self._settings, None, self._callback, self._cache
        )

    def __repr__(self) -> str:
        return f"SparseLinearModel(F: {tuple(self.F.shape)}, prior={self.prior!r})"
