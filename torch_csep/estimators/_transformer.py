"""Dictionary learning."""

import copy
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from .._dictionary.online import OnlineEM
from .._dictionary.run import check_arguments, learn_dictionary
from .._input.checks import ArrayLike
from ..layer import EPLayer
from ._table import Array, on_cpu

DTYPES = [np.float64, np.float32]
# `partial_fit` takes so many rows in a step, and full steps for so long. Then they shrink.
ROWS, FULL_STEPS = 256, 200


class SpikeAndSlabDictionary(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Learns atoms as `torch_csep.learn_dictionary` does, and turns rows into sparse codes.

    Args:
        n_components: The number of atoms. By default it is that of the features.
        slab: As for `learn_dictionary`.
        noise_std: As for `learn_dictionary`.
        nonzeros: As for `learn_dictionary`.
        offset: As for `learn_dictionary`.
        transform_n_nonzero_coefs: The most non-zeros in one code. By default there is no limit.
        random_state: An integer, a `RandomState`, or None for NumPy's global one.

    Attributes:
        components_: (n_components, n_features) the atoms, each of unit norm.
        offset_: (n_features,) the constant that all rows share, or zeros.
        noise_std_: The noise level.
        layer_: The `EPLayer` that decodes.

    Examples:
        >>> F, y, w = csep.problems.draw(16, 20, rho=0.1, noise_std=0.02, batch=2000)
        >>> codes = SpikeAndSlabDictionary(20).fit_transform(y.numpy())
        >>> codes.shape, round(float((codes != 0).sum(1).mean()))
        ((2000, 20), 2)
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        slab: str = "gaussian",
        noise_std: float | None = None,
        nonzeros: float | None = None,
        offset: bool = False,
        transform_n_nonzero_coefs: int | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.n_components, self.slab, self.noise_std = n_components, slab, noise_std
        self.nonzeros, self.offset, self.random_state = nonzeros, offset, random_state
        self.transform_n_nonzero_coefs = transform_n_nonzero_coefs

    def _arguments(self) -> dict[str, Any]:
        atoms = self.n_features_in_ if self.n_components is None else self.n_components
        check_arguments(atoms, self.slab, self.noise_std, self.nonzeros, None, 1)
        given = {name: getattr(self, name) for name in ("slab", "noise_std", "nonzeros", "offset")}
        return given | {
            "atoms": atoms,
            "seed": int(check_random_state(self.random_state).randint(2**31)),
        }

    @on_cpu
    def fit(self, X: ArrayLike, y: None = None) -> "SpikeAndSlabDictionary":
        """Learn from X (n_samples, n_features), until the dictionary has settled."""
        X = validate_data(self, X, dtype=DTYPES, ensure_min_samples=2)
        self._state: dict[str, Any] | None = None
        return self._adopt(learn_dictionary(X, **self._arguments(), pool=False, progress=False))

    @on_cpu
    def partial_fit(self, X: ArrayLike, y: None = None) -> "SpikeAndSlabDictionary":
        """Make one pass over X. A dictionary needs a few hundred steps, of up to 256 rows each."""
        fitted = hasattr(self, "layer_")
        rows = torch.tensor(validate_data(self, X, dtype=DTYPES, reset=not fitted))
        rows, state = rows[rows.any(1)], vars(self).get("_state")
        if not len(rows):
            if fitted:
                return self
            raise ValueError("X has no row that is not all zeros, so there is nothing to learn.")
        if state is None:
            F = torch.tensor(self.components_.T) if fitted else None
            em = OnlineEM.start((rows, None), F=F, **self._arguments())
        else:
            em = OnlineEM(**copy.deepcopy(state))
        with torch.no_grad():
            for batch in rows.tensor_split(-(-len(rows) // ROWS)):
                rate = min(1, FULL_STEPS / (1 + em.steps)) ** 2
                em.step((batch, None), max(rate, 0.02), revive=rate == 1, pooled=False)
        self._state = vars(em)
        return self._adopt(EPLayer(**em.values(), dtype=rows.dtype))

    def _adopt(self, layer: EPLayer) -> "SpikeAndSlabDictionary":
        state = layer.state_dict()
        self.layer_, self.components_ = layer, state["F"].mT.numpy().copy()
        self.offset_ = state.get("offset", 0 * state["F"][:, 0]).numpy().copy()
        self.noise_std_, self._n_features_out = float(layer.noise_std), len(self.components_)
        return self

    @on_cpu
    def transform(self, X: ArrayLike) -> Array:
        """(n_samples, n_components) codes with exact zeros, as from `Posterior.sparse`."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=DTYPES, reset=False)
        posteriors = (self.layer_(x, return_posterior=True) for x in torch.tensor(X).split(4096))
        codes = [post.sparse(self.transform_n_nonzero_coefs) for post in posteriors]
        return torch.cat(codes).numpy().astype(X.dtype)

    def inverse_transform(self, X: ArrayLike) -> Array:
        """(n_samples, n_features) the rows that these codes stand for."""
        check_is_fitted(self)
        return check_array(X, dtype=DTYPES) @ self.components_ + self.offset_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
