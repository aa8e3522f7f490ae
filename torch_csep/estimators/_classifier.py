"""Probit regression."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import log_ndtr, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from .._call.warnings import warn
from .._input.checks import ArrayLike
from ..inference import fit
from ..likelihoods import Sign
from ..posterior import Posterior
from ._classes import WeightedProbit, left_out_margins, multinomial
from ._linear import TABLE, Linear
from ._table import Array, compact, design, on_cpu, rows_of, standards

# Weights with a mean below this are unlikely to be meant as counts.
LIGHTEST = 0.25
# With fewer rows than this for each class, the evidence cannot tell any prior from one in which no
# column matters. A vague one is then used.
FEWEST_ROWS, FEW_ROWS_PRIOR = 4, {"rho": 0.5, "scale": 2.0}
# Where a few columns separate the classes, the evidence drops others that would still help. So this
# rho is tried too, and is kept if it predicts the left-out rows better.
DENSE = 0.9


class SpikeAndSlabClassifier(ClassifierMixin, Linear):
    """Probit regression in which each coefficient may be exactly zero. It has nothing to tune.

    A row is of the second class if X w + intercept + standard Normal noise is positive. More than
    two classes are each fitted against the rest, under one prior. Their probabilities then come
    from a multinomial logistic regression on those margins, as they would be for left-out rows.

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

    @on_cpu
    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> "SpikeAndSlabClassifier":
        """Learn from a table X (n_samples, n_features) and its labels y.

        A weight is the number of times that a row counts, and need not be whole. Weights that
        sum to one, as AdaBoost's do, are taken as shares of all rows.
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
        rows, weights = rows_of(X, codes[:, None], _as_counts(self._weights(X, sample_weight)))
        X = X[rows]
        self.classes_, labels = np.unique(y[rows], return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("y holds only one class. Give rows of at least two.")
        self._centre, self._unit = standards(X, weights, self.fit_intercept, self.standardize)
        self._large, ones = not isinstance(X, np.ndarray), bool(self.fit_intercept)
        F = design(X, self._centre, self._unit, np.ones(len(rows)), ones=ones, direction=None)
        chosen = np.arange(len(self.classes_))[int(len(self.classes_) == 2) :, None]
        signs = torch.from_numpy(2.0 * (labels == chosen) - 1)
        weight = torch.from_numpy(weights)
        options: dict[str, Any] = {"slab": self.slab, "method": self.method}
        options["shared"] = len(signs) > 1  # one class alone says too little about the prior
        if (weights == 1).all():
            options |= {"noise_std": 1.0, "likelihood": Sign()}
        else:
            options |= {"noise_std": 0.0, "likelihood": WeightedProbit(weight)}
        options["groups"] = 1 * (np.arange(n + ones) == n)
        if weights.sum() < FEWEST_ROWS * len(self.classes_) and self.slab != "mixture":
            options |= FEW_ROWS_PRIOR
        self._adopt(fit(F, signs, **options), F)
        self._mixing = None
        if len(signs) == 1:
            return self

        def mixed() -> tuple[Tensor, float]:
            margins = left_out_margins(signs, weight, *map(torch.from_numpy, self._moments(X)))
            return multinomial(margins.T, torch.from_numpy(labels), weight)

        (mixing, loss), learned = mixed(), self.posterior_
        if n < len(rows) and "rho" not in options:
            self._adopt(fit(F, signs, rho=DENSE, **options), F)
            if (dense := mixed())[1] < loss:
                mixing = dense[0]
            else:
                self._adopt(learned, F)
        self._mixing = mixing.numpy()
        return self

    def _adopt(self, post: Posterior, F: Any) -> None:
        """Set the fitted attributes from this posterior."""
        # The weights belong to the training rows, and a stored estimator need not name their class.
        prior = post.prior.expand(post.mean.shape)  # type: ignore[attr-defined]
        noise_std = torch.ones_like(post.noise_std)
        self.posterior_ = replace(post, prior=prior, likelihood=Sign(), noise_std=noise_std)
        mean, n = self._coefficients(F, 1.0), len(self._unit)
        self.coef_ = mean[:, :n] / self._unit
        self.intercept_ = mean[:, n:].sum(1) - self.coef_ @ self._centre
        self.inclusion_ = post.inclusion.numpy()[:, :n] * np.isfinite(self._unit)

    def _moments(self, X: Any) -> tuple[Array, Array]:
        mean = np.asarray(X @ self.coef_.T + self.intercept_).T
        return mean, self._variance(X, ones=bool(self.fit_intercept))

    @on_cpu
    def decision_function(self, X: ArrayLike) -> Array:
        """(n_samples,) the margin over its standard deviation, or else a logit for each class."""
        check_is_fitted(self)
        mean, variance = self._moments(validate_data(self, X, reset=False, **TABLE))
        margin = (mean / np.sqrt(1 + variance)).T
        mixing = vars(self).get("_mixing")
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


def _as_counts(weights: Array) -> Array:
    if abs(weights.sum() - 1) < 1e-6:
        return weights * np.count_nonzero(weights)
    if 0 < weights.sum() < LIGHTEST * np.count_nonzero(weights):
        warn(
            f"sample_weight counts rows, and these add up to only {weights.sum():.3g}, so little "
            "will be learned. If they are relative, divide them by their mean.",
            UserWarning,
        )
    return weights
