"""Linear regression."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .._call.status import named
from .._call.warnings import warn
from .._input.checks import ArrayLike
from ..ep import Status
from ..inference import fit
from ..posterior import Posterior
from ._linear import TABLE, Linear
from ._table import (
    Array,
    compact,
    design,
    merged,
    on_cpu,
    rows_of,
    standards,
    without_direction,
)

# The sampler takes over if a column that may matter has this correlation with another one.
SIMILAR = 0.6
# Terms that together have so many times y's power must cancel, and do so only near the rows that
# they were fitted to. A slab in which one term has this share of that power is then preferred,
# unless it fits clearly worse.
CANCELLING, NARROW = 4.0, 0.25


class SpikeAndSlabRegressor(RegressorMixin, Linear):
    """Linear regression in which each coefficient may be exactly zero. It has nothing to tune.

    Args:
        fit_intercept: Whether to fit a constant, which is never shrunk.
        standardize: Whether the prior applies to columns of unit variance, so that their units
            do not matter. The results are in the original units either way.
        rho: The prior probability that a column matters. It is learned by default.
        noise_std: The noise's standard deviation in the units of y. It is learned by default.
        slab: As for `torch_csep.fit`.
        method: As for `torch_csep.fit`. If columns resemble each other, EP is too sure of which
            ones matter. "auto" then goes on to "gibbs", with a fixed seed. It keeps EP's answer
            only if the sampler's runs disagree and learn over twice as much noise.
        sparse: Whether `coef_` is exactly zero where `inclusion_` is under one half. With "auto"
            it is, unless that would add over 1% of the noise's variance to a prediction's error.

    Attributes:
        coef_: (n_features,) the posterior mean, or (n_targets, n_features) for a 2-D y.
        intercept_: A number, or (n_targets,).
        inclusion_: The probability that each coefficient is not zero, in the shape of `coef_`.
        noise_std_: The noise level, in the shape of `intercept_`.
        posterior_: The `Posterior` of the standardised coefficients, with one row for each target.

    Examples:
        >>> X, y, w = csep.problems.draw(100, 20, rho=0.1, noise_std=0.02)
        >>> model = SpikeAndSlabRegressor().fit(X.numpy(), y.numpy() + 5)
        >>> int((model.inclusion_ > 0.5).sum()), round(float(model.intercept_), 1)
        (2, 5.0)
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        standardize: bool = True,
        rho: ArrayLike | None = None,
        noise_std: float | None = None,
        slab: str = "gaussian",
        method: str = "auto",
        sparse: bool | str = "auto",
    ) -> None:
        self.fit_intercept, self.standardize, self.sparse = fit_intercept, standardize, sparse
        self.rho, self.noise_std, self.slab, self.method = rho, noise_std, slab, method

    @on_cpu
    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> "SpikeAndSlabRegressor":
        """Learn from a table X (n_samples, n_features), and one or more targets y.

        Weights are relative precisions, and the noise level is that of a row of mean weight.
        Exact copies of a row add to its weight. In a table so discrete that rows coincide by
        chance, they are observations of their own, and so are whole weights up to a mean of 10.
        """
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **TABLE)
        X = compact(X)
        targets = np.asarray(y.toarray() if hasattr(y, "toarray") else y, float)
        targets = targets.reshape(X.shape[0], -1)
        rows, weights = rows_of(X, targets, self._weights(X, sample_weight))
        weights = merged(X[rows], targets[rows], weights)
        rows = rows[weights > 0]
        weights = weights[weights > 0] / weights[weights > 0].mean()
        X = X[rows]
        targets = targets[rows]
        root = np.sqrt(weights)
        if len(rows) <= self.fit_intercept:
            raise ValueError("An intercept leaves nothing to learn from 1 sample. Give more rows.")
        self._centre, self._unit = standards(X, weights, self.fit_intercept, self.standardize)
        level = np.average(targets, 0, weights) * self.fit_intercept
        direction = root if self.fit_intercept else None
        self._large = not isinstance(X, np.ndarray)
        F = design(X, self._centre, self._unit, root, ones=False, direction=direction)
        self._alone: dict[int, Posterior] = {}
        post = self.posterior_ = self._fit(
            F, without_direction((targets - level) * root[:, None], direction).T
        )
        noise_std = post.noise_std.expand(len(level), 1).numpy()[:, 0].copy()
        self._targets: int | slice = 0 if y.ndim == 1 else slice(None)
        self._intercept_share = self.fit_intercept / weights.sum()
        coef = self._coefficients(F, noise_std) / self._unit
        self.coef_, self.intercept_ = (
            coef[self._targets],
            (level - coef @ self._centre)[self._targets],
        )
        self.inclusion_ = (post.inclusion.numpy() * np.isfinite(self._unit))[self._targets]
        self.noise_std_ = noise_std[self._targets]
        return self

    def _fit(self, F: Any, y: Array) -> Posterior:
        options: dict[str, Any] = {"rho": self.rho, "noise_std": self.noise_std, "slab": self.slab}
        post, held = _fit_quietly(F, y, method=self.method, **options)
        narrow = self._narrower_slab(F, y, post)
        if len(y) > 1 and (narrow is not None or _is_faint(y, post).any()):
            return self._with_targets_alone(F, y, post, held)
        if narrow is not None:
            calm, its_warnings = _fit_quietly(F, y, method=self.method, scale=narrow, **options)
            if _explains_as_much(calm, post, y.shape[1]):
                post = calm
                held = its_warnings
                options = options | {"scale": narrow}
        doubted = post.r_hat is None and isinstance(F, np.ndarray) and _is_too_sure(F, y, post)
        if doubted and self.method == "auto" and self.slab == "gaussian":
            sampled, its_warnings = _fit_quietly(F, y, method="gibbs", **options)
            # Chains that disagree are mostly still the better answer, unless they have lost y.
            lost = (sampled.noise_std > 2 * post.noise_std).flatten()
            spoiled = lost & (sampled.status == Status.UNCONVERGED)
            broken = sampled.r_hat is not None and sampled.r_hat.isinf().any()
            if not (broken or spoiled.any()):
                post, held, doubted = sampled, its_warnings, False
            elif len(y) > 1:
                return self._with_targets_alone(F, y, post, held)
        for x in held:
            warn(str(x.message), x.category)
        if doubted:
            warn(
                "Some columns resemble each other, so inclusion_ is too sure of which ones matter. "
                'Predictions are sound. For probabilities, use method="gibbs" and slab="gaussian".',
                UserWarning,
            )
        return post

    def _with_targets_alone(self, F: Any, y: Array, post: Posterior, held: list[Any]) -> Posterior:
        """Where targets need different treatment, each noisy one is fitted again by itself."""
        for x in held:
            warn(str(x.message), x.category)
        for k in map(int, np.flatnonzero(~_is_faint(y, post))):
            self._alone[k] = self._fit(F, y[k : k + 1])
        names = "mean", "variance", "inclusion", "free_energy", "status", "noise_std"
        fields: dict[str, Any] = {name: getattr(post, name).clone() for name in names}
        if self.noise_std is not None:
            del fields["noise_std"]
        for k, alone in self._alone.items():
            for name, x in fields.items():
                x[k] = getattr(alone, name)[0]
        # Those marginals are no longer a prior times a cavity.
        internals = replace(post._internals, mixed=torch.ones(len(y), 1, dtype=torch.bool))
        fields["status"] = named(fields["status"])
        return replace(post, **fields, _internals=internals)

    def _narrower_slab(self, F: Any, y: Array, post: Posterior) -> Array | None:
        """(K, 1) scales to try instead, if some target is fitted by large terms that cancel."""
        if self.noise_std is not None or self.slab == "mixture" or not isinstance(F, np.ndarray):
            return None
        scale = post.prior.scale.numpy()  # type: ignore[attr-defined]
        column_power = (F**2).sum(0)
        power = (y**2).sum(1, keepdims=True)
        terms = post.mean.numpy() ** 2 @ column_power[:, None]
        cancels = terms > CANCELLING * power
        if not cancels.any():
            return None
        reach = (scale**2 * column_power).mean(1, keepdims=True)
        return scale * np.where(cancels, np.sqrt(NARROW * power / reach).clip(max=1), 1)

    def predict(self, X: ArrayLike, return_std: bool = False) -> Array | tuple[Array, Array]:
        """The mean of y for each row, and on request its standard deviation, noise included."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, **TABLE)
        mean = np.asarray(X @ self.coef_.T + self.intercept_)
        if not return_std:
            return mean
        variance = self._variance(X, ones=False)
        noise = self.noise_std_**2 * (1 + self._intercept_share)
        return mean, np.sqrt(variance[self._targets].T + noise)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def _fit_quietly(F: Any, y: Array, **options: Any) -> tuple[Posterior, list[Any]]:
    """The posterior and its warnings, which matter only if it is kept."""
    with warnings.catch_warnings(record=True) as held:
        warnings.simplefilter("always")
        return fit(F, y, **options), held


def _explains_as_much(new: Posterior, old: Posterior, rows: int) -> bool:
    """Whether the new answer is sound, and its noise within two standard errors of the old."""
    allowed = old.noise_std * (1 + 2 / np.sqrt(2 * rows))
    return bool((new.status != Status.UNCONVERGED).all() and (new.noise_std <= allowed).all())


def _is_faint(y: Array, post: Posterior) -> Any:
    """(K,) the targets with too little noise for the sampler."""
    return post.noise_std.numpy().ravel() <= 1e-3 * y.std(1)


def _is_too_sure(F: Array, y: Array, post: Posterior) -> bool:
    """Whether EP had to choose among similar columns, under a noise that the sampler can take."""
    if _is_faint(y, post).any():
        return False
    inclusion = post.inclusion.numpy()
    lead = np.argsort(-inclusion.max(0), kind="stable")[:64]
    lead = lead[(inclusion - post.prior.rho.numpy()).max(0)[lead] > 0.1]  # type: ignore[attr-defined]
    columns = F / np.maximum(np.linalg.norm(F, axis=0), np.finfo(float).tiny)
    overlap = np.abs(columns[:, lead].T @ columns)
    overlap[np.arange(len(lead)), lead] = 0
    return bool((post.status == Status.SETTLED).any() or (overlap > SIMILAR).any())
