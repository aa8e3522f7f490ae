"""The decoder as a trainable module."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from . import ep
from ._checks import ArrayLike
from ._decoder import Decoder
from ._legacy import upgraded_options
from ._operator import Operator
from ._session import DAMPING, MAX_ITER, Request, checked_options
from ._torch import eager, plain_arithmetic
from .inference import run_solve
from .posterior import Posterior


class EPLayer(Decoder):
    """Maps measurements y (..., M) to the posterior mean of w (..., N), with exact gradients.

    The `state_dict` holds `F`, `rho_logit`, `log_scale` and `log_noise_std`, and `weight_logits`
    for a mixture. Those named in `learn` are parameters and the rest are buffers.

    Args:
        F: (..., M, N) the measurement matrix, which is copied, or an `Operator`.
        rho: The probability of a non-zero. It broadcasts to (..., N).
        scale: The slab's standard deviation in the units of w. It broadcasts to (..., N), or to
            (..., N, K) for a mixture.
        noise_std: The noise's standard deviation in the units of y. It broadcasts to (..., M).
        learn: Any of "rho", "scale", "noise_std" and "F". "rho" includes a mixture's weights.
            With `prior`, "prior" learns all its fields and "prior.name" one of them.
        slab: "gaussian", "nonnegative" or "mixture".
        weights: (..., K) the weights of a mixture's components, equal by default.
        prior: A `Prior` of your own, in place of `rho`, `scale` and `slab`. Its tensor fields are
            copied, and stored as `prior_<name>`. They are learned without constraints.
        likelihood: As for `solve`. Its tensor fields are stored as `likelihood_<name>`, and `learn`
            takes "likelihood" or "likelihood.name". Those of `Outliers` are stored unconstrained.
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
            F, rho, scale, noise_std, learn, slab, weights, prior, device, dtype, likelihood
        )
        self._joint = joint
        self._options = checked_options(method, tol, max_iter, damping, real_signal)
        self._cache, self.callback = ep.WhiteningCache(), callback

    @eager
    def forward(
        self,
        y: ArrayLike,
        *,
        mask: ArrayLike | None = None,
        return_posterior: bool = False,
        init: Posterior | None = None,
    ) -> Tensor | Posterior:
        """Decode y (..., M). Returns the mean (..., N), or the whole `Posterior` on request.

        `mask` is false where a measurement is missing. `init` is a posterior to start from.
        """
        with plain_arithmetic():
            prior, noise_std, likelihood = self.prior, self.noise_std, self.likelihood
        request = Request(
            self.callback,
            mask,
            likelihood=likelihood,
            joint=self._joint,
            cache=self._cache,
            evidence=return_posterior,
        )
        posterior = run_solve(self.F, y, prior, noise_std, self._options, request, init)
        return posterior if return_posterior else self._like_input(posterior.mean, y)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, method={self._options['method']!r}"

    def __getstate__(self) -> dict[str, Any]:
        """A copy gets no callback: its calls would be mixed into the original's log."""
        return super().__getstate__() | {"callback": None, "_cache": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        fresh = {"_cache": ep.WhiteningCache()}
        newer = {"_own_prior": None, "_likelihood": None, "_joint": False}
        super().__setstate__(newer | upgraded_options(state) | fresh)
        self._bound()
