"""scikit-learn estimators, for data in a table. They need `pip install scikit-learn`."""

try:
    from sklearn.utils.validation import validate_data  # noqa: F401
except ImportError as error:
    raise ImportError(
        'torch_csep.estimators needs scikit-learn 1.6 or later: pip install "scikit-learn>=1.6"'
    ) from error

from ._classifier import SpikeAndSlabClassifier
from ._regressor import SpikeAndSlabRegressor
from ._transformer import SpikeAndSlabDictionary

__all__ = ["SpikeAndSlabClassifier", "SpikeAndSlabDictionary", "SpikeAndSlabRegressor"]

# Pickles name these classes by their public path.
for _public in (SpikeAndSlabClassifier, SpikeAndSlabDictionary, SpikeAndSlabRegressor):
    _public.__module__ = __name__
