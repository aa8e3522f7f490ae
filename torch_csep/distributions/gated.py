"""What all spike-and-slab families share: the gate, its support, and their parameters."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import biject_to, constraints, transform_to
from torch.nn.functional import logsigmoid

from .. import ep
from .._input.checks import ArrayLike, as_tensor, broadcast_shapes, check_parameter

Family = TypeVar("Family", bound="GatedDistribution")


class SpikeSupport(constraints.Constraint):
    """A point mass at zero beside a density. No change of variables makes that continuous."""

    def __init__(self, slab: constraints.Constraint) -> None:
        super().__init__()
        self.slab = slab

    def check(self, value: Tensor) -> Tensor:
        return self.slab.check(value)


@biject_to.register(SpikeSupport)
@transform_to.register(SpikeSupport)
def _refuse_continuous_inference(constraint: SpikeSupport) -> None:
    raise NotImplementedError(
        "A spike-and-slab site cannot be a latent variable of NUTS, HMC or an autoguide: they "
        "move continuously, never land on zero, and would silently drop the spike. Integrate w "
        "out with torch_csep.SparseLinearModel, or write a guide with a spike-and-slab site."
    )


def safe_logit(rho: Tensor) -> Tensor:
    """Log-odds that are infinite at 0 and 1, with a derivative of zero there instead of NaN."""
    if not rho.requires_grad:
        return rho.logit()
    inside = (rho > 0) & (rho < 1)
    return rho.where(inside, 0.5).logit().where(inside, rho.detach().logit())


class GatedDistribution(TorchDistribution, ep.Prior):
    """Zero with probability 1 - rho, or else a draw from the subclass's slab.

    Parameters are kept as they were given. The solver so sees which of them are shared, and a
    Python number keeps its double precision.
    """

    has_rsample = False
    support = SpikeSupport(constraints.real)
    # Parameters whose last dimension runs over the components of a mixture.
    _per_component: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        rho: ArrayLike,
        logits: ArrayLike,
        slab: dict[str, ArrayLike],
        validate_args: bool | None,
    ) -> None:
        if (rho is None) == (logits is None):
            raise ValueError("Give exactly one of rho and logits.")
        given = ({"rho": rho} if logits is None else {"logits": logits}) | slab
        self._given = {name: as_tensor(name, value) for name, value in given.items()}
        strong = [x for x in given.values() if isinstance(x, Tensor)]
        floats = [x.real.dtype for x in strong if x.is_floating_point() or x.is_complex()]
        self._dtype = max(floats, key=lambda x: x.itemsize, default=torch.get_default_dtype())
        self._device = max(strong, key=lambda x: x.device.type != "cpu").device if strong else None
        super().__init__(self._given_shape(), validate_args=False)
        self._validate_args = type(self)._validate_args if validate_args is None else validate_args
        if self._validate_args:
            self._check()

    def _given_shape(self) -> torch.Size:
        shapes = {
            k: x.shape[: -1 if k in self._per_component else None] for k, x in self._given.items()
        }
        try:
            return broadcast_shapes(*shapes.values())
        except ValueError as error:
            listing = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
            raise ValueError(
                f"The shapes of the parameters do not broadcast: {listing}."
            ) from error

    def _mapped(self: Family, function: Callable[[int, Tensor], Tensor]) -> Family:
        mapped = copy.copy(self)
        mapped._given = {
            name: function(-2 if name in self._per_component else -1, x)
            for name, x in self._given.items()
        }
        if mapped._given_shape() != self._given_shape():
            mapped._batch_shape = mapped._given_shape()
        return mapped

    def _beside(self: Family, like: Tensor) -> Family:
        """Parameters that were given as plain numbers follow the device of a tensor."""
        if self._device is not None:
            return self
        moved = copy.copy(self)
        moved._device = like.device
        return moved

    def _check(self) -> None:
        for name, value in self._given.items():
            check_parameter(name, value)

    def _parameter(self, name: str) -> Tensor:
        value = self._given[name]
        value = value.to(
            self._device or torch.get_default_device(),
            self._dtype.to_complex() if value.is_complex() else self._dtype,
        )
        return value.expand(
            self.batch_shape + value.shape[-1:] if name in self._per_component else self.batch_shape
        )

    @property
    def rho(self) -> Tensor:
        """The probability of a non-zero, of shape `batch_shape`."""
        # Unlike sigmoid, this rounds equal values alike wherever they stand in the tensor.
        return self._parameter("rho") if "rho" in self._given else logsigmoid(self.logits).exp()

    @property
    def logits(self) -> Tensor:
        """The log-odds of a non-zero, of shape `batch_shape`."""
        return self._parameter("logits") if "logits" in self._given else safe_logit(self.rho)

    @property
    def scale(self) -> Tensor:
        """The standard deviation of the slab's Normal, in the units of w."""
        return self._parameter("scale")

    @property
    def loc(self) -> Tensor:
        """The mean of the slab's Normal, in the units of w."""
        return self._parameter("loc")

    def expand(self: Family, batch_shape: Sequence[int], _instance: None = None) -> Family:
        """The same family with a larger `batch_shape`."""
        shape = torch.Size(batch_shape)
        if torch.broadcast_shapes(self.batch_shape, shape) != shape:
            raise ValueError(
                f"Cannot expand batch shape {tuple(self.batch_shape)} to {tuple(shape)}."
            )
        expanded = copy.copy(self)
        expanded._batch_shape = shape
        return expanded

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw values of shape `sample_shape + batch_shape`."""
        shape = torch.Size(sample_shape) + self.batch_shape
        with torch.no_grad():
            return self._sample_slab(shape).where(self.rho.expand(shape).bernoulli() > 0, 0.0)

    def log_prob(self, value: Tensor) -> Tensor:
        """log(1 - rho) at zero, and log rho plus the slab's log density elsewhere."""
        if self._validate_args:
            self._validate_sample(value)
        here = self._beside(value)
        slab = logsigmoid(here.logits) + here._log_slab(value)
        return torch.where(value == 0, logsigmoid(-here.logits), slab)

    @property
    def mean(self) -> Tensor:
        """E[w]."""
        return self.rho * self._slab_moments()[0]

    @property
    def variance(self) -> Tensor:
        """E|w - E[w]|^2."""
        mean, variance = self._slab_moments()
        return self.rho * (variance + (-self.logits).sigmoid() * ep.abs2(mean))

    def tilt(self, cavity_mean: Tensor, cavity_var: Tensor) -> ep.Tilted:
        """As for `Prior`."""
        return self._beside(cavity_mean)._factor().tilt(cavity_mean, cavity_var)

    def log_normalizer(self, cavity_mean: Tensor, cavity_var: Tensor) -> Tensor:
        """As for `Prior`."""
        return self._beside(cavity_mean)._factor().log_normalizer(cavity_mean, cavity_var)

    def unit(self) -> Tensor:
        """As for `Prior`."""
        return self._factor().unit()

    def _factor(self) -> ep.Gated:
        return self._to_engine(lambda _, x: ep.cast(x.to(self._device), self._dtype))

    def __repr__(self) -> str:
        parts = (
            f"{k}={x.item():g}" if x.numel() == 1 else f"{k}: {tuple(x.shape)}"
            for k, x in self._given.items()
        )
        return f"{type(self).__name__}({', '.join(parts)})"

    def _to_engine(
        self, flatten: Callable[[str, Tensor], Tensor], checked: bool = True
    ) -> ep.Gated:
        """The engine's prior, with each parameter passed through `flatten`."""
        if checked or any(x.is_complex() for x in self._given.values()):
            self._check()
        fields: dict[str, Any] = {
            name: tuple(flatten(name, x) for x in value.unbind(-1))
            if name in self._per_component
            else flatten(name, value)
            for name, value in self._given.items()
        }
        if "rho" in fields:
            fields["logits"] = safe_logit(fields.pop("rho"))
        return self._engine_type(**fields)

    _engine_type: ClassVar[Callable[..., ep.Gated]]

    def _sample_slab(self, shape: torch.Size) -> Tensor:
        raise NotImplementedError

    def _log_slab(self, value: Tensor) -> Tensor:
        raise NotImplementedError

    def _slab_moments(self) -> tuple[Tensor, Tensor]:
        raise NotImplementedError
