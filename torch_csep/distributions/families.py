"""The slabs that `fit` and `EPLayer` know by name."""

from collections.abc import Callable

from .gated import GatedDistribution
from .mixture import MixtureSpikeAndSlab
from .non_negative import NonNegativeSpikeAndSlab
from .spike_and_slab import SpikeAndSlab

FAMILIES: dict[str, Callable[..., GatedDistribution]] = {
    "gaussian": SpikeAndSlab,
    "nonnegative": NonNegativeSpikeAndSlab,
    "mixture": MixtureSpikeAndSlab,
}


def family_of(slab: str) -> Callable[..., GatedDistribution]:
    """The distribution class with this slab."""
    if slab not in FAMILIES:
        raise ValueError(
            f"slab must be one of {', '.join(map(repr, FAMILIES))}, but it is {slab!r}."
        )
    return FAMILIES[slab]
