"""The decoder as a fixed sequence of ordinary tensor operations."""

import weakref
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from . import ep
from ._call.decoder import BOUNDLESS, Decoder
from ._input.checks import ArrayLike, as_tensor, require
from ._input.flatten import checked_prior
from ._input.foreign import as_matrix
from ._input.operator import checked_map
from ._interop.torch import is_autocast, is_capturing, is_compiling, unseen_by_checkpoints
from .distributions import FAMILIES
from .distributions.gated import GatedDistribution
from .operators import Operator

STALE = "F was changed behind the layer's back. Change it with load_state_dict, or learn it."
# A weak reference to the layer that holds each F.
_LAYERS = WeakIdKeyDictionary()


class UnrolledEPLayer(Decoder):
    """A layer that recovers w (..., N) from y (..., M) in a fixed number of passes, or sweeps.

    The sweeps are those of `method="tied"`.

    Unlike `EPLayer`, it has no branch on data, so it works with `torch.compile(fullgraph=True)`,
    `torch.export`, `torch.func` and second derivatives. It reports no status, checks no values of
    y, and needs float64 only if TF32 is switched on. It loads the `state_dict` of an `EPLayer`,
    and adds `damping_logit`.

    Args:
        F: (M, N) the measurement matrix, which is copied. A large sparse matrix stays sparse,
            unless it is learned or the noise differs by measurement.
        rho: As for `EPLayer`.
        scale: As for `EPLayer`.
        slab: As for `EPLayer`.
        weights: As for `EPLayer`.
        prior: As for `EPLayer`.
        offset: As for `EPLayer`.
        device: As for `EPLayer`.
        dtype: As for `EPLayer`.
        noise_std: A number, (..., 1) for each signal, or (M,) for each measurement.
        sweeps: How many passes to make. Each costs two products with F.
        damping: The share of the old estimate that a sweep keeps, as one number or one for each
            sweep. By default it rises from 0.1 to 0.6. If the columns of F resemble each other it
            is 0.7, and you should ask for 20 sweeps.
        learn: As for `EPLayer`, and "damping".

    Examples:
        >>> F, y, w = csep.problems.draw(64, 128, rho=0.1, noise_std=0.02, batch=4)
        >>> layer = csep.UnrolledEPLayer(F, 0.1, noise_std=0.02, learn=("rho", "damping"))
        >>> torch.func.jacrev(layer)(y[0]).shape
        torch.Size([128, 64])
    """

    _learnable = (*Decoder._learnable, "damping")

    F: Tensor
    damping_logit: Tensor
    _entries: Tensor | None  # those that a sparse F stores
    _factorised: Tensor | None  # the F, or the entries, that the spectrum belongs to
    _spectrum: tuple[Any, ...] | None

    def __init__(
        self,
        F: ArrayLike,
        rho: ArrayLike = 0.1,
        scale: ArrayLike = 1.0,
        noise_std: ArrayLike = 0.0,
        *,
        sweeps: int = 12,
        damping: ArrayLike | None = None,
        learn: str | Iterable[str] = (),
        slab: str = "gaussian",
        weights: ArrayLike | None = None,
        prior: ep.Prior | None = None,
        offset: ArrayLike | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        noise = as_tensor("noise_std", noise_std)
        if noise.shape[-1:].numel() > 1:  # every call then weighs the rows of F
            F = as_matrix(F)
        super().__init__(
            F, rho, scale, noise_std, learn, slab, weights, prior, device, dtype, offset
        )
        if not isinstance(self.F, Tensor) or self.F.dim() != 2:
            raise ValueError(
                "UnrolledEPLayer needs one matrix F of shape (M, N). For an operator or a batch "
                "of matrices, use EPLayer."
            )
        if not isinstance(sweeps, Integral) or sweeps < 1:
            raise ValueError(f"sweeps must be a positive integer, but it is {sweeps!r}.")
        if self._has_uneven_noise:
            if noise.dim() > 1:
                raise ValueError(
                    "noise_std may differ by signal or by measurement. For both, use EPLayer."
                )
            require("noise_std", noise, noise > 0, "positive if it differs by measurement")
        if damping is None:
            first = self._first_state["F"]
            with torch.device("cpu"):
                coherent = not first.is_meta and _has_similar_columns(first)
            damping = [0.7 if coherent else min(0.1 + 0.035 * k, 0.6) for k in range(sweeps)]
        keep = as_tensor("damping", damping).double()
        if keep.shape not in ((), (sweeps,)):
            raise ValueError(
                f"damping must be one number or {sweeps}, but it has shape {tuple(keep.shape)}."
            )
        require("damping", keep, (keep >= 0) & (keep < 1), "at least 0 and below 1")
        if "damping" in self._learn:
            require("damping", keep, keep > 0, "positive to be learned")
        logit = keep.logit().clamp_min(-BOUNDLESS).expand(int(sweeps))
        self._register("damping_logit", logit, "damping", self.log_noise_std)
        self._factorise()

    @property
    def damping(self) -> Tensor:
        """(sweeps,) the share of the old moments that each sweep keeps."""
        return self.damping_logit.sigmoid()

    @property
    def _has_uneven_noise(self) -> bool:
        return self.log_noise_std.dim() > 0 and self.log_noise_std.shape[-1] > 1

    def forward(
        self, y: Tensor, *, prior: ep.Prior | None = None, noise_std: ArrayLike | None = None
    ) -> Tensor:
        """Decode y (..., M) to the mean (..., N).

        `prior` and `noise_std` replace the layer's own in this call, and gradients reach whatever
        made them. Their shapes are checked, but not their values.
        """
        with nullcontext() if is_capturing() else unseen_by_checkpoints():
            return self._like_input(self._decode(y, prior, noise_std), y)

    def _decode(self, y: Tensor, prior: ep.Prior | None, noise_std: ArrayLike | None) -> Tensor:
        # Torch cannot compile code that touches a sparse tensor, so its entries stand in for it.
        F = self.F if self._entries is None else self._entries
        if not isinstance(y, Tensor):
            y = as_tensor("y", y).to(F.device)
        rows = F.shape[0] if self._entries is None else self._rows
        if y.dim() == 0 or y.shape[-1] != rows:
            raise ValueError(f"y must be (..., {rows}), but it has shape {tuple(y.shape)}.")
        dtype = torch.promote_types(torch.promote_types(F.dtype, torch.float32), y.dtype)
        # Torch 2.4 cannot export an autocast block.
        with torch.autocast(y.device.type, enabled=False) if is_autocast(y) else nullcontext():
            spectrum, returned = self._stored_spectrum(dtype), dtype
            if not ep.has_exact_products(y.device):  # TF32 would drown a faint noise
                dtype = torch.promote_types(dtype, torch.float64)
                spectrum = spectrum and ep.cast(spectrum, torch.float64)
            y = y.to(dtype)
            if (offset := self._buffers.get("offset")) is not None:
                y = y - offset
            real = y.real.dtype
            noise = self._noise(noise_std, y)
            uneven = noise.dim() > 0 and noise.shape[-1] > 1
            spectrum = None if uneven else spectrum
            damping = self.damping_logit.to(real).sigmoid()
            moving = spectrum is None and not self.F.is_sparse
            if spectrum is None:
                F = self.F.to(dtype)
                if uneven:
                    F = F / noise[:, None]
                    y = y / noise
                    noise = noise.new_ones(1)
                spectrum = ep.spectrum_of(F)
            prior = self._engine_prior(real) if prior is None else _for_call(prior, y, spectrum)
            if dtype.is_complex and isinstance(prior, ep.NonNegativeSlab):
                raise ValueError(
                    "A non-negative signal is real. Use EPLayer with real_signal=True."
                )
            mean = ep.unrolled_mean(spectrum, y, prior, noise * noise, damping, moving=moving)
        return mean.to(returned)

    def _noise(self, noise_std: ArrayLike | None, y: Tensor) -> Tensor:
        """That of this call, or else the layer's own."""
        if noise_std is None:
            return self.log_noise_std.to(y.real.dtype).exp()
        noise = torch.as_tensor(noise_std, dtype=y.real.dtype, device=y.device)
        by_row = noise.shape == y.shape[-1:] and self._entries is None
        if noise.dim() and noise.shape[-1] > 1 and not by_row:
            raise ValueError(
                f"noise_std must be a number, (..., 1) for each signal, or (M,) for each row of a "
                f"dense F, but it has shape {tuple(noise.shape)}. For any other, use EPLayer."
            )
        return noise

    def _engine_prior(self, dtype: torch.dtype) -> ep.Prior:
        if self._own_prior is not None:
            return self.prior
        fields: dict[str, Any] = {name: x.to(dtype) for name, x in self._prior_fields().items()}
        fields["loc"] = zero = fields["scale"].new_zeros(())
        if self._slab == "mixture":
            fields.update({name: fields[name].unbind(-1) for name in ("scale", "weights")})
            fields["loc"] = (zero,) * len(fields["scale"])
        return FAMILIES[self._slab]._engine_type(**fields)

    def _factorise(self) -> None:
        """Keep the spectrum of an F that is not learned."""
        F = self.F
        self._rows, self._entries = len(F), F._values().detach() if F.is_sparse else None
        fixed = "F" not in self._learn and not (self._has_uneven_noise or F.is_meta)
        with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
            self._factorised = (F._values() if F.is_sparse else F).clone() if fixed else None
            self._spectrum = None
            if fixed:
                with suppress(torch.linalg.LinAlgError):  # after `to_empty`, F holds anything
                    dtype = torch.promote_types(F.dtype, torch.float32)
                    spectrum = ep.spectrum_of(F.cpu().to(dtype))  # MPS has no eigh
                    self._spectrum = ep.map_tensors(lambda x: x.to(F.device), tuple(spectrum))
        self._source = F, None if F.is_inference() else F._version
        _LAYERS[F] = weakref.ref(self)

    def _follow_changes(self) -> None:
        """Factorise again if F has been written to."""
        source, version = self._source
        if version is None or source._version == version or self._factorised is None:
            return
        # DDP's broadcast of the buffers writes the same values in each step.
        if self._entries is None and self._factorised.equal(source):
            self._source = source, source._version
        else:
            self._factorise()

    def _stored_spectrum(self, dtype: torch.dtype) -> ep.Spectrum | None:
        """None if F is learned, or is not the layer's own, as under `functional_call`."""
        if self._spectrum is None or self._factorised is None:
            return None
        if not is_capturing():
            if self.F is not self._source[0]:
                return None
            self._follow_changes()
        F = self.F if self._entries is None else self._entries
        if F.requires_grad or self._spectrum[0].dtype != dtype:
            return None
        factorised, spectrum = self._factorised, self._spectrum
        if is_compiling() and self._entries is None:
            factorised, *dense = _current_factors(F, [factorised, *spectrum[:-1]])
            spectrum = *dense, None
        same = (factorised == F).all()
        if F.device.type == "cpu":
            torch._assert_async(same, STALE)
            return ep.Spectrum(*spectrum)
        # On a GPU a failed assertion would end the process's use of it, and a test would wait.
        transform, *rest = spectrum
        return ep.Spectrum(transform.where(same, torch.nan), *rest)

    def reset_parameters(self) -> None:
        """As for `EPLayer`."""
        super().reset_parameters()
        self._factorise()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "UnrolledEPLayer":
        super()._apply(fn, recurse)
        self._factorise()
        return self

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        state.setdefault(f"{prefix}damping_logit", self.damping_logit)
        super()._load_from_state_dict(state, prefix, *rest)
        self._factorise()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._factorise()

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, sweeps={len(self.damping_logit)}"


def current_factors(F: Tensor, traced: list[Tensor]) -> list[Tensor]:
    """Copies of the F that a layer has factorised and of its spectrum, as they should be now.

    A compiled graph cannot ask whether F has been written to, but it can call this operator.
    """
    layer = _LAYERS[F]() if F in _LAYERS else None
    if layer is not None:
        layer._follow_changes()
    if layer is None or layer._spectrum is None:
        return [x.clone() for x in traced]
    return [x.clone() for x in (layer._factorised, *layer._spectrum[:-1])]


_current_factors = ep.custom_op(current_factors, lambda F, traced: [x.clone() for x in traced])


def _for_call(prior: ep.Prior, y: Tensor, spectrum: ep.Spectrum) -> ep.Prior:
    """A prior that a call brings, in the engine's form and in the precision of y."""

    def placed(x: Tensor) -> Tensor:
        if x.dim() and x.shape[-1] != 1 and x.shape[-1] != spectrum.profile.shape[0]:
            raise ValueError(
                f"A parameter of the prior has shape {tuple(x.shape)}, which does not broadcast to "
                f"(..., N) with N = {len(spectrum.profile)}."
            )
        return ep.cast(x, y.real.dtype).to(y.device)

    if isinstance(prior, GatedDistribution):
        return prior._to_engine(lambda _, x: placed(x), checked=False)
    return ep.map_tensors(placed, checked_prior(prior))


def _has_similar_columns(F: Tensor) -> bool:
    matrix = as_matrix(F, sparse=True)
    if not isinstance(matrix, Operator):
        return ep.is_coherent(matrix)
    return ep.is_coherent(checked_map(matrix, F.values()[:0], stacked=False))
