"""The result of a solve."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from . import ep
from ._call.offsets import RowOffsets
from ._call.status import named
from ._input.checks import ArrayLike, as_tensor, broadcasts_to, require_finite
from ._input.flatten import Layout, refuse_large
from ._input.operator import checked_map
from ._interop.legacy import upgraded_posterior
from .distributions.gated import GatedDistribution
from .operators import Operator


@dataclass(frozen=True)
class _Internals:
    """What `marginals`, `sample`, `predict` and a warm start need, in the engine's flat batch."""

    covariance: ep.Covariance
    prior: ep.Prior  # like `cavity`, part of the autograd graph
    cavity: ep.Normals
    operator: Operator | None  # the source of a matrix-free F
    stacked: bool  # the rows of F are the real and then the imaginary parts
    draws: ep.Draws | None = None  # if the sampler ran
    live: ep.Task | None = None  # the plain task with its graph, if it has one
    mixed: Tensor | None = None  # (B, 1) the answers that are mixtures of sweeps
    offsets: RowOffsets | None = None  # those of a layer

    @property
    def mixture(self) -> ep.SupportMixture | None:
        """The sampler's posterior, which then replaces `covariance`."""
        return None if self.draws is None else ep.SupportMixture(self.covariance.task, self.draws)

    def stored(self) -> dict[str, Any]:
        """As tensors, plain values and public classes."""
        task = self.covariance.task
        given = {name: getattr(task, name) for name in task.__dataclass_fields__}
        return given | {
            "F": task.F if isinstance(task.F, Tensor) else self.operator,
            "prior": vars(self.prior) if isinstance(self.prior, ep.Gated) else self.prior,
            "method": self.covariance.method,
            "site_var": self.covariance.site_var,
            "cavity": (self.cavity.mean, self.cavity.var),
            "tied": self.covariance.tied,
            "variance": self.covariance.variance,
            "stacked": self.stacked,
            "draws": self.draws and vars(self.draws),
            "mixed": self.mixed,
            "offsets": self.offsets and vars(self.offsets),
        }

    @staticmethod
    def restored(stored: dict[str, Any], public_prior: Any, dtype: torch.dtype) -> "_Internals":
        """The inverse of `stored`."""
        fields = dict(stored)
        method, site_var, cavity, stacked = map(
            fields.pop, ("method", "site_var", "cavity", "stacked")
        )
        tied = fields.pop("tied", None)
        variance = fields.pop("variance", None)
        draws = fields.pop("draws", None)
        offsets = fields.pop("offsets", None)
        mixed = fields.pop("mixed", None)
        if isinstance(fields["prior"], dict):
            fields["prior"] = public_prior._engine_type(**fields["prior"])
        operator = fields["F"] if isinstance(fields["F"], Operator) else None
        if operator is not None:
            dtype = dtype.to_complex() if stacked or fields["y"].is_complex() else dtype
            fields["F"] = checked_map(operator, fields["y"].new_empty(0, dtype=dtype), stacked)
        task = ep.map_tensors(Tensor.detach, ep.Task(**fields))
        fixed = ep.map_tensors(Tensor.detach, ep.Normals(*cavity))
        covariance = ep.Covariance(task, method, site_var, ep.Cache(), fixed, tied, variance)
        return _Internals(
            covariance,
            fields["prior"],
            ep.Normals(*cavity),
            operator,
            stacked,
            draws and ep.Draws(**draws),
            mixed=mixed,
            offsets=offsets and RowOffsets(**offsets),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """What is known about w once y has been seen.

    In the shapes, `...` stands for the batch. Tensors have the input's dtype and device.

    Attributes:
        mean: (..., N) the estimate of w, in its own units.
        variance: (..., N) the expected squared error of each entry of `mean`.
        inclusion: (..., N) the probability that each entry of w is not zero.
        free_energy: (...) EP's estimate of -log p(y), in nats. A lower one means a better model.
            At `Status.EXACT` the density is infinite, so this is the density within the span of
            the columns that were found. After "gibbs" it is NaN.
        status: (...) integers that compare equal to the members of `Status`, and print as them.
        iterations: (...) the sweeps made, in all phases. After "gibbs", the steps of each chain.
        residual: (...) the largest change that the last sweep asked for. Compare it with `tol`.
        prior: The prior, with the learned values after `fit`.
        noise_std: The noise level, in the units of y, given or learned.
        r_hat: (...) after "gibbs", how far the chains disagree on any entry, as the split R-hat. It
            is 1 if they agree perfectly, and the status is `SAMPLED` up to 1.1.
        ess: (...) after "gibbs", how many independent draws the chains are worth, at the least.
        likelihood: The likelihood, if there is one, with the learned values after `fit`.
        outliers: (..., M) under `Outliers`, the probability that each measurement is one.
        route: The steps that ran for any signal, in order, such as "tied, compiled".

    Examples:
        >>> F, y, w = csep.problems.draw(40, 80, rho=0.1, noise_std=0.02)
        >>> post = csep.fit(F, y)
        >>> mean, variance = post.predict(F[:3])
        >>> mean.shape, post.sample((5,)).shape
        (torch.Size([3]), torch.Size([5, 80]))
    """

    mean: Tensor
    variance: Tensor
    inclusion: Tensor
    free_energy: Tensor
    status: Tensor
    iterations: Tensor
    residual: Tensor
    prior: ep.Prior
    noise_std: Tensor
    _internals: _Internals = field(repr=False)
    r_hat: Tensor | None = None
    ess: Tensor | None = None
    likelihood: ep.Likelihood | None = None
    outliers: Tensor | None = None
    route: tuple[str, ...] = ()

    @property
    def converged(self) -> Tensor:
        """(...) true where the status is `EXACT`, `CONVERGED` or `SAMPLED`."""
        return (self.status <= ep.Status.CONVERGED) | (self.status == ep.Status.SAMPLED)

    @property
    def marginals(self) -> GatedDistribution:
        """The posterior of each coordinate, of batch shape (..., N) and in the prior's family.

        It ignores the correlations between coordinates. Its moments are `mean` and `variance`,
        except for signals that are `UNCONVERGED`.
        """
        inner = self._internals
        if not isinstance(self.prior, GatedDistribution) or not isinstance(inner.prior, ep.Gated):
            raise TypeError("marginals needs a built-in prior. Use mean, variance and inclusion.")
        tilted = inner.prior.condition(inner.cavity.mean, inner.cavity.var)
        n = self.mean.shape[-1]
        # A mixture of sweeps or of draws is no prior times a cavity, so it keeps only its moments.
        mixed = torch.tensor(True) if inner.draws is not None else inner.mixed
        if mixed is not None and mixed.any():
            moments = (x.reshape(-1, n) for x in (self.mean, self.variance, self.inclusion))
            matched = tilted.with_moments(ep.Tilted(*ep.cast(tuple(moments), torch.float64)))
            tilted = ep.map_tensors(lambda x, y: x.where(mixed.to(x.device), y), matched, tilted)
        fields: dict[str, Any] = {name: self._layout.restore(x) for name, x in vars(tilted).items()}
        for name in {"scale", "weights"} & fields.keys():
            fields[name] = fields[name].clamp_min(torch.finfo(self.variance.dtype).tiny ** 0.5)
        return type(self.prior)(**fields)

    def sample(
        self, sample_shape: Sequence[int] = (), generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw `sample_shape + (..., N)` with the correlations, and without gradients.

        After "gibbs" the draws are from the posterior itself, and have exact zeros. Otherwise they
        are from EP's Gaussian, and meet F w = y if there is no noise. Those are dense: for exact
        zeros, use `marginals.sample()`.
        """
        shape, inner = torch.Size(sample_shape), self._internals
        cause = f"sample_shape is {tuple(shape)} and w has the shape {tuple(self.mean.shape)}"
        refuse_large(2 * shape.numel() * self.mean.numel(), torch.float64, self.mean.device, cause)
        with torch.no_grad():
            if not shape.numel():
                return self.mean.new_empty(shape + self.mean.shape)
            if inner.mixture is not None:
                draws = self._layout.restore(inner.mixture.sample(shape.numel(), generator))
                return draws.movedim(-2, 0).reshape(shape + self.mean.shape)
            deviations = self._layout.restore(inner.covariance.deviations(shape.numel(), generator))
            return self.mean + deviations.movedim(-2, 0).reshape(shape + self.mean.shape)

    def predict(self, F_new: ArrayLike) -> tuple[Tensor, Tensor]:
        """The mean and variance of `F_new @ w`, each (..., K), for `F_new` of shape (..., K, N).

        The variance is that of `sample`, and carries no gradient. It leaves out the
        noise of a new measurement: add `noise_std ** 2` for that. After a layer with an `offset`,
        a row of the layer's own F gets its offset too, so that it predicts y.
        """
        layout, n = self._layout, self.mean.shape[-1]
        rows = as_tensor("F_new", F_new).to(self.mean.device)
        fits = rows.dim() >= 2 and broadcasts_to(rows.shape[:-2], layout.batch)
        if not fits or rows.shape[-1] != n:
            raise ValueError(
                f"F_new must be (..., K, {n}) with leading dimensions that broadcast to "
                f"{tuple(layout.batch)}, but it has shape {tuple(rows.shape)}."
            )
        require_finite("F_new", rows)
        mean, variance = self._along(rows)
        if (offsets := self._internals.offsets) is not None:
            mean = mean + ep.cast(offsets.of(rows), variance.dtype)
        return mean, variance

    def _along(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        layout, covariance = self._layout, self._internals.covariance
        if rows.is_complex() and not self.mean.is_complex():
            real, real_var = self._along(rows.real)
            imag, imag_var = self._along(rows.imag)
            return torch.complex(real, imag), real_var + imag_var
        with torch.autocast(rows.device.type, enabled=False):
            mean = (self.mean[..., None, :] @ rows.to(self.mean.dtype).mT)[..., 0, :]
        with torch.no_grad(), torch.autocast(rows.device.type, enabled=False):
            directions = layout.flatten(rows.to(covariance.task.y.dtype), event_dim=2)
            if (mixture := self._internals.mixture) is None:
                return mean, layout.restore(covariance.variance_along(directions))
            centre = mean.reshape(-1, mean.shape[-1]).to(directions.dtype)
            return mean, layout.restore(mixture.variance_along(directions, centre))

    def sparse(self, count: int | None = None) -> Tensor:
        """(..., N) an estimate with exact zeros: the mean, given the likeliest set of non-zeros.

        With `count`, that set has at most so many entries. Gradients pass through the values.
        Its error is a little larger than that of `mean`, which averages over all such sets.
        """
        if count is not None and not (isinstance(count, Integral) and int(count) >= 0):
            raise ValueError(f"count must be an integer from 0 up, but it is {count!r}.")
        inner = self._internals
        layout = self._layout
        n = self.mean.shape[-1]
        mean, inclusion = ep.cast(
            (self.mean.reshape(-1, n), self.inclusion.reshape(-1, n)), torch.float64
        )
        with torch.autocast(mean.device.type, enabled=False):
            task = inner.live or inner.covariance.task
            if inner.live is None and mean.requires_grad:
                task = ep.following(task, mean)
            found = ep.sparse_mean(task, mean, inclusion.detach(), count)
        exact = (self.status == ep.Status.EXACT).reshape(-1, 1) & (
            (mean != 0).sum(-1, True) <= (n if count is None else count)
        )
        return layout.restore(mean.where(exact, found))

    def credible_sets(self, coverage: float = 0.95) -> list[Any]:
        """Groups of similar columns, of which at least one is non-zero with this probability.

        It needs `method="gibbs"`. For one signal it returns a list of tensors of column indices,
        the likeliest first. For a batch those lists are nested in the batch's shape. The sets are
        disjoint, and any two columns of a set have a cosine of at least 0.5 in size.
        """
        if not 0 < coverage < 1:
            raise ValueError(f"coverage must be between 0 and 1, but it is {coverage!r}.")
        if not self.status.numel():
            return self.status.tolist()
        if (mixture := self._internals.mixture) is None:
            raise ValueError(
                "credible_sets needs to know which columns occur together, and EP does not. "
                'Solve with method="gibbs".'
            )
        inclusion = self.inclusion.reshape(-1, self.inclusion.shape[-1]).double()
        sets: list[Any] = [mixture.credible_sets(k, x, coverage) for k, x in enumerate(inclusion)]
        for size in reversed(self.status.shape):
            sets = [sets[start : start + size] for start in range(0, len(sets), size)]
        return sets[0]

    @property
    def _layout(self) -> Layout:
        return Layout(self.status.shape, self.variance.dtype)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_internals": self._internals.stored()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = upgraded_posterior(state["_internals"])
        internals = _Internals.restored(stored, state["prior"], state["variance"].dtype)
        vars(self).update(state, _internals=internals, status=named(state["status"]))

    def __repr__(self) -> str:
        counts = {status.name: int((self.status == status).sum()) for status in ep.Status}
        summary = "".join(f", {name}={count}" for name, count in counts.items() if count)
        return f"Posterior(shape={tuple(self.mean.shape)}{summary})"
