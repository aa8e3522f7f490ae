"""The built-in priors, as Pyro distributions. Import them from `torch_csep`."""

from collections.abc import Callable

from .discrete import Discrete
from .gated import GatedDistribution
from .mixture import MixtureSpikeAndSlab
from .non_negative import NonNegativeSpikeAndSlab
from .spike_and_slab import SpikeAndSlab

__all__ = ["Discrete", "MixtureSpikeAndSlab", "NonNegativeSpikeAndSlab", "SpikeAndSlab"]

FAMILIES: dict[str, type[GatedDistribution]] = {
    "gaussian": SpikeAndSlab,
    "nonnegative": NonNegativeSpikeAndSlab,
    "mixture": MixtureSpikeAndSlab,
}


def family_of(slab: object) -> Callable[..., GatedDistribution]:
    """The class that `fit` and the layers know by this name."""
    if isinstance(slab, str) and slab in FAMILIES:
        return FAMILIES[slab]
    advice = (
        ""
        if isinstance(slab, str)
        else " fit needs a rule that updates each parameter, which only these have. To learn a "
        'prior of your own, descend the free energy of EPLayer(F, prior=..., learn="prior").'
    )
    raise ValueError(
        f"slab must be one of {', '.join(map(repr, FAMILIES))}, but it is {slab!r}.{advice}"
    )
