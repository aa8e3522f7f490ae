"""scikit-learn estimators, for data in a table. They need `pip install scikit-learn`."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'torch_csep.estimators needs scikit-learn 1.6 or later: pip install "scikit-learn>=1.6"'
    ) from error

from ._call.warnings import warn
from ._input.checks import ArrayLike
from .ep import Status
from .inference import fit
from .likelihoods import Sign

__all__ = ["SpikeAndSlabClassifier", "SpikeAndSlabRegressor"]

Array = NDArray[np.float64]

# Whole weights count repeats of a row, up to this mean.
MOST_REPEATS = 10
TABLE = {"accept_sparse": ["csr", "csc"], "dtype": np.float64}


class SpikeAndSlabRegressor(RegressorMixin, BaseEstimator):
    """Linear regression in which each coefficient may be exactly zero. It has nothing to tune.

    Args:
        fit_intercept: Whether to fit a constant, which is never shrunk.
        standardize: Whether the prior applies to columns of unit variance, so that their units
            do not matter. The results are in the original units either way.
        rho: The prior probability that a column matters. It is learned by default.
        noise_std: The noise's standard deviation in the units of y. It is learned by default.
        slab: As for `torch_csep.fit`.
        method: As for `torch_csep.fit`. On columns that resemble each other, "gibbs" gives
            trustworthy inclusions and `posterior_.credible_sets()`, in ten times the time or more.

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
    ) -> None:
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.rho, self.noise_std, self.slab, self.method = rho, noise_std, slab, method

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> "SpikeAndSlabRegressor":
        """Learn from a table X (n_samples, n_features), and one or more targets y.

        Whole weights with a mean of up to 10 count repeats of a row. Any others are relative
        precisions, and the noise level is then that of a row of mean weight.
        """
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **TABLE)
        X, targets, weights = _rows(_dense(X), _dense(y).reshape(X.shape[0], -1), sample_weight)
        if len(X) <= self.fit_intercept:
            raise ValueError("An intercept leaves nothing to learn from 1 sample. Give more rows.")
        self._centre, self._unit = _standards(X, weights, self.fit_intercept, self.standardize)
        level = np.average(targets, 0, weights) * self.fit_intercept
        table = np.c_[(X - self._centre) / self._unit, targets - level] * np.sqrt(weights)[:, None]
        if self.fit_intercept:
            table = _without_direction(table, np.sqrt(weights))
        F, y_rows = table[:, : X.shape[1]], table[:, X.shape[1] :].T
        post = self.posterior_ = fit(
            F, y_rows, rho=self.rho, noise_std=self.noise_std, slab=self.slab, method=self.method
        )
        if (post.status == Status.SETTLED).any():
            warn(
                "Some columns resemble each other, so inclusion_ is too sure of which ones matter. "
                'Predictions are sound. For probabilities, use method="gibbs".',
                UserWarning,
            )
        self._targets: int | slice = 0 if y.ndim == 1 else slice(None)
        self._intercept_share = self.fit_intercept / weights.sum()
        coef = post.mean.numpy() / self._unit
        self.coef_, self.intercept_ = (
            coef[self._targets],
            (level - coef @ self._centre)[self._targets],
        )
        self.inclusion_ = (post.inclusion.numpy() * np.isfinite(self._unit))[self._targets]
        self.noise_std_ = post.noise_std.expand(len(coef), 1).numpy()[:, 0].copy()[self._targets]
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Array | tuple[Array, Array]:
        """The mean of y for each row, and on request its standard deviation, noise included."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, **TABLE)
        mean = np.asarray(X @ self.coef_.T + self.intercept_)
        if not return_std:
            return mean
        variance = self.posterior_.predict((_dense(X) - self._centre) / self._unit)[1].numpy()
        noise = self.noise_std_**2 * (1 + self._intercept_share)
        return mean, np.sqrt(variance[self._targets].T + noise)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.multi_output = True
        return tags


class SpikeAndSlabClassifier(ClassifierMixin, BaseEstimator):
    """Probit regression in which each coefficient may be exactly zero. It has nothing to tune.

    A row is of the second class if X w + intercept + standard Normal noise is positive. More than
    two classes are each fitted against the rest.

    Args:
        fit_intercept: Whether to fit a constant, which has a prior of its own.
        standardize: As for `SpikeAndSlabRegressor`.
        slab: As for `torch_csep.fit`.
        method: As for `torch_csep.fit`.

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
    ) -> None:
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.slab, self.method = slab, method

    def fit(self, X: ArrayLike, y: ArrayLike) -> "SpikeAndSlabClassifier":
        """Learn from a table X (n_samples, n_features) and its labels y."""
        X, y = validate_data(self, X, y, **TABLE)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("y holds only one class. Give rows of at least two.")
        if self.fit_intercept and self.slab == "nonnegative":
            raise ValueError(
                'slab="nonnegative" would bind the intercept too. Pass fit_intercept=False.'
            )
        X, n = _dense(X), X.shape[1]
        self._centre, self._unit = _standards(
            X, np.ones(len(X)), self.fit_intercept, self.standardize
        )
        chosen = np.arange(len(self.classes_))[int(len(self.classes_) == 2) :, None]
        F, signs = self._design(X), np.where(labels == chosen, 1.0, -1.0)
        groups = (np.arange(F.shape[1]) == n).astype(int)
        options: dict[str, Any] = {"groups": groups, "slab": self.slab, "method": self.method}
        post = self.posterior_ = fit(F, signs, noise_std=1.0, likelihood=Sign(), **options)
        self.coef_ = post.mean.numpy()[:, :n] / self._unit
        self.intercept_ = post.mean.numpy()[:, n:].sum(1) - self.coef_ @ self._centre
        self.inclusion_ = post.inclusion.numpy()[:, :n] * np.isfinite(self._unit)
        return self

    def _design(self, X: Array) -> Array:
        return np.c_[(X - self._centre) / self._unit, np.ones((len(X), int(self.fit_intercept)))]

    def decision_function(self, X: ArrayLike) -> Array:
        """The margin over its standard deviation: (n_samples,), or one column for each class."""
        check_is_fitted(self)
        rows = self._design(_dense(validate_data(self, X, reset=False, **TABLE)))
        mean, variance = self.posterior_.predict(rows)
        margin = (mean / (1 + variance).sqrt()).numpy().T
        return margin[:, 0] if len(self.classes_) == 2 else margin

    def _margins(self, X: ArrayLike) -> Array:
        margin = self.decision_function(X)
        return np.c_[-margin, margin] if margin.ndim == 1 else margin

    def predict_proba(self, X: ArrayLike) -> Array:
        """(n_samples, n_classes) probabilities, which allow for the uncertainty of `coef_`."""
        return torch.special.log_ndtr(torch.from_numpy(self._margins(X))).softmax(-1).numpy()

    def predict(self, X: ArrayLike) -> NDArray[Any]:
        """The likeliest label of each row."""
        best = self._margins(X).argmax(-1)
        return self.classes_[best]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _dense(x: Any) -> Array:
    return np.asarray(x.toarray() if hasattr(x, "toarray") else x, dtype=np.float64)


def _rows(X: Array, y: Array, sample_weight: ArrayLike | None) -> tuple[Array, Array, Array]:
    """The rows that count, in an order that depends only on their values, and their weights."""
    weights = _check_sample_weight(sample_weight, X, dtype=np.float64, ensure_non_negative=True)
    if not weights.any():
        raise ValueError("Every sample_weight is zero. At least one must be a non-zero number.")
    order = np.lexsort((X[:, 0], y[:, 0]))
    if (weights % 1 == 0).all() and weights.mean() <= MOST_REPEATS:
        order, weights = order.repeat(weights[order].astype(int)), np.ones_like(weights)
    order = order[weights[order] > 0]
    return X[order], y[order], weights[order] / weights[order].mean()


def _standards(X: Array, weights: Array, centred: bool, scaled: bool) -> tuple[Array, Array]:
    """Each column's centre and unit. One that never varies has an infinite unit."""
    centre = np.average(X, 0, weights) * centred
    spread = np.sqrt(np.average((X - centre) ** 2, 0, weights))
    varies = (X[0] * centred != X).any(0)
    return centre, np.where(varies, spread if scaled else 1.0, np.inf)


def _without_direction(table: Array, direction: Array) -> Array:
    """The table in an orthonormal basis of all other directions, so with one row fewer.

    Centring alone leaves one direction in which y is exactly zero, which would pass for no noise.
    """
    mirror = direction / np.linalg.norm(direction)
    mirror[0] += 1
    return (table - np.outer(mirror, mirror @ table) / mirror[0])[1:]
