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
ROWS_OF: dict[str, Any] = {"dtype": DTYPES, "order": "C"}
# `partial_fit` takes so many rows in a step, and full steps for so long. Then they shrink.
ROWS, FULL_STEPS, LEAST_RATE = 256, 200, 0.02
# A step on fewer rows than this is shorter. After `fit`, it goes on as if from this step.
FEW_ROWS, SETTLED_STEPS = 32, 600
# A young run starts again if its rows turn out to be so many times as large as the first ones.
LOUDER = 5.0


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
        components_: (n_components, n_features) the atoms, each of unit norm. You may assign others.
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
        X = validate_data(self, X, **ROWS_OF, ensure_min_samples=2)
        self._state: dict[str, Any] | None = None
        return self._adopt(learn_dictionary(X, **self._arguments(), pool=False, progress=False))

    @on_cpu
    def partial_fit(self, X: ArrayLike, y: None = None) -> "SpikeAndSlabDictionary":
        """Make one pass over X. A dictionary needs a few hundred steps, of up to 256 rows each."""
        fitted = hasattr(self, "layer_")
        rows = torch.tensor(validate_data(self, X, **ROWS_OF, reset=not fitted))
        rows = rows[rows.any(1)]
        if not len(rows):
            if fitted:
                return self
            raise ValueError("X has no row that is not all zeros, so there is nothing to learn.")
        em, rows = self._resumed(rows) if fitted else (None, rows)
        if em is None:
            em = OnlineEM.start((rows, None), F=None, **self._arguments())
            # So few rows make a poor start. The next call starts again, with them and its own.
            self._early_rows = rows if len(rows) < 2 * em.F.shape[1] else None
        with torch.no_grad():
            for batch in rows.tensor_split(-(-len(rows) // ROWS)):
                rate = min(1, FULL_STEPS / (1 + em.steps)) ** 2
                share = max(rate, LEAST_RATE) * min(1, len(batch) / FEW_ROWS)
                em.step((batch, None), share, revive=rate == 1, pooled=False)
        self._state = vars(em)
        return self._adopt(EPLayer(**em.values(), dtype=rows.dtype))

    def _resumed(self, rows: torch.Tensor) -> tuple[OnlineEM | None, torch.Tensor]:
        """The run to go on with, or None for a new one, and the rows to give it."""
        state = vars(self).get("_state")
        early = vars(self).get("_early_rows")
        layer = self._layer()
        if state is None or layer is not self.layer_:
            self._early_rows = None
            steps = SETTLED_STEPS if state is None else state["steps"]
            return OnlineEM.of_layer(layer, self.noise_std, self.nonzeros, steps), rows
        if early is not None:
            return None, torch.cat([early.to(rows), rows])
        size = (rows - torch.tensor(self.offset_)).square().mean(1).median() ** 0.5
        if state["steps"] < FULL_STEPS and len(rows) >= FEW_ROWS and size > LOUDER * state["unit"]:
            return None, rows
        return OnlineEM(**copy.deepcopy(state)), rows

    def _layer(self) -> EPLayer:
        """`layer_`, unless other atoms were assigned. Each then has the prior of the nearest."""
        state = self.layer_.state_dict()
        old = state["F"]
        F = torch.tensor(check_array(self.components_, **ROWS_OF)).mT.to(old)
        offset = torch.tensor(np.ascontiguousarray(self.offset_)).to(old)
        if F.equal(old) and offset.equal(state.get("offset", 0 * offset)):
            return self.layer_
        if len(F) != len(old) or not F.any(0).all():
            raise ValueError(f"components_ must have rows of {len(old)} entries, none all zeros.")
        nearest = (F.mT @ old).abs().argmax(-1)
        scale = self.layer_.scale[nearest].movedim(0, -1) / F.norm(dim=0)
        weights = state["weight_logits"][nearest].exp() if "weight_logits" in state else None
        return EPLayer(
            F,
            self.layer_.rho[nearest],
            scale.movedim(-1, 0),
            self.layer_.noise_std,
            slab=self.layer_._slab,
            weights=weights,
            offset=offset if "offset" in state or offset.any() else None,
        )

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
        X = validate_data(self, X, **ROWS_OF, reset=False)
        layer = self._layer()
        posteriors = (layer(x, return_posterior=True) for x in torch.tensor(X).split(4096))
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
