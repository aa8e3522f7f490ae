"""What both layers store: F, the prior and the noise, as parameters or buffers."""

import copy
from collections.abc import Iterable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.distributions import Transform, constraints, transform_to

from .. import ep
from .._input.checks import ArrayLike, as_tensor, check_parameter, require, require_finite
from .._input.flatten import batch_shape_of, checked_prior, shape_of
from .._input.foreign import as_matrix, as_sparse_tensor, is_large_and_sparse
from .._input.likelihood import checked_likelihood
from .._interop.torch import copy_into, is_autocast
from ..distributions import family_of
from ..distributions.gated import GatedDistribution
from ..likelihoods import Clipped, Quantized
from ..operators import Operator
from .warnings import warn

# Stands in for an infinite logarithm in the state, which averaging weights would turn into NaN.
BOUNDLESS = 1e4
HALF = (torch.float16, torch.bfloat16)


class Decoder(nn.Module):
    """The arguments are those of `EPLayer`."""

    _learnable: ClassVar[tuple[str, ...]] = (
        "rho",
        "scale",
        "noise_std",
        "F",
        "prior",
        "likelihood",
    )

    F: Tensor | Operator
    rho_logit: Tensor
    log_scale: Tensor
    log_noise_std: Tensor
    weight_logits: Tensor

    def __init__(
        self,
        F: ArrayLike | Operator,
        rho: ArrayLike,
        scale: ArrayLike,
        noise_std: ArrayLike,
        learn: str | Iterable[str],
        slab: str,
        weights: ArrayLike | None,
        prior: ep.Prior | None,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
        offset: ArrayLike | None,
        likelihood: ep.Likelihood | None = None,
    ) -> None:
        super().__init__()
        self._learn = (learn,) if isinstance(learn, str) else tuple(learn)
        self._first_state: dict[str, Tensor] = {}
        self._default_dtype = torch.get_default_dtype()
        self._own_prior = None if prior is None else _own(prior, rho, scale, slab, self._learn)
        fields = ep.named_tensors(self._own_prior, "prior")
        self._likelihood = ep.map_tensors(Tensor.detach, checked_likelihood(likelihood))
        for name, value in ep.named_tensors(self._likelihood, "likelihood").items():
            fields[name] = self._transform(name).inv(value)
        if "likelihood" in self._learn and not any(
            x.startswith("likelihood") for x in (*fields, *self._held_modules())
        ):
            raise ValueError('learn="likelihood" needs a likelihood that has parameters.')
        limits = isinstance(likelihood, (Clipped, Quantized))
        if limits and any(name.startswith("likelihood") for name in self._learn):
            raise ValueError(
                f"The limits of {type(likelihood).__name__} say what y means, and cannot be "
                'learned. Remove "likelihood" from learn.'
            )
        if prior is None and "prior" in self._learn:
            raise ValueError('learn="prior" is for a prior of your own. Learn "rho" and "scale".')
        known_names = *self._learnable, *fields, *self._held_modules()
        if unknown := [name for name in self._learn if name not in known_names]:
            known = ", ".join(map(repr, self._learnable))
            raise ValueError(f"learn takes any of {known}, but not {unknown[0]!r}.")
        if weights is not None and slab != "mixture":
            raise ValueError(
                'weights are for the components of a mixture. Pass slab="mixture" too.'
            )
        self._slab, like = slab, self._register_matrix(F, device, dtype)
        given = {"F": F, "rho": (rho, weights), "scale": scale, "noise_std": noise_std}
        given |= {"offset": offset, "prior": prior, "likelihood": likelihood}
        _warn_of_cut_graphs(given, self._learn)
        mixture = {"weights": 1.0 if weights is None else weights} if slab == "mixture" else {}
        built_in = family_of(slab)(rho=rho, scale=scale, **mixture, validate_args=True)
        values = built_in._given
        noise = as_tensor("noise_std", noise_std)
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
            logit = values["rho"].double().logit().clamp(-BOUNDLESS, BOUNDLESS)
            self._register("rho_logit", logit, "rho", like)
            self._register("log_scale", values["scale"].double().log(), "scale", like)
        log_noise = noise.double().log().clamp(-BOUNDLESS, BOUNDLESS)
        self._register("log_noise_std", log_noise, "noise_std", like)
        if mixture:
            self._register("weight_logits", values["weights"].double().log(), "rho", like)
        for name, value in fields.items():
            learned_as = name if name in self._learn else name.partition(".")[0]
            self._register(name.replace(".", "_"), value, learned_as, like)
        if offset is not None:
            offset = as_tensor("offset", offset)
            require_finite("offset", offset)
            if likelihood is not None or offset.shape[-1:] not in ((), (1,), self.F.shape[-2:-1]):
                raise ValueError(
                    "offset must broadcast to (..., M), and does not go with a likelihood."
                )
            self._register("offset", offset, "offset", like)
        for name, module in self._held_modules().items():
            learned = name in self._learn or name.partition(".")[0] in self._learn
            own = copy.deepcopy(module).to(like.device)
            self.add_module(name.replace(".", "_"), own if learned else own.requires_grad_(False))

    def reset_parameters(self) -> None:
        """Restore all that the constructor was given, as after "meta" and `to_empty`.

        A tensor that was itself given on "meta" had no values. It becomes NaN until it is loaded.
        """
        state = self.state_dict(keep_vars=True)
        for name, value in self._first_state.items():
            copy_into(state[name], torch.full(value.shape, torch.nan) if value.is_meta else value)

    def _held_modules(self) -> dict[str, nn.Module]:
        """Those in a user's prior and likelihood, as they were given."""
        trees = {"prior": self._own_prior, "likelihood": self._likelihood}
        return {f"{k}.{path}": x for k in trees for path, x in ep.modules_of(trees[k]).items()}

    def _own_modules(self) -> dict[str, Any]:
        """The layer's copies of them. A layer that an earlier release stored has none."""
        held = self._held_modules().items()
        return {name: self._modules.get(name.replace(".", "_"), x) for name, x in held}

    def _register_matrix(
        self, F: ArrayLike | Operator, device: torch.device | str | None, dtype: torch.dtype | None
    ) -> Tensor:
        """Store F, and return a tensor of the dtype and device for all else."""
        sparse = "F" not in self._learn and is_large_and_sparse(F)
        given = F
        F = as_sparse_tensor(F) if sparse else as_matrix(F)
        if isinstance(F, Operator):
            if "F" in self._learn:
                raise ValueError(
                    'An operator cannot be learned. Remove "F" from learn, or pass a matrix.'
                )
            self.F = F if device is None else copy.deepcopy(F).to(device)
            stored = F.state_dict(prefix="F.").items()
            self._first_state |= {k: _on_host(x) for k, x in stored if isinstance(x, Tensor)}
            device = device or next((x.device for x in F.buffers()), None)
            return torch.empty(0, device=device, dtype=dtype)
        matrix = F
        if matrix.dim() < 2:
            raise ValueError(f"F must be (..., M, N), but it has shape {tuple(matrix.shape)}.")
        if not sparse:
            require_finite("F", matrix)
        dtype = dtype or torch.promote_types(matrix.dtype, torch.float32)
        if device is None and not isinstance(given, Tensor):
            device = torch.get_default_device()
        device = matrix.device if device is None else device
        like = torch.empty(0, device=device, dtype=dtype.to_real())
        matrix = matrix.to(dtype.to_complex() if matrix.is_complex() else dtype)
        self._register("F", matrix, "F", like)
        return like

    def _register(self, attribute: str, value: Tensor, name: str, like: Tensor) -> None:
        """Store a copy, as a parameter if `learn` has this name, and remember its first value."""
        value = ep.cast((value if value.is_sparse else value.contiguous()).detach(), like.dtype)
        self._first_state[attribute] = _on_host(value)
        value = value.to(like.device, copy=True)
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
            fields = {name: getattr(self, name.replace(".", "_")).clone() for name in names}
            return ep.with_tensors(self._own_prior, fields | self._own_modules(), "prior")
        return family_of(self._slab)(**self._prior_fields(), validate_args=False)

    @property
    def likelihood(self) -> ep.Likelihood | None:
        """The likelihood at the current values, with gradients to those that are learned."""
        names = ep.named_tensors(self._likelihood, "likelihood")
        fields = {x: self._transform(x)(getattr(self, x.replace(".", "_"))) for x in names}
        for name, given in names.items():
            if given.isinf().any():  # an average of infinite limits is NaN
                fields[name] = given.to(fields[name]).where(fields[name].isnan(), fields[name])
        return ep.with_tensors(self._likelihood, fields | self._own_modules(), "likelihood")

    def _transform(self, name: str) -> Transform:
        known = getattr(self._likelihood, "_constraints", {})
        return transform_to(known.get(name.partition(".")[2], constraints.real))

    def _prior_fields(self) -> dict[str, Tensor]:
        """The arguments of a built-in prior. An optimiser's step does not change them."""
        logits = self.rho_logit
        logits = logits.where(logits.abs() < BOUNDLESS / 2, logits.detach() * torch.inf)
        mixture = {"weights": self.weight_logits.exp()} if self._slab == "mixture" else {}
        return {"logits": logits, "scale": self.scale, **mixture}

    def _like_input(self, mean: Tensor, y: object) -> Tensor:
        """In a model of half precision the layer hands that on, though it works in a higher one."""
        if not isinstance(y, Tensor) or y.dtype not in HALF:
            return mean
        if y.dtype == self.log_noise_std.dtype:
            return mean.to(y.dtype)
        # Such a model may leave the layer's own state in float32.
        of_model = self._default_dtype, *(x.dtype for x in self.parameters())
        half = y.dtype in of_model or getattr(self, "_is_fsdp_managed_module", False)
        return mean.to(y.dtype) if half and not is_autocast(y) else mean

    @torch.inference_mode(False)
    def _bound(self) -> None:
        """Replace the infinities that format 1 stored."""
        for name in ("rho_logit", "log_noise_std"):
            if (value := self._buffers.get(name)) is not None and not value.is_meta:
                self._buffers[name] = value.clamp(-BOUNDLESS, BOUNDLESS)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_default_dtype": torch.float32} | state)
        if "_first_state" not in state:  # up to format 4
            stored = (self._parameters | self._buffers).items()
            self._first_state = {k: _on_host(x) for k, x in stored if x is not None}

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        offset = state.get(f"{prefix}offset")
        if offset is not None and "offset" not in self._buffers:
            with torch.inference_mode(False):
                like = offset.real.new_empty(0, device=self.log_noise_std.device)
                self._register("offset", torch.zeros_like(offset), "offset", like)
        F = state.get(f"{prefix}F")
        if isinstance(F, Tensor) and isinstance(self.F, Tensor):
            state[f"{prefix}F"] = F.to_sparse_coo() if self.F.is_sparse else F.to_dense()
        super()._load_from_state_dict(state, prefix, *rest)
        self._bound()

    def extra_repr(self) -> str:
        def show(x: Tensor) -> str:
            return (
                f"{x.item():.4g}"
                if x.numel() == 1 and not x.is_meta
                else f"<{' x '.join(map(str, x.shape))}>"
            )

        m, n = self.F.shape[-2:]
        shown = self._learnable[:3] if self._own_prior is None else ("noise_std",)
        values = ", ".join(f"{name}={show(getattr(self, name))}" for name in shown)
        return f"M={m}, N={n}, {values}, learn={self._learn}, slab={self._slab!r}"


def _own(prior: ep.Prior, rho: Any, scale: Any, slab: str, learn: tuple[str, ...]) -> ep.Prior:
    """A user's prior without its graph, once nothing contradicts it."""
    if isinstance(prior, GatedDistribution):
        raise TypeError("Give a built-in prior to the layer as rho, scale and slab.")
    defaults = all(isinstance(x, float) for x in (rho, scale)) and (rho, scale) == (0.1, 1.0)
    if not defaults or slab != "gaussian" or {"rho", "scale"} & set(learn):
        raise ValueError('prior replaces rho, scale and slab. Leave them out, and learn "prior".')
    return ep.map_tensors(Tensor.detach, checked_prior(prior))


def _on_host(x: Tensor) -> Tensor:
    return x.detach() if x.is_meta else x.detach().to("cpu", copy=True)


def _warn_of_cut_graphs(given: dict[str, Any], learn: tuple[str, ...]) -> None:
    """The layer copies its arguments. That is expected only of what it starts to learn from."""
    learned = {name.partition(".")[0] for name in learn}
    for name, value in given.items():
        tracked = any(x.requires_grad for x in ep.named_tensors(value).values())
        if tracked and name not in learned and torch.is_grad_enabled():
            warn(
                f"{name} requires a gradient, but the layer keeps a copy of it, so none will "
                "arrive. Name in learn what the layer should train. Pass what a network computes "
                "to each call: layer(y, prior=..., noise_std=...), or torch_csep.solve for F. If "
                "it is meant to be constant, detach it.",
                UserWarning,
            )
