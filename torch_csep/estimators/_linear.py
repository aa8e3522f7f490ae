"""What the regressor and the classifier share."""

from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from sklearn.base import BaseEstimator
from sklearn.utils.validation import _check_sample_weight

from .._input.checks import ArrayLike
from ..posterior import Posterior
from ._table import (
    Array,
    compact,
    design,
    diagonal_variance,
)

TABLE = {"accept_sparse": ["csr", "csc"], "dtype": np.float64}
# By default, exact zeros may add this share of the noise's variance to the error of a prediction.
HARMLESS = 0.01


class Linear(BaseEstimator):
    """A posterior on standardised columns, and the way back to the table's units."""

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
        mean = post.mean.numpy()
        kept = post.inclusion.numpy() > 0.5
        kept[:, n:] = True
        lost = mean * ~kept
        change = lost @ F.T if isinstance(F, np.ndarray) else F(torch.from_numpy(lost)).numpy()
        harmless = (change**2).mean(1) <= HARMLESS * noise_std**2
        zeros = harmless if self.sparse == "auto" else np.full_like(harmless, self.sparse)
        self._zeros = bool(zeros.all())
        return mean - lost * zeros[:, None]

    @property
    def penalty(self) -> str | None:
        """Tells `SelectFromModel` to keep the non-zeros of `coef_`, if it has exact zeros."""
        return "l1" if vars(self).get("_zeros") else None

    def _variance(self, X: Any, ones: bool) -> Array:
        """(K, rows) that of each row's sum. A large sparse table leaves out the correlations."""
        X, post = compact(X), self.posterior_
        if isinstance(X, np.ndarray) and not vars(self).get("_large"):
            rows = design(X, self._centre, self._unit, np.ones(len(X)), ones=ones, direction=None)
            variance = post.predict(rows)[1].numpy()
            for target, alone in vars(self).get("_alone", {}).items():
                variance[target] = alone.predict(rows)[1][0]
            return variance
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
