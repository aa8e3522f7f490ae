"""The decoder as a trainable module."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from . import ep
from ._call.decoder import Decoder
from ._call.offsets import RowOffsets
from ._call.session import DAMPING, MAX_ITER, Request, checked_options
from ._input.checks import ArrayLike, as_tensor
from ._interop.legacy import upgraded_options
from ._interop.torch import eager, is_autocast, plain_arithmetic
from .inference import run_solve
from .operators import Operator
from .posterior import Posterior


class EPLayer(Decoder):
    """A layer that recovers a sparse w (..., N) from measurements y = F w + noise (..., M).

    It runs `solve`, and returns the mean. Gradients reach y and everything named in `learn`.

    The `state_dict` holds `F`, `rho_logit`, `log_scale` and `log_noise_std`, and `weight_logits`
    for a mixture. Those named in `learn` are parameters and the rest are buffers.

    Args:
        F: (..., M, N) the measurement matrix, which is copied, or an `Operator`. A large sparse
            matrix stays sparse, unless it is learned.
        rho: The probability of a non-zero. It broadcasts to (..., N).
        scale: The standard deviation of the non-zeros, in the units of w. It broadcasts to
            (..., N), or to (..., N, K) for a mixture.
        noise_std: The noise's standard deviation in the units of y. It broadcasts to (..., M).
        learn: Any of "rho", "scale", "noise_std" and "F". "rho" includes a mixture's weights.
            With `prior`, "prior" learns all its fields and "prior.name" one of them.
        slab: The distribution of the non-zeros: "gaussian", "nonnegative" or "mixture".
        weights: (..., K) the weights of a mixture's components, equal by default.
        prior: A `Prior` of your own, in place of `rho`, `scale` and `slab`. Its tensor fields are
            copied, and stored as `prior_<name>`. They are learned without constraints.
        likelihood: As for `solve`. Its tensor fields are stored as `likelihood_<name>`, and `learn`
            takes "likelihood" or "likelihood.name". Those of `Outliers` are stored unconstrained.
        offset: A constant that y holds beside F w. It broadcasts to (..., M), and is stored as
            the buffer `offset`.
        joint: As for `solve`.
        method: As for `solve`.
        tol: As for `solve`.
        max_iter: As for `solve`.
        damping: As for `solve`.
        real_signal: As for `solve`.
        callback: As for `solve`. It is the attribute `callback`, which copies and pickles omit.
        device: Of the state, as for `nn.Linear`. By default it is that of F.
        dtype: Likewise.

    Examples:
        >>> F, y, w = csep.problems.draw(40, 80, rho=0.1, noise_std=0.02)
        >>> layer = csep.EPLayer(F, rho=0.5, noise_std=0.02, learn="rho")
        >>> layer(y, return_posterior=True).free_energy.backward()
        >>> bool(layer.rho_logit.grad > 0)  # so a step of descent lowers rho
        True
    """

    def __init__(
        self,
        F: ArrayLike | Operator,
        rho: ArrayLike = 0.1,
        scale: ArrayLike = 1.0,
        noise_std: ArrayLike = 0.0,
        *,
        learn: str | Iterable[str] = (),
        slab: str = "gaussian",
        weights: ArrayLike | None = None,
        prior: ep.Prior | None = None,
        likelihood: ep.Likelihood | None = None,
        offset: ArrayLike | None = None,
        joint: bool = False,
        method: str = "auto",
        tol: float | None = None,
        max_iter: int = MAX_ITER,
        damping: float = DAMPING,
        callback: ep.Callback | None = None,
        real_signal: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(
            F, rho, scale, noise_std, learn, slab, weights, prior, device, dtype, offset, likelihood
        )
        self._joint = joint
        self._options = checked_options(method, tol, max_iter, damping, real_signal)
        self._cache, self.callback = ep.Cache(), callback

    @eager
    def forward(
        self,
        y: ArrayLike,
        *,
        mask: ArrayLike | None = None,
        return_posterior: bool = False,
        init: Posterior | None = None,
        prior: ep.Prior | None = None,
        noise_std: ArrayLike | None = None,
    ) -> Tensor | Posterior:
        """Decode y (..., M). Returns the mean (..., N), or the whole `Posterior` on request.

        `mask` is false where a measurement is missing. `init` is a posterior to start from.
        `prior` and `noise_std` are as for `solve`. They replace the layer's own in this call, and
        gradients reach whatever made them.

        Under autocast, a signal whose y has overflowed gets NaN, so that a `GradScaler` can skip
        the step. Elsewhere that is an error.
        """
        given = y
        if (offset := self._buffers.get("offset")) is not None:
            y = y if isinstance(y, Tensor) else as_tensor("y", y).to(offset.device)
            y = y - offset if y.shape[-1:] == self.F.shape[-2:-1] else y
        with plain_arithmetic():
            prior = self.prior if prior is None else prior
            noise_std = self.noise_std if noise_std is None else noise_std
            likelihood = self.likelihood
        request = Request(
            self.callback,
            mask,
            likelihood=likelihood,
            joint=self._joint,
            cache=self._cache,
            evidence=return_posterior,
            mean_only=not return_posterior,
            trains=self.training and torch.is_grad_enabled(),
            may_overflow=is_autocast(y),
        )
        posterior = run_solve(self.F, y, prior, noise_std, self._options, request, init)
        if not return_posterior:
            mean = posterior if isinstance(posterior, Tensor) else posterior.mean
            return self._like_input(mean, given)
        if offset is None:
            return posterior
        offsets = RowOffsets.of_layer(self.F, offset, posterior.mean)
        return replace(posterior, _internals=replace(posterior._internals, offsets=offsets))

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, method={self._options['method']!r}"

    def __getstate__(self) -> dict[str, Any]:
        """A copy gets no callback: its calls would be mixed into the original's log."""
        return super().__getstate__() | {"callback": None, "_cache": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        fresh = {"_cache": ep.Cache()}
        newer = {"_own_prior": None, "_likelihood": None, "_joint": False}
        super().__setstate__(newer | upgraded_options(state) | fresh)
        self._bound()
