"""Import Pyro without its side effect, which is to reset torch's default for `validate_args`."""

from importlib import import_module

from torch.distributions import Distribution

_before = Distribution._validate_args
import_module("pyro")
Distribution.set_default_validate_args(_before)
