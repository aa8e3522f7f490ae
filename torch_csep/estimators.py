"""scikit-learn estimators, for data in a table. They need `pip install scikit-learn`."""

import warnings
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

try:
    from scipy.sparse import csr_array
    from scipy.special import log_ndtr, softmax
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'torch_csep.estimators needs scikit-learn 1.6 or later: pip install "scikit-learn>=1.6"'
    ) from error

from ._call.warnings import warn
from ._input.checks import ArrayLike
from ._input.classes import WeightedProbit, left_out_margins, multinomial
from ._input.table import (
    Array,
    compact,
    design,
    diagonal_variance,
    merged,
    rows_of,
    standards,
    without_direction,
)
from .ep import Status
from .inference import fit
from .likelihoods import Sign
from .posterior import Posterior

__all__ = ["SpikeAndSlabClassifier", "SpikeAndSlabRegressor"]

TABLE = {"accept_sparse": ["csr", "csc"], "dtype": np.float64}
# By default, exact zeros may add this share of the noise's variance to the error of a prediction.
HARMLESS = 0.01
# The sampler takes over if a column that may matter has this correlation with another one.
SIMILAR = 0.6


class _Linear(BaseEstimator):
    """What the regressor and the classifier share."""

    sparse: bool | str = "auto"  # estimators stored without it
    posterior_: Posterior
    coef_: Array
    inclusion_: Array
    _centre: Array
    _unit: Array

    def _weights(self, X: Any, sample_weight: ArrayLike | None) -> Array:
        if self.sparse not in (True, False, "auto"):
            raise ValueError(f'sparse must be True, False or "auto", but it is {self.sparse!r}.')
        return _check_sample_weight(sample_weight, X, dtype=np.float64, ensure_non_negative=True)

    def _coefficients(self, F: Any, noise_std: Any) -> Array:
        """The posterior mean, with exact zeros in place of the unlikely ones if that is wanted."""
        post, n = self.posterior_, len(self._unit)
        mean, kept = post.mean.numpy(), post.inclusion.numpy() > 0.5
        kept[:, n:] = True
        lost = mean * ~kept
        change = lost @ F.T if isinstance(F, np.ndarray) else F(torch.from_numpy(lost)).numpy()
        harmless = (change**2).mean(1) <= HARMLESS * noise_std**2
        self._zeros = bool(harmless.all() if self.sparse == "auto" else self.sparse)
        return mean * kept if self._zeros else mean

    @property
    def penalty(self) -> str | None:
        """Tells `SelectFromModel` to keep the non-zeros of `coef_`, if it has exact zeros."""
        return "l1" if vars(self).get("_zeros") else None

    def _variance(self, X: Any, ones: bool) -> Array:
        """(K, rows) that of each row's sum. A large sparse table leaves out the correlations."""
        X, post = compact(X), self.posterior_
        if isinstance(X, np.ndarray) and not vars(self).get("_large"):
            rows = design(X, self._centre, self._unit, np.ones(len(X)), ones=ones, direction=None)
            return post.predict(rows)[1].numpy()
        if vars(self).get("_large"):
            X = csr_array(X)
            return diagonal_variance(X, self._centre, self._unit, post.variance.numpy())
        return np.hstack(
            [self._variance(X[k : k + 1024].toarray(), ones) for k in range(0, X.shape[0], 1024)]
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class SpikeAndSlabRegressor(RegressorMixin, _Linear):
    """Linear regression in which each coefficient may be exactly zero. It has nothing to tune.

    Args:
        fit_intercept: Whether to fit a constant, which is never shrunk.
        standardize: Whether the prior applies to columns of unit variance, so that their units
            do not matter. The results are in the original units either way.
        rho: The prior probability that a column matters. It is learned by default.
        noise_std: The noise's standard deviation in the units of y. It is learned by default.
        slab: As for `torch_csep.fit`.
        method: As for `torch_csep.fit`. Where columns that matter resemble others, "auto" goes on
            to "gibbs" with a fixed seed, since EP is too sure of which ones they are.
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

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> "SpikeAndSlabRegressor":
        """Learn from a table X (n_samples, n_features), and one or more targets y.

        Weights are relative precisions, and the noise level is that of a row of mean weight.
        Exact copies of a row add to its weight. In a table so discrete that rows coincide by
        chance, they are observations of their own, and so are whole weights up to a mean of 10.
        """
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **TABLE)
        X, targets = compact(X), np.asarray(y.toarray() if hasattr(y, "toarray") else y, float)
        targets = targets.reshape(X.shape[0], -1)
        rows, weights = rows_of(X, targets, self._weights(X, sample_weight))
        weights = merged(X[rows], targets[rows], weights)
        rows, weights = rows[weights > 0], weights[weights > 0] / weights[weights > 0].mean()
        X, targets, root = X[rows], targets[rows], np.sqrt(weights)
        if len(rows) <= self.fit_intercept:
            raise ValueError("An intercept leaves nothing to learn from 1 sample. Give more rows.")
        self._centre, self._unit = standards(X, weights, self.fit_intercept, self.standardize)
        level = np.average(targets, 0, weights) * self.fit_intercept
        direction, self._large = root if self.fit_intercept else None, not isinstance(X, np.ndarray)
        F = design(X, self._centre, self._unit, root, ones=False, direction=direction)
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
        with warnings.catch_warnings(record=True) as held:
            warnings.simplefilter("always")
            post = fit(F, y, method=self.method, **options)
        doubted = post.r_hat is None and isinstance(F, np.ndarray) and _is_too_sure(F, y, post)
        if doubted and self.method == "auto" and self.slab == "gaussian":
            return fit(F, y, method="gibbs", **options)
        for x in held:
            warn(str(x.message), x.category)
        if doubted:
            warn(
                "Some columns resemble each other, so inclusion_ is too sure of which ones matter. "
                'Predictions are sound. For probabilities, use method="gibbs" and slab="gaussian".',
                UserWarning,
            )
        return post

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


class SpikeAndSlabClassifier(ClassifierMixin, _Linear):
    """Probit regression in which each coefficient may be exactly zero. It has nothing to tune.

    A row is of the second class if X w + intercept + standard Normal noise is positive. More than
    two classes are each fitted against the rest. Their probabilities then come from a multinomial
    logistic regression on those margins, as they would be for rows that were left out.

    Args:
        fit_intercept: Whether to fit a constant, which has a prior of its own.
        standardize: As for `SpikeAndSlabRegressor`.
        slab: As for `torch_csep.fit`.
        method: "auto", "full" or "tied", as for `torch_csep.fit`. There is no sampler for labels.
        sparse: As for `SpikeAndSlabRegressor`.

    Attributes:
        classes_: The labels.
        coef_: (1, n_features) the posterior mean, or (n_classes, n_features) for more than two.
        intercept_: (1,) or (n_classes,).
        inclusion_: The probability that each coefficient is not zero, in the shape of `coef_`.
        posterior_: The `Posterior` of the standardised coefficients, followed by the intercept.

    Examples:
        >>> X, y, w = csep.problems.draw(200, 10, rho=0.2)
        >>> model = SpikeAndSlabClassifier().fit(X.numpy(), y.numpy() > 0)
        >>> model.predict_proba(X[:3].numpy()).shape
        (3, 2)
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        standardize: bool = True,
        slab: str = "gaussian",
        method: str = "auto",
        sparse: bool | str = "auto",
    ) -> None:
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.slab, self.method, self.sparse = slab, method, sparse

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> "SpikeAndSlabClassifier":
        """Learn from a table X (n_samples, n_features) and its labels y.

        A weight is the number of times that a row counts, and need not be whole.
        """
        X, y = validate_data(self, X, y, **TABLE)
        check_classification_targets(y)
        if self.method == "gibbs":
            raise ValueError('There is no sampler for labels. Use method="auto", "full" or "tied".')
        if self.fit_intercept and self.slab == "nonnegative":
            raise ValueError(
                'slab="nonnegative" would bind the intercept too. Pass fit_intercept=False.'
            )
        X, n, codes = compact(X), X.shape[1], np.unique(y, return_inverse=True)[1]
        rows, weights = rows_of(X, codes[:, None], self._weights(X, sample_weight))
        X, (self.classes_, labels) = X[rows], np.unique(y[rows], return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("y holds only one class. Give rows of at least two.")
        self._centre, self._unit = standards(X, weights, self.fit_intercept, self.standardize)
        self._large, ones = not isinstance(X, np.ndarray), bool(self.fit_intercept)
        F = design(X, self._centre, self._unit, np.ones(len(rows)), ones=ones, direction=None)
        chosen = np.arange(len(self.classes_))[int(len(self.classes_) == 2) :, None]
        signs, weight = torch.from_numpy(2.0 * (labels == chosen) - 1), torch.from_numpy(weights)
        options: dict[str, Any] = {"slab": self.slab, "method": self.method}
        if (weights == 1).all():
            options |= {"noise_std": 1.0, "likelihood": Sign()}
        else:
            options |= {"noise_std": 0.0, "likelihood": WeightedProbit(weight)}
        post = self.posterior_ = fit(F, signs, groups=1 * (np.arange(n + ones) == n), **options)
        mean = self._coefficients(F, 1.0)
        self.coef_ = mean[:, :n] / self._unit
        self.intercept_ = mean[:, n:].sum(1) - self.coef_ @ self._centre
        self.inclusion_ = post.inclusion.numpy()[:, :n] * np.isfinite(self._unit)
        self._mixing = None
        if len(self.classes_) > 2:
            moments = map(torch.from_numpy, self._moments(X))
            margins = left_out_margins(signs, weight, *moments).T
            self._mixing = multinomial(margins, torch.from_numpy(labels), weight).numpy()
        return self

    def _moments(self, X: Any) -> tuple[Array, Array]:
        mean = np.asarray(X @ self.coef_.T + self.intercept_).T
        return mean, self._variance(X, ones=bool(self.fit_intercept))

    def decision_function(self, X: ArrayLike) -> Array:
        """(n_samples,) the margin over its standard deviation, or else a logit for each class."""
        check_is_fitted(self)
        mean, variance = self._moments(validate_data(self, X, reset=False, **TABLE))
        margin, mixing = (mean / np.sqrt(1 + variance)).T, vars(self).get("_mixing")
        if mixing is not None:
            return margin @ mixing[:-1] + mixing[-1]
        return margin[:, 0] if len(self.classes_) == 2 else margin

    def predict_proba(self, X: ArrayLike) -> Array:
        """(n_samples, n_classes) probabilities, which allow for the uncertainty of `coef_`."""
        scores = self.decision_function(X)
        if vars(self).get("_mixing") is None:
            scores = log_ndtr(np.c_[-scores, scores] if scores.ndim == 1 else scores)
        return softmax(scores, -1)

    def predict(self, X: ArrayLike) -> NDArray[Any]:
        """The likeliest label of each row."""
        scores = self.decision_function(X)
        return self.classes_[1 * (scores > 0) if scores.ndim == 1 else scores.argmax(-1)]


def _is_too_sure(F: Array, y: Array, post: Posterior) -> bool:
    """Whether EP had to choose among similar columns, under a noise that the sampler can take."""
    if (post.noise_std.numpy().ravel() < 1e-3 * y.std(1)).any():
        return False
    inclusion = post.inclusion.numpy()
    lead = np.argsort(-inclusion.max(0), kind="stable")[:64]
    lead = lead[(inclusion - post.prior.rho.numpy()).max(0)[lead] > 0.1]  # type: ignore[attr-defined]
    columns = F / np.maximum(np.linalg.norm(F, axis=0), np.finfo(float).tiny)
    overlap = np.abs(columns[:, lead].T @ columns)
    overlap[np.arange(len(lead)), lead] = 0
    return bool((post.status == Status.SETTLED).any() or (overlap > SIMILAR).any())
