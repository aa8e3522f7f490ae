"""The decoder as a trainable module."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from . import ep
from ._checks import ArrayLike, as_tensor, check_parameter, require, require_finite
from ._inputs import batch_shape_of, checked_prior, shape_of
from ._legacy import upgraded_options
from ._operator import Operator, as_matrix
from ._session import DAMPING, MAX_ITER, checked_options
from .distributions import family_of
from .distributions.gated import GatedDistribution
from .inference import run_solve
from .posterior import Posterior

LEARNABLE = ("rho", "scale", "noise_std", "F", "prior")


class EPLayer(nn.Module):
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
        method, tol, max_iter, damping, real_signal: As for `solve`.
        callback: As for `solve`. It is the attribute `callback`, which copies and pickles omit.
    """

    F: Tensor | Operator
    rho_logit: Tensor
    log_scale: Tensor
    log_noise_std: Tensor
    weight_logits: Tensor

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
        method: str = "auto",
        tol: float | None = None,
        max_iter: int = MAX_ITER,
        damping: float = DAMPING,
        callback: ep.Callback | None = None,
        real_signal: bool = False,
    ) -> None:
        super().__init__()
        self._learn = (learn,) if isinstance(learn, str) else tuple(learn)
        self._own_prior = None if prior is None else _own(prior, rho, scale, slab, self._learn)
        fields = ep.named_tensors(self._own_prior, "prior")
        if prior is None and "prior" in self._learn:
            raise ValueError('learn="prior" is for a prior of your own. Learn "rho" and "scale".')
        if unknown := [name for name in self._learn if name not in (*LEARNABLE, *fields)]:
            raise ValueError(
                f"learn takes any of {', '.join(map(repr, LEARNABLE))}, but not {unknown[0]!r}."
            )
        if weights is not None and slab != "mixture":
            raise ValueError(
                'weights are for the components of a mixture. Pass slab="mixture" too.'
            )
        self._slab, self._options = (
            slab,
            checked_options(method, tol, max_iter, damping, real_signal),
        )
        self._cache, self.callback = ep.WhiteningCache(), callback

        like = self._register_matrix(F)
        mixture = {"weights": 1.0 if weights is None else weights} if slab == "mixture" else {}
        built_in = family_of(slab)(rho=rho, scale=scale, **mixture, validate_args=True)
        values, noise = built_in._given, as_tensor("noise_std", noise_std)
        check_parameter("noise_std", noise)
        prior_shape = shape_of(self._own_prior or built_in)
        batch_shape_of(tuple(self.F.shape), None, prior_shape, tuple(noise.shape))
        if "rho" in self._learn:
            inside = (values["rho"] > 0) & (values["rho"] < 1)
            require("rho", values["rho"], inside, "strictly between 0 and 1 to be learned")
        if "noise_std" in self._learn:
            require(
                "noise_std",
                noise,
                (noise > 0) & noise.isfinite(),
                "finite and positive to be learned",
            )
        if prior is None:
            self._register("rho_logit", values["rho"].double().logit().to(like), "rho")
            self._register("log_scale", values["scale"].double().log().to(like), "scale")
        self._register("log_noise_std", noise.double().log().to(like), "noise_std")
        if mixture:
            self._register("weight_logits", values["weights"].double().log().to(like), "rho")
        for name, value in fields.items():
            value = ep.cast(value, like.dtype).to(like.device)
            self._register(name.replace(".", "_"), value, name if name in self._learn else "prior")

    def _register_matrix(self, F: ArrayLike | Operator) -> Tensor:
        """Store F, and return a tensor of the dtype and device for all else."""
        F = as_matrix(F)
        if isinstance(F, Operator):
            if "F" in self._learn:
                raise ValueError(
                    'An operator cannot be learned. Remove "F" from learn, or pass a matrix.'
                )
            self.F = F
            return torch.empty(0, device=next((x.device for x in F.buffers()), None))
        matrix = F
        if matrix.dim() < 2:
            raise ValueError(f"F must be (..., M, N), but it has shape {tuple(matrix.shape)}.")
        require_finite("F", matrix)
        matrix = matrix.to(torch.promote_types(matrix.dtype, torch.float32))
        self._register("F", matrix, "F")
        return matrix.real

    def _register(self, attribute: str, value: Tensor, name: str) -> None:
        value = value.detach().clone(memory_format=torch.contiguous_format)
        if name in self._learn:
            setattr(self, attribute, nn.Parameter(value))
        else:
            self.register_buffer(attribute, value)

    @property
    def rho(self) -> Tensor:
        """The probability of a non-zero."""
        return self.rho_logit.sigmoid()

    @property
    def scale(self) -> Tensor:
        """The slab's standard deviation, in the units of w."""
        return self.log_scale.exp()

    @property
    def noise_std(self) -> Tensor:
        """The noise's standard deviation, in the units of y."""
        return self.log_noise_std.exp()

    @property
    def prior(self) -> ep.Prior:
        """The prior at the current values, with gradients to those that are learned."""
        if self._own_prior is not None:
            names = ep.named_tensors(self._own_prior, "prior")
            fields = {name: getattr(self, name.replace(".", "_")) for name in names}
            return ep.with_tensors(self._own_prior, fields, "prior")
        mixture = {"weights": self.weight_logits.exp()} if self._slab == "mixture" else {}
        return family_of(self._slab)(
            logits=self.rho_logit, scale=self.scale, **mixture, validate_args=False
        )

    @torch.compiler.disable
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
        posterior: Posterior = run_solve(
            self.F,
            y,
            self.prior,
            self.noise_std,
            self._options,
            init,
            self.callback,
            self._cache,
            mask,
            evidence=return_posterior,
        )
        return posterior if return_posterior else posterior.mean

    def extra_repr(self) -> str:
        def show(x: Tensor) -> str:
            return (
                f"{x.item():.4g}"
                if x.numel() == 1 and not x.is_meta
                else f"<{' x '.join(map(str, x.shape))}>"
            )

        m, n = self.F.shape[-2:]
        shown = LEARNABLE[:3] if self._own_prior is None else ("noise_std",)
        values = ", ".join(f"{name}={show(getattr(self, name))}" for name in shown)
        choices = f"learn={self._learn}, slab={self._slab!r}, method={self._options['method']!r}"
        return f"M={m}, N={n}, {values}, {choices}"

    def __getstate__(self) -> dict[str, Any]:
        """A copy gets no callback: its calls would be mixed into the original's log."""
        return super().__getstate__() | {"callback": None, "_cache": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        fresh = {"_cache": ep.WhiteningCache()}
        super().__setstate__({"_own_prior": None} | upgraded_options(state) | fresh)


def _own(prior: ep.Prior, rho: Any, scale: Any, slab: str, learn: tuple[str, ...]) -> ep.Prior:
    """A user's prior without its graph, once nothing contradicts it."""
    if isinstance(prior, GatedDistribution):
        raise TypeError("Give a built-in prior to the layer as rho, scale and slab.")
    defaults = all(isinstance(x, float) for x in (rho, scale)) and (rho, scale) == (0.1, 1.0)
    if not defaults or slab != "gaussian" or {"rho", "scale"} & set(learn):
        raise ValueError('prior replaces rho, scale and slab. Leave them out, and learn "prior".')
    return ep.map_tensors(Tensor.detach, checked_prior(prior))
