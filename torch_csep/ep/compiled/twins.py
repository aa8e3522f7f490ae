"""Which steps have a twin in C++."""

from typing import Any

from ..core import Block, Step
from ..steps.sweeps import Full, Held, Tied
from ..steps.working_set import WorkingSet
from .sweeps import FullTwin
from .tied import CensoredTwin, TiedTwin
from .twin import Twin
from .working_set import WorkingSetTwin

TWINS: dict[type[Step], tuple[Twin[Any], ...]] = {
    Tied: (TiedTwin(), CensoredTwin()),
    Full: (FullTwin(),),
    Held: (FullTwin(),),
    WorkingSet: (WorkingSetTwin(),),
}


def twin_of(step: Step, block: Block) -> Twin[Any] | None:
    """One that can take this block, if there is one."""
    return next((twin for twin in TWINS.get(type(step), ()) if twin.supports(step, block)), None)
