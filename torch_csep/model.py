"""The distribution of the measurements, with the sparse signal integrated out."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from pyro.poutine.runtime import am_i_wrapped, get_mask
from torch import Tensor
from torch.distributions import constraints
from torch.utils.weak import WeakIdKeyDictionary

from . import ep
from ._call.session import DAMPING, MAX_ITER, Request, checked_options
from ._call.warnings import warn
from ._input.checks import ArrayLike, as_mask, as_tensor, check_parameter, require_finite
from ._input.flatten import batch_shape_of, checked_prior, map_prior, shape_of
from ._input.foreign import as_matrix
from ._input.likelihood import checked_likelihood, with_shape_of
from ._input.operator import checked_map, to_dense
from ._interop.legacy import upgraded_options
from ._interop.pyro import has_open_plate, with_event_dim
from ._interop.torch import refuse_tracing
from .distributions.gated import GatedDistribution
from .inference import run_solve
from .likelihoods import Quantized
from .operators import Operator
from .posterior import Posterior

_CACHES = WeakIdKeyDictionary()

COUNTS_TWICE = (
    "With per_signal=True, the last dimension of the prior counts as {n} separate signals, so y is "
    "counted {n} times. If it holds one value for each feature, leave per_signal out."
)
NOT_SMOOTH = (
    "EP has no stable fixed point for some signals, so log_prob can jump there, and its gradient "
    "is rough. NUTS may then stall or be biased. Use SVI with smooth=False, or let "
    'torch_csep.fit learn the values with method="gibbs".'
)


class SparseLinearModel(TorchDistribution):
    """y = F w + noise, where w is drawn from `prior`. Its event shape is (M,).

    Observe y under it, and SVI or NUTS can infer rho, the noise, or anything upstream of F.

    Args:
        F: (..., M, N) the measurement matrix, or an `Operator`.
        prior: A built-in prior or a `Prior` of your own. Its parameters broadcast to (..., N).
        noise_std: The noise's standard deviation in the units of y. It broadcasts to (..., M).
        mask: (..., M) false where a measurement is missing. There y may hold NaN.
        per_signal: Whether the prior, the likelihood and `noise_std` hold one value for each
            signal, and so have only batch dimensions. Use it when Pyro samples them: they are then
            right under any plate and with vectorised particles. Leave it out if a value differs by
            feature.
        likelihood: As for `solve`.
        method: As for `solve`.
        tol: As for `solve`.
        max_iter: As for `solve`.
        damping: As for `solve`.
        callback: As for `solve`.
        real_signal: As for `solve`.
        smooth: Whether `log_prob` must be smooth to many digits, as NUTS needs. It then sweeps as
            `method="full"` does, and warns where that finds no fixed point. For SVI, pass False.
            It then takes the steps of `solve`, which are faster on all but small problems.
        validate_args: Whether to check the parameters now. `log_prob` always does.

    Examples:
        >>> F, y, w = csep.problems.draw(40, 80, rho=0.1, noise_std=0.02)
        >>> prior = csep.SpikeAndSlab(torch.tensor([0.02, 0.1, 0.5]))
        >>> int(csep.SparseLinearModel(F, prior, 0.02, per_signal=True).log_prob(y).argmax())
        1
    """

    arg_constraints: ClassVar = {}
    support = constraints.real_vector
    has_rsample = False

    def __init__(
        self,
        F: ArrayLike | Operator,
        prior: ep.Prior,
        noise_std: ArrayLike = 0.0,
        *,
        mask: ArrayLike | None = None,
        likelihood: ep.Likelihood | None = None,
        per_signal: bool = False,
        method: str = "auto",
        tol: float | None = None,
        max_iter: int = MAX_ITER,
        damping: float = DAMPING,
        callback: ep.Callback | None = None,
        real_signal: bool = False,
        validate_args: bool | None = None,
        smooth: bool = True,
    ) -> None:
        refuse_tracing()
        self.F = as_matrix(F, sparse=method != "full")
        placed = partial(with_event_dim, per_signal=per_signal)
        self.prior = checked_prior(prior)
        n = self.F.shape[-1]
        by_feature = per_signal and n > 1 and shape_of(self.prior)[-1:] == (n,)
        self._may_count_twice = by_feature and am_i_wrapped() and not has_open_plate(n)
        if per_signal or am_i_wrapped():
            self.prior = map_prior(placed, self.prior)
        self.noise_std = placed(-1, as_tensor("noise_std", noise_std))
        self.likelihood = checked_likelihood(likelihood)
        if not isinstance(likelihood, Quantized):
            self.likelihood = ep.map_tensors(partial(placed, -1), self.likelihood)
        self._scored = get_mask() if am_i_wrapped() else None
        self._options = checked_options(method, tol, max_iter, damping, real_signal)
        self._smooth = bool(smooth)
        self._callback, self._cache = callback, ep.Cache()
        if isinstance(F, (Tensor, np.ndarray)):  # a model function builds us anew at each step
            self._cache = _CACHES.setdefault(F, self._cache)
        # `mask` is the name of a method of Pyro's distributions.
        self._observed = None if mask is None else as_mask(mask, self.F.shape[-2])
        observed = None if self._observed is None else tuple(self._observed.shape)
        batch_shape = batch_shape_of(
            tuple(self.F.shape),
            observed,
            shape_of(self.prior),
            with_shape_of(self.likelihood, tuple(self.noise_std.shape)),
        )
        super().__init__(batch_shape, torch.Size(self.F.shape[-2:-1]), validate_args=validate_args)
        if self._validate_args:
            check_parameter("noise_std", self.noise_std)
            if isinstance(self.F, Tensor):
                require_finite("F", self.F)

    def expand(self, batch_shape: Sequence[int], _instance: None = None) -> "SparseLinearModel":
        """The same model with a larger `batch_shape`. F stays shared."""
        expanded = copy.copy(self)
        expanded._cache = self._cache
        expanded.prior = self._prior_of_shape(batch_shape)
        expanded._batch_shape = torch.Size(batch_shape)
        return expanded

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw w from the prior, then y, of shape `sample_shape + batch_shape + (M,)`."""
        with torch.no_grad():
            prior = self._prior_of_shape(self.batch_shape)
            if not hasattr(prior, "sample"):
                raise NotImplementedError(
                    f"To draw y, {type(prior).__name__} needs a method sample(sample_shape) that "
                    "draws w in the shape of its fields. Observing y needs no such method."
                )
            w = prior.sample(sample_shape)
            y = self._measure(w)
            if y.is_complex() and not (w.is_complex() or self._options["real_signal"]):
                raise ValueError(
                    "F is complex. Give the prior a complex loc (0j), or pass real_signal=True."
                )
            y = y + self.noise_std.to(y.real) * torch.randn_like(y)
            return y if self.likelihood is None else self.likelihood.sample(y)

    def log_prob(self, value: Tensor) -> Tensor:
        """EP's estimate of log p(y), in nats. It is deterministic and differentiable."""
        value, n = as_tensor("y", value), self.F.shape[-1]
        if self._may_count_twice and value.shape[-2:-1] != (n,):
            warn(COUNTS_TWICE.format(n=n), UserWarning)
        if self._scored is None or not value.isnan().any():
            return -self._solve(value, density=True).free_energy
        # Pyro's own masks drop signals only once they are scored.
        usable = torch.as_tensor(self._scored, device=value.device)[..., None] | ~value.isnan()
        holed = self.expand(self.batch_shape)
        holed._observed = usable if self._observed is None else usable & self._observed
        return -holed._solve(value, density=True).free_energy

    def mask(self, mask: Tensor | bool) -> TorchDistribution:
        """As in Pyro, where it drops whole signals. Their y may hold NaN."""
        tolerant = self.expand(self.batch_shape)
        tolerant._scored = mask if self._scored is None else self._scored & mask
        return TorchDistribution.mask(tolerant, mask)

    @property
    def mean(self) -> Tensor:
        """E[y], of shape `batch_shape + (M,)`."""
        return self._measure(self._moments()[0])

    @property
    def variance(self) -> Tensor:
        """E|y - E[y]|^2. An operator is written out for it."""
        variance, F = self._moments()[1], self.F
        if isinstance(F, Operator):
            like = self._measure(torch.zeros_like(variance))
            F = to_dense(checked_map(F, like, stacked=False)).to(like.dtype)
        power = ep.abs2(F).to(torch.promote_types(F.real.dtype, variance.dtype))
        signal = (power @ variance.to(power)[..., None])[..., 0]
        return signal + self.noise_std.to(signal) ** 2

    def _moments(self) -> tuple[Tensor, Tensor]:
        if self.likelihood is not None:
            raise NotImplementedError("With a likelihood, estimate mean and variance by sampling.")
        prior = self._prior_of_shape(self.batch_shape)
        if isinstance(prior, GatedDistribution):
            return prior.mean, prior.variance
        return ep.moments_of(prior)[:2]

    def _measure(self, w: Tensor) -> Tensor:
        F = self.F
        if isinstance(F, Operator):
            return F(w.to(next((x.device for x in F.buffers()), w.device)))
        F = F if F.is_floating_point() or F.is_complex() else F.to(w.dtype)
        dtype = F.dtype.to_complex() if w.is_complex() else F.dtype
        return (w.to(F.device, dtype)[..., None, :] @ F.to(dtype).mT)[..., 0, :]

    def posterior(self, y: ArrayLike) -> Posterior:
        """The posterior of w given y (..., M)."""
        return self._solve(y, density=False)

    def _solve(self, y: ArrayLike, *, density: bool) -> Posterior:
        request = Request(
            self._callback,
            self._observed,
            likelihood=self.likelihood,
            cache=self._cache,
            cheapest=not self._smooth,
            density=density,
            proposed=density and not self._validate_args,  # MCMC switches validation off
            trains=torch.is_grad_enabled() if density else None,
        )
        post = run_solve(self.F, y, self.prior, self.noise_std, self._options, request)
        held = any(step.startswith("held") for step in post.route)
        if density and self._smooth and held and (post.status == ep.Status.SETTLED).any():
            warn(NOT_SMOOTH, UserWarning)
        return post

    def _prior_of_shape(self, batch_shape: Sequence[int]) -> ep.Prior:
        shape = (*batch_shape, self.F.shape[-1])
        if isinstance(self.prior, GatedDistribution):
            return self.prior.expand(shape)
        return ep.map_tensors(lambda x: x.expand(shape), self.prior)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cache": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(
            {"_observed": None, "_scored": None, "likelihood": None, "_smooth": True}
            | {"_may_count_twice": False}
            | upgraded_options(state),
            _cache=ep.Cache(),
        )

    def __repr__(self) -> str:
        return f"SparseLinearModel(F: {tuple(self.F.shape)}, prior={self.prior!r})"
